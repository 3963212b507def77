// The cap counts the tokens that pi will really send.
import { expect } from "bun:test";
import { TEST_COMMANDS, withCap, withExtensions } from "../support/e2e.ts";
import { chinese, countChinese, filler, prompts, tokensOf } from "../support/server.ts";
import { CHAT, CONTEXT_CAP, fixture } from "../support/world.ts";

const { onBoth, since } = withExtensions(CONTEXT_CAP, TEST_COMMANDS);
const withPruner = (PRUNE) => ({ ...withCap("100k"), also: [fixture("pruner.ts")], env: { PRUNE } });

onBoth("a Chinese prompt is sized at more than one token for four characters", async (world) => {
	world.server.traits.count = countChinese;
	const pi = await world.start();
	await pi.prompt(...Array(8).fill(chinese(25_000)));
	expect(pi.compactions()).toBe(0);
	expect(world.lastRequest.tokens).toBeGreaterThan(160_000);
	await pi.prompt(chinese(70_000));
	expect(pi.compactions()).toBe(1);
	expect(world.largestRequestSize).toBeLessThan(200_000);
});

onBoth(
	"if the server reports no usage, pi compacts before a paste, or the cap warns that it cannot act",
	async (world) => {
		world.server.traits.reportsUsage = false;
		const pi = await world.start({ model: CHAT, ...withCap("100k") });
		await pi.prompt(...prompts(7, 10_000), filler(45_000, "paste"));
		const canAct = world.release.isAtLeast("0.84.3") || !world.release.isAtLeast("0.80.0");
		expect(pi.compactions()).toBe(canAct ? 1 : 0);
		expect(world.largestRequestSize < 100_000, "every request fits the cap").toBe(canAct);
		expect(pi.notices("warning")).toEqual(canAct ? [] : [expect.stringContaining("no usage, so the cap cannot act")]);
	},
);

onBoth("a log is sized for its digits, which take more tokens than prose", async (world) => {
	world.server.traits.count = (text) => tokensOf(text) + Math.round(0.6 * text.replace(/\D/g, "").length);
	const pi = await world.start(withCap("100k"));
	await pi.prompt(filler(25_000), filler(25_000), "2026-03-14T09:26:53 GET /items/5897 200 in 93ms\n".repeat(2000));
	expect(pi.compactions()).toBe(1);
	expect(world.largestRequestSize).toBeLessThan(100_000);
});

onBoth("the output of !! commands is never sent, so it causes no compaction", async (world) => {
	const env = { PI_CONTEXT_CAP: "100k", CHILD_LOADS: CONTEXT_CAP };
	const pi = await world.start({ also: [fixture("subagents.ts")], env });
	expect(await pi.command(`/child-shell cat ${world.readStep(12_000).read}`)).toBe("compacted false");
	expect(world.lastRequest.tokens).toBeWithin(54_000, 60_000);
});

since("0.87.0")("small context edits do not hide a conversation that the provider counts as larger", async (world) => {
	world.server.traits.count = (text) => Math.ceil(text.length / 2.7);
	const pi = await world.start(withPruner("a small result each turn"));
	world.server.script.push(world.readStep(100), ...Array(16).fill(world.readStep(5000)));
	await pi.prompt("work");
	expect(world.turns).toHaveLength(18);
	expect(world.largestRequestSize).toBeLessThan(100_000);
});

since("0.87.0")("a context edit that makes room avoids a compaction", async (world) => {
	const pi = await world.start(withPruner("three results at the seventh"));
	world.server.script.push(...Array(8).fill(world.readStep(12_000)));
	await pi.prompt("work");
	expect(world.turns).toHaveLength(9);
	expect(pi.compactionsStarted()).toBe(0);
	expect(world.largestRequestSize).toBeLessThan(83_616);
});
