// The cap costs no output, no turn and no true meter.
import { expect } from "bun:test";
import { capped, NEIGHBOUR, withExtensions } from "../support/e2e.ts";
import { filler } from "../support/server.ts";
import { CHAT, CLAUDE, CONTEXT_CAP, GEMINI, GPT } from "../support/world.ts";

const { both, once, since } = withExtensions(CONTEXT_CAP, NEIGHBOUR);
const lastText = async (pi) => (await pi.send("get_last_assistant_text")).text;
const LONG = filler(5_000, "A long reply.");

for (const model of [CLAUDE, CHAT, GPT, GEMINI]) {
	both(`output limits and thinking budgets are as with no cap, on ${model}`, async (world) => {
		const sizes = async (extensions) => {
			const pi = await world.start({ model, extensions, args: ["--thinking", "high"], env: { PI_CONTEXT_CAP: "80k" } });
			await pi.prompt(filler(30_000), filler(27_000), "near the cap", filler(120_000, "past it"), filler(30_000));
			if (extensions.length === 0) await pi.send("compact");
			const kinds = world.server.requests.splice(0).map(({ isSummary, limit, thinking }) => ({
				isSummary,
				limit,
				thinking,
			}));
			return new Set(kinds.map((kind) => JSON.stringify(kind)));
		};
		const bare = await sizes([]);
		expect(bare.size).toBe(2);
		expect(await sizes([CONTEXT_CAP])).toEqual(bare);
	});
}

for (const way of ["a resume", "a switch"]) {
	both(`400k under 200k, reached by ${way}, compacts once and answers`, async (world) => {
		let pi = await world.start(way === "a resume" ? { extensions: [] } : { model: GPT });
		await pi.prompt(filler(190_000), filler(190_000), filler(21_000));
		if (way === "a resume") pi = await world.resume(pi);
		else await pi.pick(CLAUDE);
		world.server.script.push({ text: LONG });
		await pi.prompt("go on");
		expect(pi.ofType("compaction_start").map((event) => event.reason)).toEqual(["threshold"]);
		expect([pi.compactions(), world.turns.length, await lastText(pi)]).toEqual([1, 4, LONG]);
		expect(world.last.tokens).toBeLessThan(30_000);
	});
}

both("one prompt larger than the cap is sent and answered whole, in print mode too", async (world) => {
	const stdin = filler(150_000, "paste");
	world.server.script.push({ text: LONG });
	const { stdout, code } = await world.run({ stdin, args: ["--context-cap", "100k", "-p"] });
	expect([code, stdout.trim()]).toEqual([0, LONG]);
	expect(world.turns.map((request) => request.parts.at(-1).text)).toEqual([stdin]);
});

both("a reply past the cap stays in the conversation when its compaction is cancelled, however late", async (world) => {
	const pi = await world.start(capped("100k"));
	await pi.prompt("/do-flag cancel", "/do-flag slow-end", filler(30_000), filler(90_000));
	await Bun.sleep(300);
	await pi.prompt("more");
	expect(pi.ofType("compaction_start").length).toBeGreaterThan(0);
	expect(world.last.parts.map(({ text }) => text)).toContain("Reply 2.");
});

both("a branch summary reads the whole branch, however late it starts", async (world) => {
	const pi = await world.start({ model: GPT });
	await pi.prompt("one", filler(150_000, "early work"), filler(150_000, "late work"));
	await pi.pick(CLAUDE);
	await pi.prompt("/do-flag slow-tree", "/do-tree 1 summarize");
	expect(world.server.requests.at(-1).tokens).toBeGreaterThan(300_000);
	expect(await pi.meter()).toBe(200_000);
});

both("the meter shows the cap while waiting, and after every mishap", async (world) => {
	const pi = await world.start(capped("100k"));
	const seen = {};
	const look = (name) => async () => seen[name] = await pi.meter();
	const after = (name, ...prompts) => pi.prompt(...prompts).then(look(name));
	const paste = filler(45_000);
	await pi.prompt(filler(40_000), filler(30_000));
	world.server.script.push({ before: look("waiting") }, { fail: 400 }, { before: () => pi.send("abort") });
	await pi.prompt("hello");
	await after("a failed request", "hello");
	await after("an abort", "hello");
	await after("a taken prompt", `taken ${paste}`);
	await pi.prompt("a small prompt after it");
	expect(pi.ofType("compaction_start")).toEqual([]);
	world.server.summaryScript.push({ fail: 400, before: look("summarising") });
	await expect(pi.send("compact")).rejects.toThrow("compact failed");
	await look("a failed compaction")();
	await after("a cancelled tree summary", "/do-flag cancel", "/do-tree 1 summarize");
	world.server.script.push({ before: look("waiting after a cancelled compaction") });
	await after("a cancelled compaction", paste);
	expect(Object.keys(seen)).toHaveLength(9);
	expect(Object.entries(seen).filter(([, meter]) => meter !== 100_000)).toEqual([]);
});

both("a cap with no room is raised, with one warning", async (world) => {
	const pi = await world.start(capped("20000"));
	await pi.prompt(...Array(10).fill(filler(4_000)));
	expect(pi.notices("warning")).toEqual([expect.stringMatching(/20,000 .*reserveTokens.*keepRecentTokens.*raised/)]);
	expect(await pi.meter()).toBeWithin(46_384, 50_000);
	expect(pi.compactions()).toBeWithin(1, 4);
});

once("lower compaction settings allow a smaller cap", async (world) => {
	world.settings({ compaction: { reserveTokens: 4000, keepRecentTokens: 4000 } });
	const pi = await world.start(capped("20000"));
	expect([await pi.meter(), pi.notices("warning")]).toEqual([20_000, []]);
});

since("0.86.0")("a model's own compaction settings count", async (world) => {
	world.settings({ compaction: { modelOverrides: { [CLAUDE]: { reserveTokens: 90_000 } } } });
	const pi = await world.start(capped("100k"));
	expect(await pi.meter()).toBeGreaterThan(120_000);
	await pi.pick(GPT);
	expect(await pi.meter()).toBe(100_000);
});

both("with auto-compaction off, it says once that the cap cannot act", async (world) => {
	world.settings({ compaction: { enabled: false } });
	const pi = await world.start(capped("100k"));
	await pi.prompt(filler(60_000), filler(60_000), "three");
	expect(pi.notices("warning")).toEqual([expect.stringContaining("auto-compaction is off, so the cap cannot act")]);
	expect([pi.compactions(), world.turns.length]).toEqual([0, 3]);
});

both("it says so too when auto-compaction is turned off later", async (world) => {
	const pi = await world.start(capped("100k"));
	await pi.prompt("one");
	await pi.send("set_auto_compaction", { enabled: false });
	expect(pi.notices("warning")).toEqual([]);
	await pi.prompt("two", "three");
	expect(pi.notices("warning")).toEqual([expect.stringContaining("cannot act")]);
});
