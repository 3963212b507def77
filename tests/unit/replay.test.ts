// The replay's arithmetic, on branches small enough to price by hand. tests/e2e/cap-cost.test.ts has real bills.
import { expect, test } from "bun:test";
import { replayCost } from "../../context-cap.ts";
import { PRICES } from "../support/bills.ts";
import { reply, user } from "../support/messages.ts";

const TERMS = { native: 1e6, reserveTokens: 16_384, keepRecentTokens: 20_000, cost: PRICES };

/** A prompt of that many tokens, and a reply with that usage. */
function exchange(tokens, usage) {
	const full = { input: 0, output: 0, cacheRead: 0, cacheWrite: 0, cost: { total: 1 }, ...usage };
	return [user("word".repeat(tokens)), reply("p/a", { usage: full })].map((message) => ({ type: "message", message }));
}

test.each([
	["plain input and output", [{ input: 100_000, output: 1000 }], 0.525],
	["a write to the cache", [{ cacheWrite: 100_000 }], 0.625],
	["a write for an hour", [{ cacheWrite: 100_000, cacheWrite1h: 100_000 }], 1],
	["a hit", [{ input: 100_000 }, { cacheRead: 100_000, input: 100_000 }], 1.05],
	["a miss", [{ input: 100_000 }, { input: 200_000 }], 1.5],
	["half a hit", [{ input: 100_000 }, { cacheRead: 50_000, input: 150_000 }], 1.275],
	["a price tier", [{ input: 100_000 }, { input: 200_000 }, { input: 300_000 }], 4.5],
])("replayCost prices %s", (_, usages, dollars) => {
	const cost = { ...PRICES, tiers: [{ ...PRICES, input: 10, inputTokensAbove: 200_000 }] };
	const branch = usages.flatMap((usage) => exchange(100_000, usage));
	const { paid, bills } = replayCost(branch, { ...TERMS, cost }, [1e6]);
	expect(bills[0].dollars).toBeCloseTo(dollars, 4);
	expect(paid.dollars).toBe(usages.length);
});

test("replayCost gives an empty branch an empty bill", () => {
	const nothing = { dollars: 0, inputTokens: 0, compactions: 0 };
	expect(replayCost([], TERMS, [200_000])).toEqual({ paid: nothing, bills: [nothing] });
});

test("replayCost reads each message a bounded number of times, even where no compaction can help", () => {
	let reads = 0;
	const branch = Array.from({ length: 2000 }, (_, n) => exchange(1, { input: 250_000 + 50 * n })).flat();
	const counted = branch.map(({ type, message: { content, ...rest } }) => ({
		type,
		message: Object.defineProperty(rest, "content", { get: () => (reads++, content) }),
	}));
	expect(replayCost(counted, TERMS, [200_000]).bills[0].compactions).toBe(0);
	expect(reads / branch.length).toBeWithin(1, 30);
});
