// The config files of provenance.ts.
import { expect } from "bun:test";
import { readFileSync } from "node:fs";
import { withExtensions } from "../support/e2e.ts";
import { notesIn, promptAcrossSwitch, selected } from "../support/notes.ts";
import { CLAUDE, GPT, PROVENANCE } from "../support/world.ts";

const { onBoth, onCurrent, since } = withExtensions(PROVENANCE);
const SILENT = { silentModelGroups: [["*-big"]] };

onBoth("notesInToolLoops: false leaves a tool continuation untouched", async (world) => {
	world.write("agent/extensions/provenance.json", { notesInToolLoops: false });
	world.server.script.push({}, world.readStep(100));
	await promptAcrossSwitch(world);
	expect(world.turns.map(notesIn)).toEqual([[], [selected(CLAUDE, GPT)], []]);
});

onBoth(
	"the global provenance.json beats a config.json beside the script, and the project's beats both",
	async (world) => {
		const extensions = [world.write("my-provenance/index.ts", readFileSync(PROVENANCE))];
		const count = async () => (await promptAcrossSwitch(world, { extensions, ...world.trusting })).notes.length;
		world.write("my-provenance/config.json", SILENT);
		expect(await count()).toBe(0);
		world.write("agent/extensions/provenance.json", { silentModelGroups: [] });
		expect(await count()).toBe(1);
		world.write("project/.pi/extensions/provenance.json", SILENT);
		expect(await count()).toBe(0);
	},
);

onCurrent("a config.json in a shared folder counts only if it names one of our keys", async (world) => {
	const extensions = [world.write("shared/provenance.ts", readFileSync(PROVENANCE))];
	world.write("shared/config.json", "{ somebody else's, and broken");
	expect((await promptAcrossSwitch(world, { extensions })).notes).toHaveLength(1);
	world.write("shared/config.json", SILENT);
	expect((await promptAcrossSwitch(world, { extensions })).notes).toHaveLength(0);
});

since("0.79.1")("an untrusted project's provenance.json is not read", async (world) => {
	world.write("project/.pi/extensions/provenance.json", SILENT);
	expect((await promptAcrossSwitch(world, { args: ["--no-approve"] })).notes).toHaveLength(1);
});
