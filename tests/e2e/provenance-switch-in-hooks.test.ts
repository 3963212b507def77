// Another extension switches models as a turn starts. A note names the model that really gets the request.
import { expect } from "bun:test";
import { switchTo, takeSteps, TEST_COMMANDS, withExtensions } from "../support/e2e.ts";
import { cacheBreaks, notesIn, selected } from "../support/notes.ts";
import { CHAT, CLAUDE, GPT, PROVENANCE } from "../support/world.ts";

const switchIn = (event, model) => `/do-switch-in ${event} ${model}`;
/** A server step's `before`, which runs a command while the request waits. */
const running = (pi, message) => () => pi.send("prompt", { message });

/** The last request went to `model`, and has the note for a switch from Claude if that is another model. */
function expectSentTo(model, { lastRequest }) {
	expect(lastRequest.model).toBe(model.split("/")[1]);
	expect(notesIn(lastRequest)).toEqual(model === CLAUDE ? [] : [selected(CLAUDE, model)]);
}

for (const [order, ...extensions] of [["before", TEST_COMMANDS, PROVENANCE], ["after", PROVENANCE, TEST_COMMANDS]]) {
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

	onBoth(`a switch in context leaves the note for the user's own switch, ${loaded}`, async (world) => {
		await takeSteps(await world.start(), "one", switchTo(CHAT), switchIn("context", GPT), "two");
		expectSentTo(CHAT, world);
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
	for (const [event, declare] of [["before_agent_start", onBoth], ["turn_start"], ["message_end"]]) {
		(declare ?? since("0.87.0"))(`a switch in ${event} has its note at once, ${loaded}`, async (world) => {
			const pi = await world.start();
			await pi.prompt("one", switchIn(event, GPT), "two");
			expectSentTo(GPT, world);
			await world.newSession(pi);
			await takeSteps(pi, switchTo(CLAUDE), "one", switchIn(event, GPT), switchIn("context", CHAT), "two");
			expectSentTo(GPT, world);
		});
	}

	onBoth(`a switch in a retry's wait has its note at once, ${loaded}`, async (world) => {
		world.settings({ retry: { baseDelayMs: 1000, provider: { maxRetries: 0 } } });
		const pi = await world.start();
		world.server.script.push({}, { fail: 529 });
		await Promise.all([pi.next("auto_retry_start").then(() => pi.select(GPT)), pi.prompt("one", "two")]);
		expectSentTo(GPT, world);
	});

	since("0.87.0")(`a switch in a retry's turn_start has its note at once, ${loaded}`, async (world) => {
		const pi = await world.start();
		world.server.script.push({}, { fail: 529, before: running(pi, switchIn("turn_start", GPT)) });
		await pi.prompt("one", "two");
		expectSentTo(GPT, world);
	});
}

withExtensions(PROVENANCE, TEST_COMMANDS).onBoth(
	"a switch in a retry's context hook gets no note, in an extension that loads after ours",
	async (world) => {
		const pi = await world.start();
		world.server.script.push({}, { fail: 529, before: running(pi, switchIn("context", GPT)) });
		await pi.prompt("one", "two");
		expect(world.turns).toHaveLength(3);
		expectSentTo(CLAUDE, world);
	},
);
