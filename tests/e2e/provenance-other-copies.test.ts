// Beside a second copy of provenance.ts, or beside pi-assistant-provenance.
import { expect } from "bun:test";
import { readFileSync } from "node:fs";
import { switchTo, takeSteps, withExtensions } from "../support/e2e.ts";
import { notesIn, outline, promptAcrossSwitch, selected } from "../support/notes.ts";
import { filler } from "../support/server.ts";
import { CHAT, CLAUDE, dependency, GPT, PROVENANCE } from "../support/world.ts";

const { onBoth } = withExtensions(PROVENANCE);

onBoth("a second copy of provenance.ts adds no second note, in a prompt or a summary", async (world) => {
	const talk = async (also) => {
		const pi = await world.start({ also });
		await takeSteps(pi, "one", switchTo(GPT), "two", filler(25_000, "three"));
		await pi.send("compact");
		world.server.script.push(world.readStep(100, { before: () => pi.select(CHAT) }));
		await takeSteps(pi, switchTo(CLAUDE), "four", "five");
		return outline(world.lastRequest);
	};
	const alone = await talk([]);
	expect(notesIn(world.lastRequest)).toHaveLength(3);
	expect(await talk([world.write("copy/provenance.ts", readFileSync(PROVENANCE))])).toEqual(alone);
});

onBoth("our note replaces pi-assistant-provenance's, unless that loads later on a pi before 0.87.0", async (world) => {
	const published = dependency("pi-assistant-provenance/extensions/assistant-provenance/index.ts");
	const notes = async (...extensions) => (await promptAcrossSwitch(world, { extensions })).notes;
	const note = selected(CLAUDE, GPT);
	expect(await notes(published, PROVENANCE)).toEqual([note]);
	expect(await notes(PROVENANCE, published)).toEqual(world.release.isAtLeast("0.87.0") ? [note] : [note, note]);
});
