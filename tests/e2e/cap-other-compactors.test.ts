// In `session_before_compact`, `ctx.model` has about the window in force. Everywhere else it has the native window.
import { expect } from "bun:test";
import { expectNoReplyCut, ROUTER, withCap, withExtensions } from "../support/e2e.ts";
import { filler, prompts, tokensOf } from "../support/server.ts";
import { CLAUDE, CONTEXT_CAP, fixture, GLOBAL_CAP_FILE, GPT, NATIVE } from "../support/world.ts";

const COMPACTOR = fixture("window-compactor.ts");
/** The keeper loads first, so that it gets `ctx.model` before the compactor can select another model. */
const WITH_KEEPER = { extensions: [CONTEXT_CAP, fixture("model-keeper.ts"), COMPACTOR] };
const { onBoth, onCurrent, since } = withExtensions(CONTEXT_CAP, COMPACTOR);
const windows = async (pi) => JSON.parse(await pi.command("/windows"));
const ALL_NATIVE = { model: NATIVE, saved: NATIVE, savedCtx: NATIVE, catalog: NATIVE };

for (const [order, extensions] of [["before", [COMPACTOR, CONTEXT_CAP]], ["after", [CONTEXT_CAP, COMPACTOR]]]) {
	onBoth(`a compactor that keeps a fifth of the window stays under the cap, loaded ${order} it`, async (world) => {
		const pi = await world.start({ ...withCap("100k"), extensions });
		await pi.prompt("/compact-by keeping a fifth", ...prompts(20, 10_000));
		expect(world.largestRequestSize).toBeLessThan(100_000);
		expect(pi.compactions()).toBeWithin(2, 4);
		for (const window of (await windows(pi)).before) expect(window).toBeWithin(100_000, 141_000);
		expect(pi.notices("warning")).toEqual([]);
	});
}

onBoth("a compactor sees the cap in /compact and after an overflow too", async (world) => {
	const pi = await world.start();
	await pi.prompt(...prompts(2, 25_000));
	await pi.send("compact");
	await pi.prompt(filler(25_000));
	world.server.script.push({ fail: 400, error: "prompt is too long: 1000001 tokens > 1000000 maximum" });
	await pi.prompt("go on");
	expect(pi.ofType("compaction_start").map(({ reason }) => reason)).toEqual(["manual", "overflow"]);
	expect((await windows(pi)).before).toEqual([200_000, 200_000]);
});

onBoth("outside that hook, and for an uncapped model, ctx.model has the native window", async (world) => {
	const pi = await world.start();
	await pi.prompt(...prompts(2, 25_000));
	world.server.summaryScript.push({ before: () => pi.send("prompt", { message: "/windows" }) });
	await pi.send("compact");
	expect(JSON.parse(pi.notices().at(-1)).now).toEqual(ALL_NATIVE);
	await pi.prompt(filler(25_000));
	await pi.select(GPT);
	await pi.send("compact");
	expect(await windows(pi)).toEqual({
		before: [200_000, NATIVE],
		after: [NATIVE, NATIVE],
		runs: [NATIVE, NATIVE, NATIVE],
		now: ALL_NATIVE,
	});
	expectNoReplyCut(world);
});

onBoth("a command that runs while a compactor is at work gets the native window", async (world) => {
	const pi = await world.start();
	await pi.prompt("/compact-by resending text", ...prompts(2, 25_000));
	world.server.summaryScript.push({ before: () => pi.send("prompt", { message: "/windows" }) });
	await pi.send("compact");
	expect(JSON.parse(pi.notices().at(-1)).now).toEqual({ ...ALL_NATIVE, saved: 200_000, savedCtx: 200_000 });
});

onBoth("pi's own summary keeps its output limit beside a compactor that leaves it to pi", async (world) => {
	async function summaryLimits(extensions) {
		const pi = await world.start({ extensions });
		await pi.prompt(filler(150_000), filler(25_000));
		await pi.send("compact");
		return world.server.requests.splice(0).filter(({ isSummary }) => isSummary).map(({ limit }) => limit);
	}
	const bare = await summaryLimits([COMPACTOR]);
	expect(bare).not.toBeEmpty();
	expect(await summaryLimits(world.extensions)).toEqual(bare);
});

