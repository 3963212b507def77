// What the manual says that the notes cannot do.
import { expect } from "bun:test";
import { OWN, SWITCHER, switchTo, takeSteps, TEST_COMMANDS, withExtensions, withOwnStream } from "../support/e2e.ts";
import { cacheBreaks, covers, notesIn, outline, passed, promptAcrossSwitch, selected } from "../support/notes.ts";
import { filler } from "../support/server.ts";
import { CHAT, CLAUDE, fixture, GEMINI, GPT, MISTRAL, PROVENANCE } from "../support/world.ts";

const { onBoth, onCurrent, since, before } = withExtensions(PROVENANCE, TEST_COMMANDS, SWITCHER);

onBoth("/clone loses the note of a /tree summary, and the next request misses the cache", async (world) => {
	const pi = await world.start();
	await takeSteps(pi, "one", switchTo(GPT), "two", switchTo(CLAUDE), "/do-tree 1 summarize", "three");
	expect(notesIn(world.lastRequest)).toEqual([covers(GPT)]);
	await pi.send("clone");
	await pi.prompt("four");
	expect(outline(world.lastRequest)).toEqual(["one", "assistant", "summary", "three", "assistant", "four"]);
	expect(cacheBreaks(world.turns.slice(-2))).toEqual([1]);
});

since("0.87.0")(
	"a failover in a retry's turn_start gets its note a request late, and misses the cache",
	async (world) => {
		const pi = await world.start();
		const before = () => pi.send("prompt", { message: `/switch-in turn_start ${GPT}` });
		world.server.script.push({}, { fail: 529, before }, world.readStep(100));
		await pi.prompt("one", "two", "three");
		const requests = world.turns.slice(2);
		expect(requests.map(({ model }) => model)).toEqual(Array(3).fill("gpt-big"));
		expect(requests.map(notesIn)).toEqual([[], [selected(CLAUDE, GPT)], [selected(CLAUDE, GPT)]]);
		expect(cacheBreaks(requests)).toEqual([1]);
	},
);

// The Mistral adapter of pi 0.74.2 fails against this server, without our extensions too.
for (const [model, declare] of [[GPT, onBoth], [GEMINI, onBoth], [MISTRAL, since("0.75.0")]]) {
	declare(`a reroute gets no note where pi records no served model, as on ${model}`, async (world) => {
		world.server.script.push({}, { servedBy: "spare" });
		await takeSteps(await world.start({ model }), "one", "two", "three");
		expect(world.turns).toHaveLength(3);
		expect(world.turns.flatMap(notesIn)).toEqual([]);
	});
}

onCurrent(
	"after /clone, a switch back to a provider with its own stream gets its note a prompt late",
	async (world) => {
		const pi = await world.start({ model: OWN, ...withOwnStream(world) });
		await takeSteps(pi, "one", switchTo(GPT), "/do-tree-to-prompt 1", "one");
		await pi.send("clone");
		await takeSteps(pi, switchTo(OWN), "two", "three");
		expect(world.turns.slice(-2).map(notesIn)).toEqual([[], [passed(GPT, OWN)]]);
	},
);

onCurrent("after a reload, an earlier failover reads as a switch, and the next one as a reroute", async (world) => {
	const pi = await world.start({ model: OWN, ...withOwnStream(world) });
	await pi.prompt("one", `/answer-as ${GPT}`, "two", `/answer-as ${OWN}`, "three", "four");
	expect(notesIn(world.lastRequest)).toEqual([passed(OWN, GPT), passed(GPT, OWN)]);
	await pi.prompt("/do-reload", `/answer-as ${CHAT}`, "five", "six");
	expect(notesIn(world.lastRequest)).toEqual([selected(OWN, GPT), selected(GPT, OWN), passed(OWN, CHAT)]);
});

before("0.80.3")("a switch in an earlier extension's agent_start hook names the wrong model", async (world) => {
	const pi = await world.start({ extensions: [SWITCHER, PROVENANCE] });
	await pi.prompt("one", `/switch-in agent_start ${GPT}`, "two");
	expect(world.lastRequest.model).toBe("claude-big");
	expect(notesIn(world.lastRequest)).toEqual([selected(CLAUDE, GPT)]);
});

onCurrent(
	"a /tree summary of a branch that holds a compaction names only the authors since the fork",
	async (world) => {
		const pi = await world.start();
		await takeSteps(pi, "one", switchTo(GPT), "two", filler(25_000, "three"));
		await pi.send("compact");
		await takeSteps(pi, switchTo(CLAUDE), "/do-tree 1 summarize", "four");
		const [compaction, ofBranch] = world.server.requests.filter(({ isSummary }) => isSummary);
		expect(compaction.raw).toContain("Reply 1.");
		expect(ofBranch.raw).toContain(`Summary ${world.server.requests.indexOf(compaction) + 1}.`);
		expect(notesIn(world.lastRequest)).toEqual([covers(GPT)]);
	},
);

since("0.87.0")("a request-only message with the user's role takes a note, as a steer would", async (world) => {
	const pi = await world.start({ also: [fixture("goal-keeper.ts")], env: { KEEP_GOAL: "1", GOAL_ROLE: "user" } });
	world.server.script.push(world.readStep(100, { before: () => pi.select(GPT) }));
	await pi.prompt("one");
	expect(outline(world.lastRequest).slice(-3)).toEqual(["result", selected(CLAUDE, GPT), "The goal is still open."]);
});

onBoth("a context hook that loads later sees the notes only before 0.87.0", async (world) => {
	const reader = fixture("prompt-reader.ts");
	const seenWith = async (...extensions) => (await promptAcrossSwitch(world, { extensions })).pi.notices().at(-1);
	expect(await seenWith(reader, PROVENANCE)).toBe("two");
	const noted = `${selected(CLAUDE, GPT)}\n\ntwo`;
	expect(await seenWith(PROVENANCE, reader)).toBe(world.release.isAtLeast("0.87.0") ? "two" : noted);
});

const WITH_READER = { also: [fixture("prompt-router.ts")], env: { ONE_LINE: CLAUDE } };

onCurrent("a router's provider's other model gets no note on an earlier summary of one author", async (world) => {
	const pi = await world.start(WITH_READER);
	for (const [first, notes] of [[CLAUDE, [covers(CLAUDE)]], ["reader/auto", []]]) {
		await takeSteps(pi, switchTo(first), "one", filler(25_000, "two"));
		await pi.send("compact");
		await takeSteps(pi, switchTo("reader/plain"), "three", "four");
		expect(world.turns.slice(-2).map((request) => notesIn(request).filter((note) => note.includes("history"))))
			.toEqual([notes, notes]);
		await world.newSession(pi);
	}
});

onCurrent("once a provider is mistaken for a router, its other model's first note is a prompt late", async (world) => {
	const pi = await world.start({ model: OWN, ...withOwnStream(world) });
	await takeSteps(pi, "one", switchTo(GPT), "/do-tree-to-prompt 1", "one");
	await pi.send("clone");
	await takeSteps(pi, switchTo("own/other"), "two", "three");
	expect(world.turns.slice(-2).map(notesIn)).toEqual([[], [passed(GPT, "own/other")]]);
});
