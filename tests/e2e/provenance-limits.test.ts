// What the manual says the notes cannot do.
import { expect } from "bun:test";
import { NEIGHBOUR, play, withExtensions } from "../support/e2e.ts";
import { covers, notesIn, outline, selected } from "../support/notes.ts";
import { CLAUDE, GEMINI, GPT, PROVENANCE } from "../support/world.ts";

const { both, since } = withExtensions(PROVENANCE, NEIGHBOUR);

both("a clone loses the note of a branch summary", async (world) => {
	const pi = await world.start();
	await play(pi, "one", GPT, "two", CLAUDE, "/do-tree 1 summarize", "three");
	expect(notesIn(world.last)).toEqual([covers(GPT)]);
	await pi.send("clone");
	await pi.prompt("four");
	expect(outline(world.last)).toEqual(["one", "assistant", "summary", "three", "assistant", "four"]);
});

since("0.87.0")("a switch during another extension's context hook names the wrong model once", async (world) => {
	await play(await world.start(), "one", "/do-flag switch-in-context", "two");
	expect([world.last.model, notesIn(world.last)]).toEqual(["claude-big", [selected(CLAUDE, GPT)]]);
});

both("a reroute on the Responses or Gemini API is not told", async (world) => {
	for (const model of [GPT, GEMINI]) {
		world.server.script.push({}, { servedBy: "spare" });
		await play(await world.start({ model }), "one", "two", "three");
	}
	expect([world.turns.length, world.turns.flatMap(notesIn)]).toEqual([6, []]);
});