for (const form of ["messages", "text"]) {
	onBoth(`a compactor that resends three times the cap as ${form} gets its whole output limit`, async (world) => {
		const pi = await world.start();
		// pi goes by the provider's count for messages, and by its own estimate for text. Either can be the larger.
		for (const factor of [0.7, 1, 1.4]) {
			world.server.traits.count = (text) => Math.ceil(tokensOf(text) * factor);
			await pi.prompt(`/compact-by resending ${form}`, "/context-cap off", ...prompts(3, 100_000));
			await pi.prompt("/context-cap 100k", "go on");
			const summary = world.server.requests.find(({ isSummary }) => isSummary);
			expect(summary.tokens).toBeGreaterThan(300_000 * factor);
			expect(summary.limit).toBeGreaterThanOrEqual(world.release.isAtLeast("0.80.3") ? 64_000 : 16_384);
			expect((await windows(pi)).before.at(-1)).toBeLessThan(400_000 * Math.max(1, factor));
			await world.newSession(pi);
		}
	});
}

since("0.80.3")("a compactor that resends the compacted messages too gets its whole output limit", async (world) => {
	const pi = await world.start(withCap("100k"));
	await pi.prompt("/compact-by resending the branch", ...prompts(6, 30_000));
	const summary = world.server.requests.findLast(({ isSummary }) => isSummary);
	expect(summary.tokens).toBeGreaterThan(140_000);
	expect(summary.limit).toBe(64_000);
});

for (const form of ["messages", "text"]) {
	onBoth(`a compactor that resends ${form} at high thinking gets 32,768 tokens of output`, async (world) => {
		const pi = await world.start();
		await pi.prompt(`/compact-by thinking over ${form}`, ...prompts(2, 80_000));
		world.server.script.push({ text: filler(25_000) });
		await pi.prompt("go on");
		const summary = world.server.requests.find(({ isSummary }) => isSummary);
		expect(summary.tokens).toBeGreaterThan(185_000);
		expect(summary.limit).toBe(32_768);
	});
}

for (
	const [model, reserveTokens, room] of [
		[{ reasoning: false }, 16_384, 16_384],
		[{ reasoning: false }, 4000, 16_384],
		[{ reasoning: true }, 16_384, 32_768],
		[{ reasoning: true }, 40_000, 56_384],
		[{ reasoning: true, maxTokens: 20_000 }, 16_384, 20_000],
		[{ reasoning: true, maxTokens: 8000 }, 16_384, 16_384],
	]
) {
	const title = `with a reserve of ${reserveTokens} and ${JSON.stringify(model)}, the room for output is ${room}`;
	onCurrent(title, async (world) => {
		Object.assign(world.providers.lab.models[0], model);
		world.settings({ compaction: { reserveTokens } });
		const pi = await world.start();
		world.server.script.push({}, { reports: 199_999, text: "done" });
		await pi.prompt(...prompts(2, 25_000));
		expect((await windows(pi)).before).toEqual([230_000 + 8192 + room]);
	});
}

since("0.99.0")("a virtual model has no maxTokens, so the room for output is the whole reserve", async (world) => {
	world.settings({ compaction: { reserveTokens: 40_000 } });
	const pi = await world.start({ model: "router/auto", also: [ROUTER], env: { ROUTER_WINDOW: `${NATIVE}` } });
	expect((await pi.send("get_state")).model).toMatchObject({ maxTokens: 0, reasoning: false });
	world.server.script.push({}, { reports: 199_999, text: "done" });
	await pi.prompt(...prompts(2, 25_000));
	expect((await windows(pi)).before).toEqual([230_000 + 8192 + 40_000]);
});

since("0.86.0")("with a reserve of 800k, a compactor finds that its request fits the window", async (world) => {
	world.settings({ compaction: { modelOverrides: { [CLAUDE]: { reserveTokens: 800_000 } } } });
	const pi = await world.start();
	await pi.prompt("/compact-by cancelling unless it fits", ...prompts(12, 30_000));
	expect(pi.ofType("compaction_end").map(({ aborted }) => aborted)).toEqual([false, false]);
	expect(world.largestRequestSize).toBeLessThan(200_000);
});

onBoth("as JSON, a compactor's model equals that of the last request", async (world) => {
	const pi = await world.start();
	await pi.prompt("/compact-by comparing models", ...prompts(2, 25_000));
	expect((await pi.send("compact")).summary).toBe("the same model");
	expect((await windows(pi)).before).toEqual([200_000]);
});

