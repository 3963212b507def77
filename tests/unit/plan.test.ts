import { expect, test } from "bun:test";
import { planFor } from "../../context-cap.ts";
import { seeded } from "../support/random.ts";

const USUAL = { native: 1_000_000, cap: 200_000, reserveTokens: 16_384, keepRecentTokens: 20_000 };

test.each([
	["compacts a reserve below the cap", {}, 0, [200_000, 183_616]],
	["leaves an uncapped model to pi", { cap: 1_000_000 }, 990_000, [1_000_000, 983_616]],
	["raises a cap with no room", { cap: 10_000 }, 0, [47_000, 30_616]],
	["takes a large reserve for a threshold", { reserveTokens: 800_000 }, 0, [200_000, 183_616]],
	["takes the earlier of two thresholds", { reserveTokens: 900_000 }, 0, [200_000, 100_000]],
	["takes a reserve just under the cap for a threshold", { reserveTokens: 190_000 }, 0, [200_000, 183_616]],
	["keeps a reserve that is room for a reply", { reserveTokens: 64_000 }, 0, [200_000, 136_000]],
	["keeps to the cap after a compaction that left room", {}, 160_000, [200_000, 183_616]],
	["waits for a stretch after one that did not", {}, 195_000, [200_000, 215_000]],
	["has a shorter stretch under a small cap", { cap: 60_000 }, 50_000, [60_000, 65_000]],
])("planFor %s", (_, facts, tokensAfterCompaction, expected) => {
	const { window, threshold } = planFor({ ...USUAL, ...facts }, tokensAfterCompaction);
	expect([window, threshold]).toEqual(expected);
});

test("planFor is never later than pi, and otherwise keeps compactions a stretch apart", () => {
	const { below, chance, pick } = seeded(3);
	const seen = { atTheCap: 0, postponed: 0, byPi: 0 };
	for (let round = 0; round < 2000; round++) {
		const native = pick([32_000, 128_000, 200_000, 1_000_000]);
		const reserveTokens = pick([0, 16_384, below(native)]);
		const facts = { native, cap: 1000 + below(native - 1000), reserveTokens, keepRecentTokens: below(60_000) };
		const fixed = below(facts.cap);
		let [tokens, left] = [fixed, 0];
		for (let step = 0; step < 100; step++) {
			tokens += below(8000);
			const { window, threshold, stretch, isPostponed } = planFor(facts, left);
			if (tokens <= threshold) continue;
			const byPi = threshold === native - reserveTokens;
			const holds = threshold <= native - reserveTokens && window >= facts.cap && window <= native &&
				stretch >= Math.min(20_000, Math.floor(facts.cap / 4)) && (byPi || tokens - left > stretch) &&
				(isPostponed || threshold <= window);
			if (!holds) expect({ facts, left, tokens, window, threshold, stretch }).toBeUndefined();
			seen[byPi ? "byPi" : isPostponed ? "postponed" : "atTheCap"]++;
			// A compaction fails, or leaves the fixed part and some of the rest.
			if (!chance(25)) tokens = fixed + below(tokens - fixed);
			left = tokens;
		}
	}
	expect(Math.min(...Object.values(seen))).toBeGreaterThan(500);
});
