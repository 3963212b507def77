// An invalid provenance.json shows its error and stops the notes. At start-up, the global one stops pi instead.
import { expect } from "bun:test";
import { readFileSync } from "node:fs";
import { switchTo, takeSteps, TEST_COMMANDS, withExtensions } from "../support/e2e.ts";
import { notesIn, promptAcrossSwitch, selected } from "../support/notes.ts";
import { filler } from "../support/server.ts";
import { openTerminal } from "../support/terminal.ts";
import { CLAUDE, fixture, GPT, PROVENANCE } from "../support/world.ts";

const { onBoth, onCurrent } = withExtensions(PROVENANCE, TEST_COMMANDS);
const FILE = "agent/extensions/provenance.json";
const PROJECT_FILE = "project/.pi/extensions/provenance.json";
const INVALID = { silentModelGroups: ["*claude-*"] };
const CAUSE = 'silentModelGroups[0] is "*claude-*"; expected a list of patterns for each group';
const REMEDY = "There are no notes until you correct that and run /reload.";

onBoth("an invalid file stops pi from starting, and the error names the file and the field", async (world) => {
	const path = world.write(FILE, INVALID);
	const { code, stdout, stderr } = await world.run({ args: ["-p", "hello"] });
	expect(code).toBe(1);
	expect(stdout).toBe("");
	expect(stderr).toContain(`Cannot use ${path}: ${CAUSE}`);
});

onCurrent("a second copy's invalid config.json stops pi from starting too", async (world) => {
	const copy = world.write("provenance/index.ts", readFileSync(PROVENANCE));
	const path = world.write("provenance/config.json", INVALID);
	const { code, stderr } = await world.run({ also: [copy], args: ["-p", "hello"] });
	expect(code).toBe(1);
	expect(stderr).toContain(`Cannot use ${path}: ${CAUSE}`);
});

onBoth("with a project's invalid file, pi starts, /provenance repeats the error, and notes wait", async (world) => {
	const path = world.write(PROJECT_FILE, { silentModelGroups: [["*"]], notesInToolLoops: 3 });
	const { pi, notes } = await promptAcrossSwitch(world, world.trusting);
	expect(notes).toEqual([]);
	await pi.prompt("/provenance");
	const error = `provenance: Cannot use ${path}: notesInToolLoops is 3; expected true or false\n${REMEDY}`;
	expect(pi.notices("error")).toEqual([error, error]);
	world.write(PROJECT_FILE, {});
	await pi.prompt("/do-reload", "three");
	expect(notesIn(world.lastRequest)).toEqual([selected(CLAUDE, GPT)]);
});

onCurrent("/provenance repeats the errors of both the global file and the project's", async (world) => {
	const pi = await world.start(world.trusting);
	const paths = [FILE, PROJECT_FILE].map((file) => world.write(file, INVALID));
	await pi.prompt("/do-reload");
	const errors = paths.map((path) => expect.stringContaining(`Cannot use ${path}: ${CAUSE}`));
	expect((await pi.command("/provenance")).split("\n")).toEqual([...errors, REMEDY]);
});

onBoth("after /reload, the error shows, /provenance repeats it, and notes wait for a correct file", async (world) => {
	// A project's valid file does not bring the notes back.
	world.write(PROJECT_FILE, { silentModelGroups: [] });
	const { pi } = await promptAcrossSwitch(world, world.trusting);
	const path = world.write(FILE, INVALID);
	await pi.prompt("/do-reload", "/provenance", "go on");
	const [error] = pi.notices("error");
	expect(error).toStartWith(`provenance: Cannot use ${path}: ${CAUSE}`);
	expect(error).toEndWith(REMEDY);
	expect(pi.notices()).toEqual([error, error]);
	expect(world.turns).toHaveLength(3);
	expect(notesIn(world.lastRequest)).toEqual([]);
	world.write(FILE, {});
	expect(await pi.command("/do-reload")).toBe("");
	await pi.prompt("go on");
	expect(notesIn(world.lastRequest)).toEqual([selected(CLAUDE, GPT)]);
});

onBoth("a new and a resumed session show the error too, and get no notes", async (world) => {
	const { pi } = await promptAcrossSwitch(world);
	const sessionPath = await pi.sessionFile();
	world.write(FILE, INVALID);
	for (const [type, fields] of [["new_session"], ["switch_session", { sessionPath }]]) {
		const earlier = pi.notices().length;
		await pi.send(type, fields);
		expect(pi.notices().slice(earlier), type).toEqual([expect.stringContaining(CAUSE)]);
		expect(await pi.command("/provenance"), type).toContain(CAUSE);
		await takeSteps(pi, "three", switchTo(CLAUDE), "four");
		expect(notesIn(world.lastRequest), type).toEqual([]);
	}
});

onBoth("a child session reports the error and runs, and its parent keeps its notes", async (world) => {
	const options = { also: [fixture("subagents.ts")], env: { CHILD_LOADS: PROVENANCE } };
	const { pi } = await promptAcrossSwitch(world, options);
	world.write(FILE, INVALID);
	await pi.prompt("/child-unbound", "go on");
	expect(world.turns).toHaveLength(6);
	expect(pi.stderr).toContain(CAUSE);
	expect(notesIn(world.lastRequest)).toEqual([selected(CLAUDE, GPT)]);
});

for (const isNew of [false, true]) {
	onBoth(
		`in a long session, the terminal draws the error last${isNew ? ", at a first load too" : ""}`,
		async (world) => {
			const install = () => world.write("agent/extensions/notes.ts", readFileSync(PROVENANCE));
			if (!isNew) install();
			await using pi = openTerminal(world, { extensions: [fixture("ready.ts")] });
			await pi.shows("ready to type");
			world.server.script.push({ text: `${filler(4000)} The end.` });
			await pi.type("one\r", "The end.");
			await Bun.sleep(300);
			install();
			world.write(FILE, INVALID);
			await pi.type("/reload\r", REMEDY);
			expect(await pi.redraw()).toMatch(/The end\..*Cannot use/);
			await pi.type("/provenance \r", CAUSE);
			expect(world.turns).toHaveLength(1);
		},
	);
}
