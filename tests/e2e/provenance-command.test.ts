// What /provenance shows.
import { expect } from "bun:test";
import { switchTo, takeSteps, withExtensions } from "../support/e2e.ts";
import { covers, notesIn, selected } from "../support/notes.ts";
import { filler } from "../support/server.ts";
import { CHAT, CLAUDE, fixture, GEMINI, GPT, PROVENANCE } from "../support/world.ts";

const { onBoth, onCurrent, since } = withExtensions(PROVENANCE);

onBoth("/provenance shows who wrote which replies and the config, and sends none of it to the model", async (world) => {
	const path = world.write("agent/extensions/provenance.json", { silentModelGroups: [["gpt-*", "kimi-*"]] });
	const pi = await world.start();
	expect(await pi.command("/provenance")).toContain("no replies on this branch yet");
	await takeSteps(pi, "one", "two", switchTo(GPT), "three", switchTo(CHAT), filler(25_000, "four"), switchTo(GEMINI));
	await pi.send("compact");
	expect((await pi.command("/provenance")).split("\n")).toEqual([
		"provenance: who wrote this branch",
		"  replies 1-2  lab/claude-big",
		"  reply 3      resp/gpt-big    no note: the handoff was compacted",
		'  reply 4      chat/kimi-big   note silenced by ["gpt-*","kimi-*"]',
		"  next         goo/gemini-big  note will be sent",
		"  the compaction summary covers lab/claude-big and resp/gpt-big",
		'  silentModelGroups  [["gpt-*","kimi-*"]]',
		`    (${path})`,
		"  notesInToolLoops   true (default)",
	]);
	await pi.prompt("five");
	expect(notesIn(world.lastRequest)).toEqual([covers(`${CLAUDE} and ${GPT}`), selected(CHAT, GEMINI)]);
	expect(world.lastRequest.raw).not.toContain("who wrote");
});

onBoth("after /compact, /provenance promises a note only for the handoffs that pi has kept", async (world) => {
	const pi = await world.start();
	await takeSteps(pi, "one", switchTo(GPT), filler(25_000, "two"), switchTo(CHAT), "three");
	await pi.send("compact");
	expect((await pi.command("/provenance")).split("\n").slice(1, 4)).toEqual([
		"  reply 1  lab/claude-big",
		"  reply 2  resp/gpt-big    no note: the handoff was compacted",
		"  reply 3  chat/kimi-big   gets a note",
	]);
	await pi.prompt("four");
	expect(notesIn(world.lastRequest)).toEqual([covers(CLAUDE), selected(GPT, CHAT)]);
});

// An older pi cannot compact while the last tool result exceeds `keepRecentTokens`.
since("0.86.0")(
	"if a tool loop compacts while its note waits, /provenance does not promise that note",
	async (world) => {
		world.settings({ compaction: { reserveTokens: 970_000, keepRecentTokens: 5000 } });
		const pi = await world.start();
		world.server.script.push(world.readStep(100, { before: () => pi.select(GPT) }));
		world.server.script.push(...Array(3).fill(world.readStep(10_000)));
		await pi.prompt("one");
		expect(await pi.command("/provenance")).toContain(`replies 2-5  ${GPT}    no note: the handoff was compacted\n`);
		await pi.prompt("two");
		expect(notesIn(world.lastRequest)).toEqual([covers(`${CLAUDE} and ${GPT}`)]);
	},
);

onBoth("during a tool loop, /provenance says that a switch's note waits for the next prompt", async (world) => {
	const pi = await world.start();
	const before = () => pi.select(GPT).then(() => pi.send("prompt", { message: "/provenance" }));
	world.server.script.push(world.readStep(100), world.readStep(100, { before }));
	await pi.prompt("one", "two");
	expect(pi.notices().join()).toMatch(/next +resp\/gpt-big +note will be sent with the next prompt/);
	expect(world.turns.map((request) => notesIn(request).length)).toEqual([0, 0, 0, 1]);
});

since("0.87.0")("/provenance follows an extension that removes or edits replies", async (world) => {
	const env = { PRUNE: "the second reply, and the text of the third" };
	const pi = await world.start({ also: [fixture("pruner.ts")], env });
	await takeSteps(pi, "one", switchTo(GPT), "two", switchTo(CHAT), "three");
	expect((await pi.command("/provenance")).split("\n").slice(1, -2)).toEqual([
		"  reply 1  lab/claude-big",
		"  reply 2  chat/kimi-big   gets a note",
	]);
	await pi.prompt("four");
	expect(notesIn(world.lastRequest)).toEqual([selected(CLAUDE, CHAT)]);
});

onCurrent("/provenance fits 80 columns with real ids and the README's config", async (world) => {
	const path = world.write("agent/extensions/provenance.json", { silentModelGroups: [["*claude-*"], ["*gpt-5*"]] });
	const [opus, sonnet] = ["claude-opus-4-8", "claude-sonnet-4-6"].map((id) => ({ id, contextWindow: 1e6 }));
	world.providers["anthropic-eu"] = { ...world.providers.lab, models: [opus, sonnet] };
	const pi = await world.start({ model: `anthropic-eu/${opus.id}` });
	await takeSteps(pi, "one", switchTo(`anthropic-eu/${sonnet.id}`), "two", switchTo(CHAT), filler(25_000));
	world.server.script.push({ servedBy: "glm-5" });
	await pi.prompt("four");
	await pi.send("compact");
	const shown = await pi.command("/provenance");
	for (const part of ["silenced by", "will be sent with the next prompt", "summary covers"]) {
		expect(shown).toContain(part);
	}
	// A path can have any length, so it gets a line of its own.
	const lines = shown.split("\n");
	expect(lines).toContain(`    (${path})`);
	expect(lines.filter((line) => line.length > 78 && !line.includes(path))).toEqual([]);
});

since("0.80.3")(
	"with notesInToolLoops: false, /provenance says when a note still waits for a prompt",
	async (world) => {
		world.write("agent/extensions/provenance.json", { notesInToolLoops: false });
		const pi = await world.start();
		world.server.script.push(world.readStep(100, { before: () => pi.select(GPT) }));
		await pi.prompt("one");
		expect(world.turns.flatMap(notesIn)).toEqual([]);
		expect(await pi.command("/provenance")).toContain("note will be sent with the next prompt");
		await pi.prompt("two");
		expect(notesIn(world.lastRequest)).toHaveLength(1);
		expect(await pi.command("/provenance")).toContain("gets a note");
	},
);

onCurrent("/provenance does not claim to have sent a note in a session that was recorded without it", async (world) => {
	const bare = await world.start({ extensions: [] });
	await takeSteps(bare, "one", switchTo(GPT), "two");
	const pi = await world.resume(bare);
	expect(await pi.command("/provenance")).toContain(`reply 2  ${GPT}    gets a note\n`);
	await pi.prompt("three");
	expect(world.turns.map((request) => notesIn(request).length)).toEqual([0, 0, 1]);
});

onBoth("/provenance with an argument is an error that says how to turn notes off", async (world) => {
	const pi = await world.start();
	await takeSteps(pi, "one", "/provenance off");
	expect(pi.notices()).toEqual(pi.notices("error"));
	expect(pi.notices()).toEqual([expect.stringContaining("/provenance takes no argument")]);
	const [error] = pi.notices();
	expect(error).toContain(world.path("agent/extensions/provenance.json"));
	world.write("agent/extensions/provenance.json", `{ ${/"silentModelGroups": \S+/.exec(error)[0]} }`);
	await takeSteps(await world.resume(pi), switchTo(GPT), "two");
	expect(notesIn(world.lastRequest)).toEqual([]);
});