for (const way of ["switching and back", "switching and back to a copy", "selecting a copy"]) {
	onBoth(`a compactor that is ${way} leaves the session with the native window`, async (world) => {
		// Room for thinking would raise the compactor's window above the cap.
		world.providers.lab.models[0].reasoning = false;
		// The cap is a share, so it would shrink if the cap took the compactor's window for the native one.
		const pi = await world.start(withCap("10%"));
		await pi.prompt(`/compact-by ${way}`, ...prompts(2, 25_000), filler(45_000), filler(10_000));
		expect((await windows(pi)).before).toEqual([100_000]);
		expect((await pi.send("get_state")).model).toMatchObject({ id: "claude-big", contextWindow: NATIVE });
		expect(await pi.footerWindow()).toBe(100_000);
		expectNoReplyCut(world);
		expect(pi.notices("warning")).toEqual([]);
	});
}

onBoth("a copy that a compactor selects after the compaction cuts no reply", async (world) => {
	const pi = await world.start(WITH_KEEPER);
	await pi.prompt("/keep a clone", ...prompts(2, 25_000));
	await pi.send("compact");
	await pi.prompt("/select-in", filler(150_000));
	expectNoReplyCut(world);
	expect((await windows(pi)).now.model).toBe(NATIVE);
});

onBoth("a compactor sees the cap of the model that it selects, and can select the saved one later", async (world) => {
	world.write(GLOBAL_CAP_FILE, { models: { "gpt-big": "300k" } });
	const pi = await world.start(WITH_KEEPER);
	await pi.prompt("/compact-by selecting another model", ...prompts(2, 25_000));
	await pi.send("compact");
	await pi.prompt("/select-in", filler(150_000));
	expect(await windows(pi)).toMatchObject({ before: [300_000], now: ALL_NATIVE });
	expect(world.lastRequest.model).toBe("claude-big");
	expectNoReplyCut(world);
});

since("0.99.0")("under a virtual model, a compactor sees the cap of the model about to answer", async (world) => {
	const pi = await world.start({ model: "router/auto", also: [ROUTER], env: { ROUTER_WINDOW: `${NATIVE}` } });
	await pi.prompt(`/route ${GPT}`, ...prompts(2, 95_000), `/route ${CLAUDE}`, "back");
	expect((await windows(pi)).before[0]).toBeWithin(200_000, 250_000);
	// That choice of model holds for that compaction alone.
	await pi.prompt(`/route ${GPT}`, filler(25_000));
	await pi.send("compact");
	expect((await windows(pi)).before.slice(1)).toEqual([NATIVE]);
});

for (const CHANGE of ["no getModel", "read-only getModel"]) {
	onBoth(`on a pi with ${CHANGE}, a compactor sees the native window and the cap still acts`, async (world) => {
		const extensions = [fixture("later-pi.ts"), ...world.extensions];
		const pi = await world.start({ ...withCap("100k"), extensions, env: { CHANGE } });
		await pi.prompt(...prompts(4, 35_000));
		expect((await windows(pi)).before[0]).toBe(NATIVE);
		expect(world.largestRequestSize).toBeLessThan(100_000);
		expect(pi.notices("warning")).toEqual([]);
	});
}

for (
	const [way, largest] of [["keeping 70k", ""], [
		"writing 70k",
		" The conversation holds a summary of about 70,000 tokens.",
	]]
) {
	onBoth(`if a compactor leaves no room by ${way}, the warning points to its settings`, async (world) => {
		let pi = await world.start(withCap("100k"));
		await pi.prompt(`/compact-by ${way}`, ...prompts(9, 10_000), "go on");
		const [warning, ...others] = pi.notices("warning");
		expect(warning).toMatch(/an extension wrote the last compaction and left [78]\d,\d+ tokens, too little room/);
		expect(warning).toContain(`tokens.${largest} Check in that extension's settings how much it keeps`);
		expect(others).toEqual([]);
		pi = await world.resume(pi, withCap("100k"));
		expect(await pi.command("/context-cap")).toMatch(/compacts at .*, as an extension wrote the last compaction/);
	});
}

onBoth("a compactor is not blamed for a paste larger than the cap that follows its compaction", async (world) => {
	const pi = await world.start(withCap("100k"));
	await pi.prompt("/compact-by keeping a fifth", ...prompts(6, 10_000), filler(110_000), "go on");
	expect(pi.compactions()).toBe(1);
	expect(pi.notices("warning")).toEqual([expect.stringContaining("a paste of about 110,000 tokens leaves no room")]);
});
