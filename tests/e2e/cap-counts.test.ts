// The cap counts what pi will really send, and its line comes back when that falls.
import { expect } from "bun:test";
import { capped, tries, withExtensions } from "../support/e2e.ts";
import { filler, tokensOf } from "../support/server.ts";
import { CONTEXT_CAP, fixture } from "../support/world.ts";

const { both, since } = withExtensions(CONTEXT_CAP);
const pruning = (PRUNE) => ({ ...capped("100k"), also: [fixture("pruner.ts")], env: { PRUNE } });

both("the line returns once the provider reports less than where a compaction failed", async (world) => {
	const pi = await world.start();
	await pi.prompt(filler(30_000));
	world.server.script.push({ reports: 400_000 });
	world.server.summaryScript.push({ fail: 400 });
	await pi.prompt(filler(30_000));
	expect(await pi.command("/context-cap")).toMatch(/compacts at +420,\d+, as the last compaction failed/);
	await pi.prompt("three");
	expect(await pi.command("/context-cap")).toContain("compacts at    183,616\n");
	await pi.prompt(...Array(3).fill(filler(60_000)));
	expect([pi.compactions(), world.largest < 200_000]).toEqual([1, true]);
});

both("beside an extension that prunes in place of each compaction, every peak is the same", async (world) => {
	const pi = await world.start(pruning("in place of a compaction"));
	await pi.prompt(...Array(13).fill(filler(20_000)));
	const sizes = world.turns.map(({ tokens }) => Math.floor(tokens / 10_000));
	expect(sizes.filter((size, index) => size > sizes[index + 1])).toEqual([8, 8, 8]);
});

since("0.87.0")("small context edits do not hide a conversation that the provider counts as larger", async (world) => {
	world.server.traits.count = (text) => Math.ceil(text.length / 2.7);
	const pi = await world.start(pruning("a small result each turn"));
	world.server.script.push(world.read(100), ...Array(16).fill(world.read(5000)));
	await pi.prompt("work");
	expect([world.turns.length, world.largest < 100_000]).toEqual([18, true]);
});

since("0.87.0")("a context edit that makes room spares the compaction", async (world) => {
	const pi = await world.start(pruning("three results at the seventh"));
	world.server.script.push(...Array(8).fill(world.read(12_000)));
	await pi.prompt("work");
	expect([world.turns.length, tries(pi), world.largest < 83_616]).toEqual([9, 0, true]);
});

for (const [followUpMode, count, compactions] of [["one-at-a-time", 16, 2], ["all", 5, 1]]) {
	since("0.84.4")(`of queued follow-ups, those count that pi delivers in mode ${followUpMode}`, async (world) => {
		world.settings({ followUpMode });
		const pi = await world.start(capped("100k"));
		if (followUpMode === "all") await pi.prompt(filler(40_000), filler(25_000));
		const queue = async () => {
			for (let n = 0; n < count; n++) await pi.send("follow_up", { message: filler(10_000, `task ${n}`) });
		};
		world.server.script.push({ before: queue });
		await pi.prompt("work");
		expect(world.last.parts.at(-1).text).toStartWith(`task ${count - 1}`);
		expect([pi.compactions(), world.largest < 100_000]).toEqual([compactions, true]);
	});
}

both("the output of !! commands is never sent, so it causes no compaction", async (world) => {
	const env = { PI_CONTEXT_CAP: "100k", CHILD_LOADS: CONTEXT_CAP };
	const pi = await world.start({ also: [fixture("children.ts")], env });
	expect(await pi.command(`/child-shell cat ${world.read(12_000).read}`)).toBe("compacted false");
	expect(world.last.tokens).toBeWithin(54_000, 60_000);
});

both("room is made for a log, whose digits take more tokens than prose", async (world) => {
	world.server.traits.count = (text) => tokensOf(text) + Math.round(0.6 * text.replace(/\D/g, "").length);
	const pi = await world.start(capped("100k"));
	await pi.prompt(filler(25_000), filler(25_000), "2026-03-14T09:26:53 GET /items/5897 200 in 93ms\n".repeat(2000));
	expect([pi.compactions(), world.largest < 100_000]).toEqual([1, true]);
});
