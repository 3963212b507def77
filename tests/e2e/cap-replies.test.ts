// The cap never shortens or drops a reply or a summary.
import { expect } from "bun:test";
import { TEST_COMMANDS, withCap, withExtensions } from "../support/e2e.ts";
import { filler } from "../support/server.ts";
import { CHAT, CLAUDE, CONTEXT_CAP, GEMINI, GPT } from "../support/world.ts";

const { onBoth } = withExtensions(CONTEXT_CAP, TEST_COMMANDS);
const lastText = async (pi) => (await pi.send("get_last_assistant_text")).text;
const LONG = filler(5_000, "A long reply.");

for (const model of [CLAUDE, CHAT, GPT, GEMINI]) {
	onBoth(`output limits and thinking budgets are as with no cap, on ${model}`, async (world) => {
		const limitsWith = async (extensions) => {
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
		const bare = await limitsWith([]);
		expect(bare.size).toBe(2);
		expect(await limitsWith([CONTEXT_CAP])).toEqual(bare);
	});
}

for (const way of ["a resume", "a switch"]) {
	onBoth(
		`a 400k conversation that comes under a 200k cap by ${way} is compacted once and answered whole`,
		async (world) => {
			let pi = await world.start(way === "a resume" ? { extensions: [] } : { model: GPT });
			await pi.prompt(filler(190_000), filler(190_000), filler(21_000));
			if (way === "a resume") pi = await world.resume(pi);
			else await pi.select(CLAUDE);
			world.server.script.push({ text: LONG });
			await pi.prompt("go on");
			expect(pi.ofType("compaction_start").map((event) => event.reason)).toEqual(["threshold"]);
			expect(pi.compactions()).toBe(1);
			expect(world.turns).toHaveLength(4);
			expect(await lastText(pi)).toBe(LONG);
			expect(world.lastRequest.tokens).toBeLessThan(30_000);
		},
	);
}

onBoth("in print mode, a prompt larger than the cap is sent and answered whole", async (world) => {
	const stdin = filler(150_000, "paste");
	world.server.script.push({ text: LONG });
	const { stdout, code } = await world.run({ stdin, args: ["--context-cap", "100k", "-p"] });
	expect(code).toBe(0);
	expect(stdout.trim()).toBe(LONG);
	expect(world.turns.map((request) => request.parts.at(-1).text)).toEqual([stdin]);
});

onBoth("a reply past the cap stays in the conversation when a delayed compaction is cancelled", async (world) => {
	const pi = await world.start(withCap("100k"));
	await pi.prompt("/do-flag cancel", "/do-flag slow-end", filler(30_000), filler(90_000));
	await Bun.sleep(300);
	await pi.prompt("more");
	expect(pi.compactionsStarted()).toBeGreaterThan(0);
	expect(world.lastRequest.parts.map(({ text }) => text)).toContain("Reply 2.");
});

onBoth("a /tree summary reads the whole branch, even when a hook delays it", async (world) => {
	const pi = await world.start({ model: GPT });
	await pi.prompt("one", filler(150_000, "early work"), filler(150_000, "late work"));
	await pi.select(CLAUDE);
	await pi.prompt("/do-flag slow-tree", "/do-tree 1 summarize");
	expect(world.server.requests.at(-1).tokens).toBeGreaterThan(300_000);
	expect(await pi.footerWindow()).toBe(200_000);
});
