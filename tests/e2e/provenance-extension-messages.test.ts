// Which of another extension's messages carry a note: one that starts a turn does, and a request-only one does not.
import { expect } from "bun:test";
import { switchTo, takeSteps, TEST_COMMANDS, withExtensions } from "../support/e2e.ts";
import { cacheBreaks, continues, earlier, notesIn, outline, passed } from "../support/notes.ts";
import { CHAT, CLAUDE, fixture, GPT, PROVENANCE } from "../support/world.ts";

const GOAL_KEEPER = fixture("goal-keeper.ts");
const GOAL = "The goal is still open.";
const env = { KEEP_GOAL: "1" };
const SMALL = "lab/claude-small";
// Before 0.87.0, provenance.ts sees only the messages of extensions that have loaded earlier.
const { onBoth, since } = withExtensions(GOAL_KEEPER, PROVENANCE, TEST_COMMANDS);

/** Each request ends in the goal as it was written. Before that, it extends the last request to its model. */
function expectGoalUntouched({ turns }) {
	expect(turns.map(({ parts }) => parts.at(-1).text)).toEqual(turns.map(() => GOAL));
	expect(cacheBreaks(turns.map((request) => ({ ...request, parts: request.parts.slice(0, -1) })))).toEqual([]);
}

since("0.80.3")("after a switch in a tool loop, a request-only message is as on bare pi", async (world) => {
	const talk = async (extensions) => {
		world.server.requests.length = 0;
		const pi = await world.start({ extensions, env });
		world.server.script.push(world.readStep(100, { before: () => pi.select(SMALL) }), world.readStep(100));
		await pi.prompt("one");
		return { pi, sent: world.turns.map(({ raw }) => raw) };
	};
	const [bare, ours] = [await talk([GOAL_KEEPER]), await talk(world.extensions)];
	expect(ours.sent).toEqual(bare.sent);
	expect(JSON.parse(ours.sent[1]).messages.at(-2).content[0]).toHaveProperty("cache_control");
	await ours.pi.prompt("two");
	expect(outline(world.lastRequest).slice(-3)).toEqual([passed(CLAUDE, SMALL), "two", GOAL]);
	expectGoalUntouched(world);
});

for (const start of ["/no_think go", "/do-turn /no_think go"]) {
	onBoth(`behind ${start}, a request-only message gets no note, and the next prompt does`, async (world) => {
		await takeSteps(await world.start({ env }), "one", switchTo(SMALL), start, start, "two");
		expect(world.turns.map(notesIn)).toEqual([[], [], [], [earlier(passed(CLAUDE, SMALL))]]);
		expectGoalUntouched(world);
	});
}

onBoth("an extension's turn carries a switch's note, and a retry keeps it there", async (world) => {
	world.server.script.push({}, { fail: 529 }, world.readStep(100));
	await takeSteps(await world.start({ env }), "one", switchTo(SMALL), "/do-turn job");
	expect(outline(world.lastRequest).slice(2)).toEqual([continues(CLAUDE, SMALL), "job", "call", "result", GOAL]);
	expectGoalUntouched(world);
});

since("0.80.3")("after a switch in a tool loop, an extension's next turn carries the note", async (world) => {
	const pi = await world.start({ env });
	world.server.script.push(world.readStep(100, { before: () => pi.select(GPT) }));
	await pi.prompt("one", "/do-turn job");
	expect(await pi.command("/provenance")).toContain("gets a note");
	await (await world.resume(pi, { env })).prompt("/do-turn again", "two");
	expect(outline(world.lastRequest)).toEqual([
		...["one", "call", "result", "assistant"],
		...[passed(CLAUDE, GPT), "job", "assistant", "again", "assistant", "two", GOAL],
	]);
	expect(world.turns.map((request) => notesIn(request).length)).toEqual([0, 0, 1, 1, 1]);
	expectGoalUntouched(world);
});

onBoth("an extension's next turn carries the note for a fallback", async (world) => {
	world.server.script.push({}, { servedBy: "spare" }, { servedBy: "spare" });
	await takeSteps(await world.start({ model: CHAT, env }), "one", "/do-turn job", "/do-turn again");
	expect(outline(world.lastRequest).slice(-3)).toEqual([passed(CHAT, "chat/spare"), "again", GOAL]);
	expectGoalUntouched(world);
});
