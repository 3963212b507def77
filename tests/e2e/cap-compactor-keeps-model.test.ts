// A compactor may keep, copy, freeze or select its `ctx.model`. The smaller window stays out of the session.
import { expect } from "bun:test";
import { expectNoReplyCut, withCap, withExtensions } from "../support/e2e.ts";
import { filler, prompts } from "../support/server.ts";
import { openTerminal } from "../support/terminal.ts";
import { CONTEXT_CAP, fixture, NATIVE } from "../support/world.ts";

const { onBoth, onCurrent, since } = withExtensions(CONTEXT_CAP, fixture("model-keeper.ts"));
const BUSY = { extensions: [fixture("busy-compactor.ts"), CONTEXT_CAP] };
const sessionModel = async (pi) => (await pi.send("get_state")).model;

/** Runs /compact on 50,000 tokens, in which the compactor keeps `what`. */
async function compactKeeping(pi, what) {
	await pi.prompt(`/keep ${what}`, ...prompts(2, 25_000));
	await pi.send("compact");
}

for (const what of ["the model", "the frozen model", "a spread copy", "a frozen copy", "a clone", "a JSON copy"]) {
	onBoth(`a compactor that selects ${what} cuts no reply, whichever hook it does that in`, async (world) => {
		const pi = await world.start();
		const model = await sessionModel(pi);
		for (const hook of ["session_before_compact", "session_compact", "before_agent_start", "turn_start"]) {
			const select = () => pi.prompt(`/select-in ${hook}`);
			if (hook.startsWith("session_")) await select();
			await compactKeeping(pi, what);
			if (!hook.startsWith("session_")) await select();
			// This stays under the threshold, but leaves less than the usual output limit under the cap.
			await pi.prompt(filler(130_000));
			expectNoReplyCut(world);
			expect(await sessionModel(pi), hook).toEqual(model);
			expect(await pi.footerWindow()).toBe(200_000);
			expect(pi.notices("warning")).toEqual([]);
			await world.newSession(pi);
		}
	});
}

for (const what of ["the model", "the frozen model", "a spread copy", "a rebuilt model"]) {
	onBoth(`once the hooks have returned, ${what} has the native window`, async (world) => {
		const pi = await world.start();
		await compactKeeping(pi, what);
		expect(await pi.command("/kept")).toBe(`${NATIVE}`);
	});
}

onBoth("once the hooks have returned, a compactor's model has no field that the session's lacks", async (world) => {
	const pi = await world.start();
	await compactKeeping(pi, "the model");
	expect(JSON.parse(await pi.command("/kept-copy"))).toEqual(await sessionModel(pi));
});

for (const [how, env] of [["selects", {}], ["starts to select", { NO_AWAIT: "1" }]]) {
	onBoth(`a compactor that loads first and ${how} a stored copy in session_start cuts no reply`, async (world) => {
		const options = { extensions: [fixture("model-storer.ts"), CONTEXT_CAP], env };
		let pi = await world.start(options);
		const model = await sessionModel(pi);
		await pi.prompt(...prompts(2, 25_000));
		await pi.send("compact");
		await pi.prompt("/context-cap off");
		for (const reopen of [() => pi.prompt("/reload-stored"), async () => pi = await world.resume(pi, options)]) {
			await reopen();
			if (!env.NO_AWAIT) expect(await pi.footerWindow()).toBe(NATIVE);
			await pi.prompt(filler(130_000));
			expect(await sessionModel(pi)).toEqual(model);
			expectNoReplyCut(world);
		}
	});
}

for (const what of ["a copy with a window of 128k", "the model with a window of 128k"]) {
	onBoth(`if a compactor selects ${what}, the session gets that window`, async (world) => {
		const pi = await world.start();
		const model = await sessionModel(pi);
		await compactKeeping(pi, what);
		await pi.prompt("/select-in", "go on");
		expect(await sessionModel(pi)).toEqual({ ...model, contextWindow: 128_000 });
		expect(await pi.footerWindow()).toBe(128_000);
	});
}

since("0.84.4")("a copy that a compactor selects in a tool loop cuts no reply", async (world) => {
	world.providers.lab.models[0].maxTokens = 128_000;
	const pi = await world.start(withCap("100k"));
	world.server.script.push(...Array(12).fill(world.readStep(10_000)));
	await pi.prompt("/keep a clone", "/select-in session_compact", "work");
	expect(pi.compactions()).toBe(1);
	expectNoReplyCut(world);
});

onCurrent("as the limits say, a model that is rebuilt from its window on keeps the smaller one", async (world) => {
	const pi = await world.start();
	await compactKeeping(pi, "a model rebuilt from its window on");
	await pi.prompt("/select-in");
	expect((await sessionModel(pi)).contextWindow).toBe(200_000);
});

onBoth("a ctx that pi makes before the first compactor's first await has the smaller window too", async (world) => {
	const pi = await world.start(BUSY);
	await pi.prompt(...prompts(2, 25_000));
	await pi.send("compact");
	expect(pi.notices()).toContainEqual(expect.stringMatching(/^thinking in [12]\d{5}$/));
});

since("0.99.0")("in the terminal, /context-cap with such a ctx leaves the session its native window", async (world) => {
	await using pi = openTerminal(world, { ...BUSY, also: [fixture("ready.ts")] });
	await pi.shows("ready to type");
	world.server.script.push({ text: filler(25_000) }, { text: filler(25_000) });
	await pi.type("one\r", "↓25k");
	await pi.type("two\r", "↓50k");
	await pi.type("/compact \r", "Compacted from");
	await pi.type("/window \r", `the window is ${NATIVE}.`);
});
