// A switch in the picker before a prompt, and the config that governs its note.
import { expect } from "bun:test";
import { readFileSync } from "node:fs";
import { play, withExtensions } from "../support/e2e.ts";
import { cacheBreaks, notesIn, outline, selected } from "../support/notes.ts";
import { filler } from "../support/server.ts";
import { CHAT, CLAUDE, CONTEXT_CAP, dependency, GEMINI, GPT, PROVENANCE } from "../support/world.ts";

const { both, once, since } = withExtensions(PROVENANCE);
const SILENT = { silentModelGroups: [["*-big"]] };

async function notesOfSwitch(world, options) {
	const pi = await world.start(options);
	await pi.prompt("one");
	await pi.pick(GPT);
	await pi.prompt("two");
	return { pi, notes: notesIn(world.last) };
}

both("the note arrives on all four APIs and stays through tool loops", async (world) => {
	const pi = await world.start({ model: GEMINI });
	await pi.prompt("first");
	const expected = ["first", "assistant"];
	let from = GEMINI;
	for (const to of [CLAUDE, CHAT, GPT, GEMINI]) {
		await pi.pick(to);
		world.server.script.push(world.read(100));
		await pi.prompt(`to ${to}`);
		expected.push(selected(from, to), `to ${to}`, "call", "result");
		expect(outline(world.last)).toEqual(expected);
		expected.push("assistant");
		from = to;
	}
	expect(new Set(world.turns.map((request) => request.api)).size).toBe(4);
	expect(cacheBreaks(world.turns)).toEqual([]);
});

both("notes are stored and shown nowhere, and come back after a resume", async (world) => {
	const { pi, notes } = await notesOfSwitch(world);
	expect(notes).toEqual([selected(CLAUDE, GPT)]);
	const html = readFileSync((await pi.send("export_html", { outputPath: world.path("out.html") })).path, "utf8");
	const exported = atob(/id="session-data"[^>]*>([^<]*)/.exec(html)[1]);
	for (const text of [exported, readFileSync(await pi.sessionFile(), "utf8"), JSON.stringify(pi.events)]) {
		expect(text).toContain("Reply 2.");
		expect(text).not.toContain("Model handoff");
	}
	await (await world.resume(pi)).prompt("three");
	expect(outline(world.last)).toEqual(["one", "assistant", ...notes, "two", "assistant", "three"]);
	expect(cacheBreaks(world.turns)).toEqual([]);
});

once("only the model selected at send time counts", async (world) => {
	const pi = await world.start();
	await pi.prompt("one");
	for (const model of [GPT, CHAT, CLAUDE]) await pi.pick(model);
	await pi.prompt("two");
	expect(notesIn(world.last)).toEqual([]);
	for (const model of [GPT, CHAT]) await pi.pick(model);
	await pi.prompt("three", "four");
	expect(notesIn(world.last)).toEqual([selected(CLAUDE, CHAT)]);
});

both("with one model, requests are byte for byte pi's own", async (world) => {
	const talk = async (extensions) => {
		const pi = await world.start({ extensions });
		world.server.script.push(world.read(100), {}, { fail: 400 });
		await pi.prompt("one", "two", "x ".repeat(50_000), "four");
		await pi.send("compact");
		await pi.prompt("five");
		return world.server.requests.splice(0).map((request) => request.raw);
	};
	const bare = await talk([]);
	expect(bare.at(-1)).toContain("<summary>");
	expect(await talk([PROVENANCE, CONTEXT_CAP])).toEqual(bare);
});

both("a second copy adds no second note, in a prompt, a tool result or a summary", async (world) => {
	const talk = async (also) => {
		const pi = await world.start({ also });
		await play(pi, "one", GPT, "two", filler(25_000, "three"));
		await pi.send("compact");
		world.server.script.push(world.read(100, { before: () => pi.pick(CHAT) }));
		await play(pi, CLAUDE, "four", "five");
		return outline(world.last);
	};
	const alone = await talk([]);
	expect(notesIn(world.last)).toHaveLength(3);
	expect(await talk([world.write("copy/provenance.ts", readFileSync(PROVENANCE))])).toEqual(alone);
});

both("the published package's note gives way to ours, unless an older pi runs it later", async (world) => {
	const published = dependency("pi-assistant-provenance/extensions/assistant-provenance/index.ts");
	const notes = async (...extensions) => (await notesOfSwitch(world, { extensions })).notes;
	const note = selected(CLAUDE, GPT);
	expect(await notes(published, PROVENANCE)).toEqual([note]);
	expect(await notes(PROVENANCE, published)).toEqual(world.line.has("0.87.0") ? [note] : [note, note]);
});

both("notesInToolLoops: false leaves a tool continuation untouched", async (world) => {
	world.write("agent/extensions/provenance.json", { notesInToolLoops: false });
	world.server.script.push({}, world.read(100));
	await notesOfSwitch(world);
	expect(world.turns.map(notesIn)).toEqual([[], [selected(CLAUDE, GPT)], []]);
});

both("config beside the script yields to the global file, and that to the project's", async (world) => {
	const extensions = [world.write("my-provenance/index.ts", readFileSync(PROVENANCE))];
	const count = async () => (await notesOfSwitch(world, { extensions, ...world.trusting })).notes.length;
	world.write("my-provenance/config.json", SILENT);
	expect(await count()).toBe(0);
	world.write("agent/extensions/provenance.json", { silentModelGroups: [] });
	expect(await count()).toBe(1);
	world.write("project/.pi/extensions/provenance.json", SILENT);
	expect(await count()).toBe(0);
});

once("a config.json in a shared folder counts only if it names one of our keys", async (world) => {
	const extensions = [world.write("shared/provenance.ts", readFileSync(PROVENANCE))];
	world.write("shared/config.json", "{ somebody else's, and broken");
	expect((await notesOfSwitch(world, { extensions })).notes).toHaveLength(1);
	world.write("shared/config.json", SILENT);
	expect((await notesOfSwitch(world, { extensions })).notes).toHaveLength(0);
});

since("0.79.1")("an untrusted project's file is not read", async (world) => {
	world.write("project/.pi/extensions/provenance.json", SILENT);
	expect((await notesOfSwitch(world, { args: ["--no-approve"] })).notes).toHaveLength(1);
});

both("an invalid file fails start-up and names the file and the field", async (world) => {
	const path = world.write("agent/extensions/provenance.json", { silentModelGroups: ["claude-*"] });
	const { code, stdout, stderr } = await world.run({ args: ["-p", "hello"] });
	expect([code, stdout]).toEqual([1, ""]);
	expect(stderr).toContain(`Cannot use ${path}: silentModelGroups[0] is "claude-*"`);
});

once("an invalid project file is reported, and the global one still applies", async (world) => {
	world.write("agent/extensions/provenance.json", SILENT);
	const path = world.write("project/.pi/extensions/provenance.json", { notesInToolLoops: 3 });
	const { pi, notes } = await notesOfSwitch(world, world.trusting);
	expect(pi.notices("error")).toEqual([
		`provenance: Cannot use ${path}: notesInToolLoops is 3; expected true or false`,
	]);
	expect(notes).toEqual([]);
});
