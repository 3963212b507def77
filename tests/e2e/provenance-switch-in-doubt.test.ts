// From 0.87.0, a switch just before a request may or may not count for it. The notes must suit each possible model.
import { expect } from "bun:test";
import { ROUTER, SWITCHER, switchTo, takeSteps, TEST_COMMANDS, withExtensions } from "../support/e2e.ts";
import { cacheBreaks, covers, notesIn, passed, selected } from "../support/notes.ts";
import { filler } from "../support/server.ts";
import { until } from "../support/until.ts";
import { CHAT, CLAUDE, fixture, GPT, PROVENANCE } from "../support/world.ts";

const { onBoth, since, before } = withExtensions(PROVENANCE, SWITCHER, TEST_COMMANDS);
const onNewPi = since("0.87.0");

/** Has the next request fail, and its retry come after `command`. */
const retryAfter = (pi, command) => ({ fail: 529, before: () => pi.send("prompt", { message: command }) });

onNewPi("set_model just after a long prompt gives no note that calls another model current", async (world) => {
	const pi = await world.start();
	for (let tries = 0; tries < 10; tries++) {
		await takeSteps(pi, switchTo(CLAUDE), "one", switchTo(CHAT));
		await pi.send("prompt", { message: filler(100_000) });
		await pi.select(GPT);
		await pi.settle();
		const recipient = world.lastRequest.model === "gpt-big" ? GPT : CHAT;
		expect(notesIn(world.lastRequest)).toBeOneOf([[], [selected(CLAUDE, recipient)]]);
		await world.newSession(pi);
	}
});

since("0.99.0")("a switch while a virtual model routes a retry gets its note with the next prompt", async (world) => {
	const pi = await world.start({ model: "router/auto", also: [ROUTER] });
	world.server.script.push({}, retryAfter(pi, "/route-after-switch"));
	const routing = until(() => pi.notices().includes("routing"));
	await Promise.all([pi.prompt("one", "two"), routing.then(() => pi.select(GPT))]);
	await pi.prompt("three");
	expect(world.turns.map(({ model }) => model)).toEqual([...Array(3).fill("claude-big"), "gpt-big"]);
	expect(world.turns.map(notesIn)).toEqual([[], [], [], [selected(CLAUDE, GPT)]]);
});

/** Starts pi, has Claude reply, and compacts. The summary covers only Claude's replies. */
async function startCompacted(world, options) {
	const pi = await world.start(options);
	await pi.prompt("one", filler(25_000, "two"));
	await pi.send("compact");
	return pi;
}

for (const [kind, model] of [["a model", CHAT], ["a model that is not in pi's catalog", "chat/unlisted"]]) {
	onNewPi(`selecting ${kind} again in every turn_start changes no note`, async (world) => {
		const pi = await world.resume(await startCompacted(world), { model });
		world.server.script.push({ fail: 529 }, world.readStep(100), { fail: 529 });
		await pi.prompt("/reselect-in-turns", "three", "four");
		expect(world.turns.slice(2).map(notesIn)).toEqual(Array(5).fill([covers(CLAUDE), selected(CLAUDE, model)]));
		expect(cacheBreaks(world.turns.slice(2))).toEqual([]);
	});
}

for (const model of [CLAUDE, CHAT]) {
	onBoth(`a switch that comes too late for a request to ${model} changes no note on a summary`, async (world) => {
		const pi = await startCompacted(world);
		await takeSteps(pi, switchTo(model), "three", `/switch-in context ${GPT}`, "four");
		expect(world.lastRequest.model).toBe(model.split("/")[1]);
		expect(notesIn(world.lastRequest)).toEqual(model === CLAUDE ? [] : [covers(CLAUDE), selected(CLAUDE, CHAT)]);
		expect(cacheBreaks(world.turns.slice(2))).toEqual([]);
	});
}

for (const [event, first, second] of [["context", "reader/auto", CHAT], ["turn_start", CHAT, "reader/auto"]]) {
	onNewPi(
		`a router reads no note on the last prompt, at a switch from ${first} in a retry's ${event}`,
		async (world) => {
			const pi = await world.start({
				model: "reader/auto",
				also: [fixture("prompt-router.ts")],
				env: { ONE_LINE: CHAT },
			});
			await takeSteps(pi, "two\nlines", "text", switchTo(first));
			world.server.script.push(retryAfter(pi, `/switch-in ${event} ${second}`));
			await pi.prompt("last");
			const read = JSON.parse(await pi.command("/read-prompts"));
			expect(read).toHaveLength(first === CHAT ? 3 : 4);
			expect(read.at(-1)).toEqual([{ type: "text", text: "last" }]);
			expect(notesIn(world.lastRequest)).toEqual([passed("lab/claude-small", CHAT)]);
		},
	);
}

for (const [event, first, second] of [["context", GPT, CHAT], ["turn_start", CHAT, GPT]]) {
	onNewPi(`encrypted history reaches its model, at a switch from ${first} in a retry's ${event}`, async (world) => {
		const pi = await startCompacted(world, { also: [fixture("encrypting-compactor.ts")] });
		await takeSteps(pi, switchTo(first), "three");
		world.server.script.push(retryAfter(pi, `/switch-in ${event} ${second}`));
		await pi.prompt("four");
		expect(world.lastRequest.model).toBe("gpt-big");
		expect(world.lastRequest.raw).toContain('"encrypted_content":"HISTORY"');
	});
}

before("0.75.4")("a run that began during a slow agent_end hook keeps its model across a switch", async (world) => {
	const pi = await world.start({ also: [fixture("sender.ts")] });
	// The switch comes once pi has caught up with the events of the second run.
	async function switchAndSteer() {
		await until(() => pi.ofType("turn_start").length === 2);
		await pi.select(GPT);
		await pi.send("steer", { message: "steer" });
	}
	world.server.script.push({}, world.readStep(100, { before: switchAndSteer }));
	await pi.prompt("/delay agent_end 1000");
	await Promise.all([pi.next("turn_end"), pi.send("prompt", { message: "one" })]);
	await pi.prompt("two");
	expect(world.lastRequest.parts.at(-1).text).toBe("steer");
	expect(world.turns.map(({ model }) => model)).toEqual(Array(3).fill("claude-big"));
	expect(world.turns.flatMap(notesIn)).toEqual([]);
});
