// Config files as people save them, read by pi on Node and on Bun.
import { expect } from "bun:test";
import { Buffer } from "node:buffer";
import { chmodSync, mkdirSync, readFileSync, rmSync } from "node:fs";
import process from "node:process";
import { TEST_COMMANDS, withExtensions } from "../support/e2e.ts";
import { CONTEXT_CAP, CURRENT, fixture, GLOBAL_CAP_FILE, ON_BUN, PROVENANCE, RELEASES } from "../support/world.ts";

const { on } = withExtensions(PROVENANCE, CONTEXT_CAP, TEST_COMMANDS);
const everywhere = on([...RELEASES, ON_BUN]);
const utf16 = (text) => Buffer.from(text, "utf16le");

const SAVED_AS = {
	"UTF-8 with a mark": (text) => `\ufeff${text}`,
	"CRLF": (text) => text.replaceAll("\n", "\r\n"),
	"no-break spaces": (text) => text.replaceAll("\t", "\u00a0\u00a0"),
	"a Latin-1 byte in a comment": (text) => Buffer.concat([Buffer.from("// \xe9\n", "latin1"), Buffer.from(text)]),
};
const NOT_UTF8 = {
	"UTF-16LE": (text) => utf16(`\ufeff${text}`),
	"UTF-16BE": (text) => utf16(`\ufeff${text}`).swap16(),
	"UTF-16 without a mark": utf16,
	"Latin-1": (text) => Buffer.from(text, "latin1"),
};

everywhere("both extensions read a config file in UTF-8, as editors save it", async (world) => {
	const pi = await world.start();
	for (const [index, [name, save]] of Object.entries(SAVED_AS).entries()) {
		world.write(GLOBAL_CAP_FILE, save(`{\n\t// café\n\t"cap": "${100 + index},000",\n}`));
		world.write("agent/extensions/provenance.json", save(`{\n\t"silentModelGroups": [["é${index}"]], // café\n}`));
		await pi.prompt("/do-reload");
		expect(await pi.footerWindow(), name).toBe((100 + index) * 1000);
		expect(await pi.command("/provenance")).toContain(`[["é${index}"]]`);
	}
});

everywhere("a config file that is not in UTF-8 gets an error that names it and UTF-8", async (world) => {
	const pi = await world.start(world.trusting);
	for (const [name, save] of Object.entries(NOT_UTF8)) {
		const paths = [
			world.write("project/.pi/extensions/provenance.json", save('// Ours\n{ "silentModelGroups": [["é"]] }')),
			world.write(GLOBAL_CAP_FILE, save('{ "cap": "100k", "matchPatterns": ["claude", "é"] }')),
		];
		const errors = (await pi.command("/do-reload")).split("\n").filter((line) => line.endsWith("save it as UTF-8"));
		expect(errors, name).toEqual(paths.map((path) => expect.stringContaining(`Cannot use ${path}: line `)));
		expect(await pi.footerWindow(), name).toBe(200_000);
	}
});

on([CURRENT])("a UTF-16 config.json in a shared folder is an error only if it names one of our keys", async (world) => {
	const options = { extensions: [world.write("shared/notes.ts", readFileSync(PROVENANCE))], args: ["-p", "hello"] };
	world.write("shared/config.json", utf16('{ "theme": "dark" }'));
	expect((await world.run(options)).code).toBe(0);
	const path = world.write("shared/config.json", utf16('{ "notesInToolLoops": false }'));
	const { stderr } = await world.run(options);
	expect(stderr).toContain(`Cannot use ${path}`);
	expect(stderr).toContain("save it as UTF-8");
});

everywhere("a config file that cannot be read is reported with the cause", async (world) => {
	const pi = await world.start();
	const path = world.path(GLOBAL_CAP_FILE);
	const causes = {
		"line 2, column 3: this comment is never closed": () => world.write(GLOBAL_CAP_FILE, "{\n  /* open"),
		"the file is too large; the limit is 1 MB": () => world.write(GLOBAL_CAP_FILE, " ".repeat(1_000_001)),
		"line 1, column 33: nested too deeply": () => world.write(GLOBAL_CAP_FILE, "[".repeat(900_000)),
		"this is a folder": () => (rmSync(path), mkdirSync(path)),
	};
	for (const [cause, arrange] of Object.entries(causes)) {
		arrange();
		expect(await pi.command("/do-reload")).toContain(`Cannot use ${path}: ${cause}`);
		expect(await pi.footerWindow()).toBe(200_000);
	}
});

on([CURRENT])("a config file without read permission is reported", async (world) => {
	const path = world.write(GLOBAL_CAP_FILE, { cap: "100k" });
	chmodSync(path, 0);
	const pi = await world.start({
		extensions: [...process.getuid() === 0 ? [fixture("unprivileged.ts")] : [], CONTEXT_CAP],
	});
	expect(pi.notices("error")).toContain(`context-cap: Cannot use ${path}: permission denied; make the file readable`);
});

everywhere("each extension warns once of a key that stands twice, and takes the later value", async (world) => {
	const cap = world.write(GLOBAL_CAP_FILE, '{ "cap": "lots", "cap": "100k" }');
	const [global, project] = ["agent", "project/.pi"].map((folder) =>
		world.write(`${folder}/extensions/provenance.json`, '{ "notesInToolLoops": true, "notesInToolLoops": false }')
	);
	const pi = await world.start(world.trusting);
	await pi.prompt("one", "two");
	expect(pi.notices("warning")).toEqual([
		expect.stringContaining(`provenance: In ${global}, "notesInToolLoops" is set more than once`),
		expect.stringContaining(`provenance: In ${project}, "notesInToolLoops" is set more than once`),
		expect.stringContaining(`context-cap: In ${cap}, "cap" is set more than once`),
	]);
	expect(await pi.footerWindow()).toBe(100_000);
	expect(await pi.command("/provenance")).toContain("notesInToolLoops   false");
});
