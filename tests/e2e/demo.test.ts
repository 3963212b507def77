// The demo, and its copy in the README.
import { expect, test } from "bun:test";
import { cpSync, mkdirSync, readdirSync, symlinkSync } from "node:fs";
import { join, relative } from "node:path";
import process from "node:process";
import { CURRENT, dependency, OTHER_PI, ROOT, World } from "../support/world.ts";

const runDemo = (cwd, env) =>
	Bun.spawn([process.execPath, "tests/demo.ts"], { cwd, env: { ...process.env, ...env } }).stdout.text();

/** Copies what the demo needs. pi itself must be a copy, because it names its real folder. The rest can be links. */
function copyCheckout(target) {
	for (const path of ["provenance.ts", "context-cap.ts", "tests", "node_modules/@earendil-works"]) {
		cpSync(join(ROOT, path), join(target, path), { recursive: true });
	}
	for (const name of readdirSync(dependency("")).filter((name) => name !== "@earendil-works" && name !== ".cache")) {
		symlinkSync(dependency(name), join(target, "node_modules", name));
	}
}

test.skipIf(OTHER_PI)("the README shows the demo's real output, which is the same in much longer paths", async () => {
	const output = await runDemo(ROOT);
	for (const part of ["[Model handoff:", "request 2 of 2", "[Model history:", "in force"]) {
		expect(output).toContain(part);
	}
	expect(await Bun.file(join(ROOT, "README.md")).text()).toContain(output);

	await using world = new World(CURRENT);
	const folder = world.path("a folder with a long name/".repeat(12));
	copyCheckout(join(folder, "checkout"));
	world.write(relative(world.dir, join(folder, "AGENTS.md")), "These instructions are for another project.".repeat(50));
	mkdirSync(join(folder, "tmp"));
	expect(await runDemo(join(folder, "checkout"), { TMPDIR: join(folder, "tmp") })).toBe(output);
});
