// Virtual models, and providers that pass each request on to another model.
import { expect } from "bun:test";
import { OWN, ROUTER, switchTo, takeSteps, TEST_COMMANDS, withExtensions, withOwnStream } from "../support/e2e.ts";
import { cacheBreaks, notesIn, outline, passed, selected } from "../support/notes.ts";
import { CHAT, CLAUDE, fixture, GPT, PROVENANCE } from "../support/world.ts";

const { onBoth, since } = withExtensions(PROVENANCE, TEST_COMMANDS, fixture("relay.ts"));
const RELAY = "relay/auto";

since("0.99.0")(
	"a virtual model's reroute gets a note before the next user message, naming the physical models",
	async (world) => {
		const pi = await world.start({ model: "router/auto", also: [ROUTER] });
		world.server.script.push({}, {}, world.readStep(100));
		await takeSteps(pi, "one", "two", `/route ${CLAUDE} ${GPT}`, "three");
		expect(world.turns.flatMap(notesIn)).toEqual([]);
		await takeSteps(pi, "four", switchTo(CHAT), "five", switchTo("router/auto"), "six");
		await takeSteps(await world.resume(pi, { also: [ROUTER] }), `/route ${GPT}`, "seven");
		expect(outline(world.lastRequest).slice(4)).toEqual([
			...["three", "call", "result", "assistant"],
			...[passed(CLAUDE, GPT), "four", "assistant"],
			...[selected(GPT, CHAT), "five", "assistant"],
			...["six", "assistant"],
			...[passed(CHAT, GPT), "seven"],
		]);
		expect(cacheBreaks(world.turns)).toEqual([]);
	},
);

onBoth("a routing provider's reroute gets one note, which stays, also after a resume", async (world) => {
	const pi = await world.start({ model: RELAY });
	world.server.script.push({}, world.readStep(100));
	await pi.prompt("one", `/relay ${CLAUDE} ${GPT}`, "two", "three");
	await (await world.resume(pi, { model: RELAY })).prompt(`/relay ${GPT}`, "four");
	expect(outline(world.lastRequest).slice(6)).toEqual([passed(CLAUDE, GPT), "three", "assistant", "four"]);
	expect(world.turns.map((request) => notesIn(request).length)).toEqual([0, 0, 0, 1, 1]);
	expect(cacheBreaks(world.turns)).toEqual([]);
});

onBoth(
	"only the first request to a routing provider has a note that names it, however it was selected",
	async (world) => {
		const pi = await world.start();
		await pi.prompt("one");
		// pi records no switch for --model on a resume, nor on the branch that a /tree jump leads to.
		const resumed = await world.resume(pi, { model: RELAY });
		await takeSteps(
			resumed,
			"two",
			"three",
			switchTo(CLAUDE),
			"four",
			switchTo(RELAY),
			"/do-tree 1",
			`/relay ${GPT}`,
			"five",
			"six",
		);
		expect(world.turns.map(notesIn)).toEqual([[], [selected(CLAUDE, RELAY)], [], [], [], [passed(CLAUDE, GPT)]]);
	},
);

since("0.84.2")(
	"a routing provider is recognised even if it declares one of pi's own APIs",
	async (world) => {
		const pi = await world.start({ model: RELAY, env: { RELAY_API: "openai-completions" } });
		await pi.prompt("one", `/relay ${GPT}`, "two", "three");
		expect(world.turns.map(notesIn)).toEqual([[], [], [passed(CLAUDE, GPT)]]);
	},
);

onBoth("a provider that fails over counts as a router from then on, and can recover and fail again", async (world) => {
	const pi = await world.start({ model: OWN, ...withOwnStream(world) });
	world.server.script.push({}, world.readStep(100));
	await pi.prompt("one", `/answer-as ${GPT}`, "two", "three", `/answer-as ${OWN}`, "four", "five");
	// The second outage begins while another model is selected.
	await takeSteps(pi, switchTo(CLAUDE), "six", `/answer-as ${GPT}`, switchTo(OWN), "seven", "eight");
	expect(outline(world.lastRequest)).toEqual([
		...["one", "assistant", "two", "call", "result", "assistant"],
		...[passed(OWN, GPT), "three", "assistant", "four", "assistant"],
		...[passed(GPT, OWN), "five", "assistant"],
		...[selected(OWN, CLAUDE), "six", "assistant", "seven", "assistant"],
		...[passed(CLAUDE, GPT), "eight"],
	]);
	expect(world.turns.flatMap(notesIn).join()).not.toContain(`Current assistant model ${OWN}`);
	expect(cacheBreaks(world.turns)).toEqual([]);
});
