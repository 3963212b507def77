// The demo, and its copy in the README.
import { expect, test } from "bun:test";
import { join } from "node:path";
import process from "node:process";
import { OTHER_PI, ROOT } from "../support/world.ts";

test.skipIf(OTHER_PI)("the README shows the demo's real output", async () => {
	const output = await Bun.spawn([process.execPath, "tests/demo.ts"], { cwd: ROOT }).stdout.text();
	for (const part of ["[Model handoff:", "request 2 of 2", "[Model history:", "in force"]) {
		expect(output).toContain(part);
	}
	expect(await Bun.file(join(ROOT, "README.md")).text()).toContain(output);
});
