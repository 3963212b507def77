import { expect, test } from "bun:test";
import { join } from "node:path";
import process from "node:process";
import { ROOT } from "../support/world.ts";

test("the README shows the demo's real output", async () => {
	const output = await Bun.spawn([process.execPath, "tests/demo.ts"], { cwd: ROOT }).stdout.text();
	for (const part of ["[Model handoff:", "pi compacts", "[Model history:"]) expect(output).toContain(part);
	expect(await Bun.file(join(ROOT, "README.md")).text()).toContain(output);
});
