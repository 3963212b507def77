// Replies under another name than the one selected: behind a router, a gateway or a local server.
import { expect } from "bun:test";
import { NEIGHBOUR, play, withExtensions } from "../support/e2e.ts";
import { answered, cacheBreaks, notesIn, outline, passed, selected, several } from "../support/notes.ts";
import { filler } from "../support/server.ts";
import { CHAT, CLAUDE, fixture, GPT, PROVENANCE } from "../support/world.ts";

const { both, once, since } = withExtensions(PROVENANCE, NEIGHBOUR, fixture("relay.ts"));
const RELAY = "relay/auto";
const servedBy = (...names) => names.map((servedBy) => ({ servedBy }));

for (
	const [name, model, step] of [
		["a provider that passes requests on", RELAY, {}],
		["a server that gives a dated name", CLAUDE, { servedBy: "claude-big-20260101" }],
		["a server that gives another name", CLAUDE, { servedBy: "qwen3-32b" }],
		["a server that gives another catalog model's name", CLAUDE, { servedBy: "claude-small" }],
	]
) {
	both(`with one model behind ${name}, requests are byte for byte pi's own`, async (world) => {
		const talk = async (extensions) => {
			const pi = await world.start({ model, extensions });
			world.server.script.push(step, ...Array(3).fill(world.read(100, step)), step, step);
			await pi.prompt("one", filler(30_000), "three");
			return world.server.requests.splice(0).map(({ raw }) => raw);
		};
		const bare = await talk(world.extensions.slice(1));
		expect([bare.length, await talk(world.extensions)]).toEqual([6, bare]);
	});
}

both("a switch to a model whose server gives a dated name is told at once, and the note stays", async (world) => {
	const dated = { servedBy: "claude-big-20260101" };
	world.server.script.push({}, world.read(100, dated), dated, dated);
	await play(await world.start({ model: GPT }), "one", CLAUDE, "two", "three");
	expect(world.turns.map(notesIn)).toEqual([[], ...Array(3).fill([selected(GPT, CLAUDE)])]);
	expect(cacheBreaks(world.turns)).toEqual([]);
});

both("such a provider's change is told once, and the note stays, also after a resume", async (world) => {
	const pi = await world.start({ model: RELAY });
	world.server.script.push({}, world.read(100));
	await pi.prompt("one", `/relay ${CLAUDE} ${GPT}`, "two", "three");
	await (await world.resume(pi, { model: RELAY })).prompt(`/relay ${GPT}`, "four");
	expect(outline(world.last).slice(6)).toEqual([passed(CLAUDE, GPT), "three", "assistant", "four"]);
	expect(world.turns.map((request) => notesIn(request).length)).toEqual([0, 0, 0, 1, 1]);
	expect(cacheBreaks(world.turns)).toEqual([]);
});

both("only the first request to an unknown router has a note for it, however it was selected", async (world) => {
	const pi = await world.start();
	await pi.prompt("one");
	// pi records no pick for a model that is named at a resume, nor on the branch that a jump leads to.
	const resumed = await world.resume(pi, { model: RELAY });
	await play(resumed, "two", "three", CLAUDE, "four", RELAY, "/do-tree 1", `/relay ${GPT}`, "five", "six");
	expect(world.turns.map(notesIn)).toEqual([[], [selected(CLAUDE, RELAY)], [], [], [], [passed(CLAUDE, GPT)]]);
});

both("a keep-alive's name is nobody's, in the notes or in /provenance", async (world) => {
	const pi = await world.start({ model: CHAT });
	world.server.script.push(...servedBy("keepalive", undefined, "keepalive", undefined, undefined, "keepalive"));
	await play(pi, "one", "two", "three", "four", GPT, "five", CHAT, "six", "seven");
	expect(notesIn(world.last)).toEqual([selected(CHAT, GPT), selected(GPT, CHAT)]);
	expect(await pi.command("/provenance")).toMatch(/replies 1-4 +chat\/kimi-big\n.*\n +replies 6-7 +chat\/kimi-big /);
});

once("an id that the server always answers as another is not said to have written", async (world) => {
	world.server.script.push({}, ...servedBy("glm-5", "glm-5", "glm-5"));
	await play(await world.start(), "one", CHAT, "two", "three", "four");
	expect(notesIn(world.last)).toEqual([selected(CLAUDE, CHAT), answered(CHAT, "chat/glm-5")]);
	expect(cacheBreaks(world.turns)).toEqual([]);
});

once("a gateway that alternates through a tool loop costs one note", async (world) => {
	const steps = Array.from({ length: 40 }, (_, n) => world.read(10, { servedBy: n % 2 ? "qwen" : "glm" }));
	world.server.script.push(...steps, ...servedBy("qwen", "qwen", "qwen"));
	await play(await world.start({ model: CHAT }), "one", "two", "three");
	expect(notesIn(world.last)).toEqual([several("chat/glm and chat/qwen", "chat/qwen")]);
	expect(cacheBreaks(world.turns)).toEqual([]);
});

since("0.84.2")(
	"a provider that passes requests on is a router even if it declares one of pi's APIs",
	async (world) => {
		const pi = await world.start({ model: RELAY, env: { RELAY_API: "openai-completions" } });
		await pi.prompt("one", `/relay ${GPT}`, "two", "three");
		expect(world.turns.map(notesIn)).toEqual([[], [], [passed(CLAUDE, GPT)]]);
	},
);
