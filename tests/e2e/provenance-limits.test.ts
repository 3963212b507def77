// What the manual says that the notes cannot do.
import { expect } from "bun:test";
import { switchTo, takeSteps, TEST_COMMANDS, withExtensions } from "../support/e2e.ts";
import { cacheBreaks, covers, notesIn, outline, passed, selected } from "../support/notes.ts";
import { CLAUDE, fixture, GEMINI, GPT, PROVENANCE } from "../support/world.ts";

const { onBoth, onCurrent, since } = withExtensions(PROVENANCE, TEST_COMMANDS);

onBoth("/clone loses the note of a /tree summary, and the next request misses the cache", async (world) => {
	const pi = await world.start();
	await takeSteps(pi, "one", switchTo(GPT), "two", switchTo(CLAUDE), "/do-tree 1 summarize", "three");
	expect(notesIn(world.lastRequest)).toEqual([covers(GPT)]);
	await pi.send("clone");
	await pi.prompt("four");
	expect(outline(world.lastRequest)).toEqual(["one", "assistant", "summary", "three", "assistant", "four"]);
	expect(cacheBreaks(world.turns.slice(-2))).toEqual([1]);
});

since("0.87.0")("a switch during another extension's context hook names the wrong model once", async (world) => {
	await takeSteps(await world.start(), "one", "/do-flag switch-in-context", "two");
	expect(world.lastRequest.model).toBe("claude-big");
	expect(notesIn(world.lastRequest)).toEqual([selected(CLAUDE, GPT)]);
});

onBoth("a reroute on the Responses or Gemini API gets no note", async (world) => {
	for (const model of [GPT, GEMINI]) {
		world.server.script.push({}, { servedBy: "spare" });
		await takeSteps(await world.start({ model }), "one", "two", "three");
	}
	expect(world.turns).toHaveLength(6);
	expect(world.turns.flatMap(notesIn)).toEqual([]);
});

onCurrent(
	"after /clone, a switch back to a provider with its own stream gets its note a prompt late",
	async (world) => {
		const OWN = "own/model";
		const pi = await world.start({ model: OWN, also: [fixture("own-stream.ts")], env: { SERVER: world.server.url } });
		await takeSteps(pi, "one", switchTo(GPT), "/do-tree-to-prompt 1", "one");
		await pi.send("clone");
		await takeSteps(pi, switchTo(OWN), "two", "three");
		expect(world.turns.slice(-2).map(notesIn)).toEqual([[], [passed(GPT, OWN)]]);
	},
);
