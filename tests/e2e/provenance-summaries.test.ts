// The note that names the authors behind a compaction or a /tree summary.
import { expect } from "bun:test";
import { switchTo, takeSteps, TEST_COMMANDS, withExtensions } from "../support/e2e.ts";
import { cacheBreaks, covers, notesIn, outline } from "../support/notes.ts";
import { filler } from "../support/server.ts";
import { CHAT, CLAUDE, GEMINI, GPT, PROVENANCE } from "../support/world.ts";

const { onBoth } = withExtensions(PROVENANCE, TEST_COMMANDS);

onBoth("a compaction's note survives more compactions and a resume", async (world) => {
	const pi = await world.start();
	await takeSteps(pi, "one", switchTo(GPT), "two", filler(25_000, "three"));
	await pi.send("compact");
	await pi.prompt("four");
	expect(outline(world.lastRequest)).toEqual(["summary", covers(`${CLAUDE} and ${GPT}`), "three", "assistant", "four"]);
	await takeSteps(pi, switchTo(CHAT), "five", filler(25_000, "six"));
	await pi.send("compact");
	await pi.prompt("seven");
	await (await world.resume(pi)).prompt("eight");
	expect(outline(world.lastRequest).slice(0, 3)).toEqual(["summary", covers(`${CLAUDE}, ${GPT} and ${CHAT}`), "six"]);
	expect(cacheBreaks(world.turns.slice(-2))).toEqual([]);
});

onBoth("a summary of one model's replies gets a note only in requests to other models", async (world) => {
	const pi = await world.start();
	await pi.prompt("one", filler(25_000, "two"));
	await pi.send("compact");
	await takeSteps(pi, "three", switchTo(GPT), "four", switchTo(CLAUDE), "five");
	const requests = world.turns.slice(-3);
	expect(requests.map((r) => notesIn(r).includes(covers(CLAUDE)))).toEqual([false, true, false]);
	expect(cacheBreaks(requests)).toEqual([]);
});

onBoth("a branch summary names the authors of the branch that was left", async (world) => {
	const pi = await world.start();
	await takeSteps(pi, "one", switchTo(GPT), "two", switchTo(CLAUDE), "/do-tree 1 summarize", "three");
	expect(outline(world.lastRequest)).toEqual(["one", "assistant", "summary", covers(GPT), "three"]);
	// The branch left this time is not the one that was written to last.
	await takeSteps(
		pi,
		"/do-tree 1",
		switchTo(GEMINI),
		"four",
		switchTo(CLAUDE),
		"/do-tree 2",
		"/do-tree 1 summarize",
		"five",
	);
	await (await world.resume(pi)).prompt("six");
	expect(outline(world.lastRequest)).toEqual(["one", "assistant", "summary", covers(GPT), "five", "assistant", "six"]);
});

onBoth("after forty jumps between two branches, each summary on this branch names both authors", async (world) => {
	world.server.traits.summaryTokens = 10;
	const pi = await world.start();
	await takeSteps(pi, "one", "two", "/do-tree 1", switchTo(GPT), "three", ...Array(40).fill("/do-tree-across"), "four");
	expect(notesIn(world.lastRequest).slice(1)).toEqual(Array(20).fill(covers(`${CLAUDE} and ${GPT}`)));
});

onBoth(
	"a model that the server always names differently gets no note for a summary of its own replies",
	async (world) => {
		const pi = await world.start({ model: CHAT });
		world.server.script.push(...Array(3).fill({ servedBy: "glm-5" }));
		await pi.prompt("one", filler(25_000, "two"));
		await pi.send("compact");
		await pi.prompt("three");
		expect(outline(world.lastRequest)).toEqual(["summary", "two", "assistant", "three"]);
	},
);
