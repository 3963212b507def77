// planFor: the window and the threshold that a cap gives.
import { expect, test } from "bun:test";
import { planFor } from "../../context-cap.ts";
import { seeded } from "../support/random.ts";

const USUAL = { native: 1_000_000, cap: 200_000, reserveTokens: 16_384, keepRecentTokens: 20_000 };

test.each([
	["puts the threshold reserveTokens below the cap", {}, 0, { window: 200_000, threshold: 183_616 }],
	["leaves an uncapped model to pi", { cap: 1_000_000 }, 990_000, { window: 1_000_000, threshold: 983_616 }],
	["raises a cap with no room", { cap: 10_000 }, 0, { window: 47_000, threshold: 30_616 }],
	["subtracts only the default reserve if reserveTokens is huge", { reserveTokens: 800_000 }, 0, {
		window: 200_000,
		threshold: 183_616,
	}],
	["uses pi's own threshold if that is lower", { reserveTokens: 900_000 }, 0, { window: 200_000, threshold: 100_000 }],
	["subtracts only the default reserve if reserveTokens is just under the cap", { reserveTokens: 190_000 }, 0, {
		window: 200_000,
		threshold: 183_616,
	}],
	["subtracts all of a reserveTokens that a reply could need", { reserveTokens: 64_000 }, 0, {
		window: 200_000,
		threshold: 136_000,
	}],
	["keeps the usual threshold after a compaction that left room", {}, 160_000, { window: 200_000, threshold: 183_616 }],
	["allows the minimum growth after a compaction that left no room", {}, 195_000, {
		window: 200_000,
		threshold: 215_000,
	}],
	["has a smaller minimum growth under a small cap", { cap: 60_000 }, 50_000, { window: 60_000, threshold: 65_000 }],
])("planFor %s", (_, sizes, baseline, expected) => {
	expect(planFor({ ...USUAL, ...sizes }, baseline)).toMatchObject(expected);
});

test("planFor takes a reserve for a threshold from the cap's size on, or above the longest reply", () => {
	const planWith = (cap, reserveTokens) => planFor({ ...USUAL, cap, reserveTokens });
	expect(planWith(100_000, 99_999).window).toBe(130_000);
	expect(planWith(100_000, 100_000).window).toBe(100_000);
	expect(planWith(200_000, 128_000).threshold).toBe(72_000);
	expect(planWith(200_000, 128_001).threshold).toBe(183_616);
});

test("planFor never compacts later than pi, and otherwise allows the minimum growth between compactions", () => {
	const { below, chance, pick } = seeded(3);
	const seen = { atTheCap: 0, postponed: 0, byPi: 0 };
	for (let round = 0; round < 2000; round++) {
		const native = pick([32_000, 128_000, 200_000, 1_000_000]);
		const reserveTokens = pick([0, 16_384, below(native)]);
		const sizes = { native, cap: 1000 + below(native - 1000), reserveTokens, keepRecentTokens: below(60_000) };
		const fixed = below(sizes.cap);
		let [tokens, baseline] = [fixed, 0];
		for (let step = 0; step < 100; step++) {
			tokens += below(8000);
			const { window, threshold, minimumGrowth, isPostponed } = planFor(sizes, baseline);
			if (tokens <= threshold) continue;
			const byPi = threshold === native - reserveTokens;
			const rules = {
				isNoLaterThanPi: threshold <= native - reserveTokens,
				windowIsBetweenCapAndNative: window >= sizes.cap && window <= native,
				minimumGrowthIsLargeEnough: minimumGrowth >= Math.min(20_000, Math.floor(sizes.cap / 4)),
				hasGrownEnough: byPi || tokens - baseline > minimumGrowth,
				passesWindowOnlyIfPostponed: isPostponed || threshold <= window,
			};
			const broken = Object.keys(rules).filter((name) => !rules[name]);
			if (broken.length) expect({ broken, sizes, baseline, tokens, window, threshold, minimumGrowth }).toBeUndefined();
			seen[byPi ? "byPi" : isPostponed ? "postponed" : "atTheCap"]++;
			// A compaction fails, or leaves the fixed part and some of the rest.
			if (!chance(25)) tokens = fixed + below(tokens - fixed);
			baseline = tokens;
		}
	}
	expect(Math.min(...Object.values(seen))).toBeGreaterThan(500);
});
