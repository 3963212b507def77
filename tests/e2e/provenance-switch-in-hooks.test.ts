// Another extension switches models as a turn starts. A note names the model that really gets the request.
import { expect } from "bun:test";
import { SWITCHER, switchTo, takeSteps, withExtensions } from "../support/e2e.ts";
import { cacheBreaks, notesIn, selected } from "../support/notes.ts";
import { CHAT, CLAUDE, GPT, PROVENANCE } from "../support/world.ts";

const switchIn = (event, model) => `/switch-in ${event} ${model}`;
/** A server step's `before`, which runs a command while the request waits. */
const running = (pi, message) => () => pi.send("prompt", { message });

/** The last request went to `model`, and has the note for a switch from Claude if that is another model. */
function expectSentTo(model, { lastRequest }) {
	expect(lastRequest.model).toBe(model.split("/")[1]);
	expect(notesIn(lastRequest)).toEqual(model === CLAUDE ? [] : [selected(CLAUDE, model)]);
}

/** The last request went to `model`, despite a switch in `context`. From 0.87.0, only the next request says so. */
async function expectNoteDespiteLateSwitch(model, world, pi) {
	expect(world.lastRequest.model).toBe(model.split("/")[1]);
	expect(notesIn(world.lastRequest)).toEqual(world.release.isAtLeast("0.87.0") ? [] : [selected(CLAUDE, model)]);
	await takeSteps(pi, switchTo(model), "three");
	expectSentTo(model, world);
}

for (const [order, ...extensions] of [["before", SWITCHER, PROVENANCE], ["after", PROVENANCE, SWITCHER]]) {
	const { onBoth, since } = withExtensions(...extensions);
	const loaded = `in an extension that loads ${order} ours`;

	onBoth(`a switch in context gets its note with the next prompt, ${loaded}`, async (world) => {
		const pi = await world.start();
		await pi.prompt("one", switchIn("context", GPT), "two");
		expectSentTo(CLAUDE, world);
		await pi.prompt("three");
		expectSentTo(GPT, world);
		expect(cacheBreaks(world.turns)).toEqual([]);
	});

	onBoth(`a switch in context does not lose the note for the user's own switch, ${loaded}`, async (world) => {
		const pi = await world.start();
		await takeSteps(pi, "one", switchTo(CHAT), switchIn("context", GPT), "two");
		await expectNoteDespiteLateSwitch(CHAT, world, pi);
	});

	onBoth(`a switch in context puts no note on a steer, ${loaded}`, async (world) => {
		const pi = await world.start();
		const before = () => running(pi, switchIn("context", GPT))().then(() => pi.send("steer", { message: "steer" }));
		world.server.script.push(world.readStep(100, { before }));
		await pi.prompt("one");
		expect(world.lastRequest.parts.at(-1).text).toBe("steer");
		expectSentTo(CLAUDE, world);
	});

	// An older pi has read the model by `turn_start`.
	for (const [event, declare] of [["input", onBoth], ["before_agent_start", onBoth], ["turn_start"], ["message_end"]]) {
		(declare ?? since("0.87.0"))(`a switch in ${event} has its note at once, ${loaded}`, async (world) => {
			const pi = await world.start();
			await pi.prompt("one", switchIn(event, GPT), "two");
			expectSentTo(GPT, world);
			await world.newSession(pi);
			await takeSteps(pi, switchTo(CLAUDE), "one", switchIn(event, GPT), switchIn("context", CHAT), "two");
			await expectNoteDespiteLateSwitch(GPT, world, pi);
		});
	}

	onBoth(`a switch in a retry's wait has its note at once, ${loaded}`, async (world) => {
		world.settings({ retry: { baseDelayMs: 1000, provider: { maxRetries: 0 } } });
		const pi = await world.start();
		world.server.script.push({}, { fail: 529 });
		await Promise.all([pi.next("auto_retry_start").then(() => pi.select(GPT)), pi.prompt("one", "two")]);
		expectSentTo(GPT, world);
	});

	onBoth(`a switch in a retry's context hook gets no note, ${loaded}`, async (world) => {
		const pi = await world.start();
		world.server.script.push({}, { fail: 529, before: running(pi, switchIn("context", GPT)) });
		await pi.prompt("one", "two");
		expect(world.turns).toHaveLength(3);
		expectSentTo(CLAUDE, world);
	});
}

withExtensions(SWITCHER, PROVENANCE).since("0.87.0")(
	"a switch in a retry's turn_start has its note at once, in an extension that loads before ours",
	async (world) => {
		const pi = await world.start();
		world.server.script.push({}, { fail: 529, before: running(pi, switchIn("turn_start", GPT)) });
		await pi.prompt("one", "two");
		expectSentTo(GPT, world);
	},
);
