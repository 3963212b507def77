// replayCost's arithmetic, on branches small enough to price by hand. tests/e2e/cap-cost.test.ts has real bills.
import { expect, test } from "bun:test";
import { replayCost } from "../../context-cap.ts";
import { PRICES } from "../support/bills.ts";
import { reply, result, user } from "../support/messages.ts";

const SETTINGS = {
	native: 1e6,
	reserveTokens: 16_384,
	keepRecentTokens: 20_000,
	cost: PRICES,
	checksInRun: true,
	cachesSummaries: false,
};

/** A prompt of that many tokens, and a reply with that usage. */
function exchange(tokens, usage) {
	const full = { input: 0, output: 0, cacheRead: 0, cacheWrite: 0, cost: { total: 1 }, ...usage };
	return [user("word".repeat(tokens)), reply("p/a", { usage: full })].map((message) => ({ type: "message", message }));
}

test.each([
	["plain input and output", [{ input: 100_000, output: 1000 }], 0.525],
	["a write to the cache", [{ cacheWrite: 100_000 }], 0.625],
	["a write for an hour", [{ cacheWrite: 100_000, cacheWrite1h: 100_000 }], 1],
	["a cache hit", [{ input: 100_000 }, { cacheRead: 100_000, input: 100_000 }], 1.05],
	["a cache miss", [{ input: 100_000 }, { input: 200_000 }], 1.5],
	["a partial cache hit", [{ input: 100_000 }, { cacheRead: 50_000, input: 150_000 }], 1.275],
	["a price tier", [{ input: 100_000 }, { input: 200_000 }, { input: 300_000 }], 4.5],
])("replayCost prices %s", (_, usages, dollars) => {
	const cost = { ...PRICES, tiers: [{ ...PRICES, input: 10, inputTokensAbove: 200_000 }] };
	const branch = usages.flatMap((usage) => exchange(100_000, usage));
	const { paid, bills } = replayCost(branch, { ...SETTINGS, cost }, [1e6]);
	expect(bills[0].dollars).toBeCloseTo(dollars, 4);
	expect(paid.dollars).toBe(usages.length);
});

test.each([{}, { cacheWrite1h: 100_000 }])("replayCost bills a write as input where writes have no price", (more) => {
	const branch = exchange(100_000, { cacheWrite: 100_000, ...more });
	const { bills } = replayCost(branch, { ...SETTINGS, cost: { ...PRICES, cacheWrite: 0 } }, [1e6]);
	expect(bills[0].dollars).toBeCloseTo(0.5, 4);
});

/** Prompts of 10k, with the sizes that the provider reported for them, in thousands. */
const reporting = (...sizes) => sizes.flatMap((size) => exchange(10_000, { input: 1000 * size }));
const rising = (from, to) => Array.from({ length: (to - from) / 10 + 1 }, (_, n) => from + 10 * n);
const sentUnder = (cap, branch) => replayCost(branch, SETTINGS, [cap]).bills[0].inputTokens;

test("replayCost shrinks a conversation in proportion when its recorded size falls, and leaves earlier requests unchanged", () => {
	const [before, withFall] = [reporting(...rising(10, 180)), reporting(...rising(10, 180), 45)];
	const lastRequest = (cap) => sentUnder(cap, before) - sentUnder(cap, reporting(...rising(10, 170)));
	for (const cap of [100_000, 1e6]) {
		expect(sentUnder(cap, withFall) - sentUnder(cap, before)).toBeCloseTo(lastRequest(cap) / 4, -2);
	}
});

test("replayCost lowers a raised threshold when the recorded size falls", () => {
	const branch = [...exchange(300_000, { input: 300_000 }), ...reporting(...rising(10, 120))];
	expect(replayCost(branch, { ...SETTINGS, keepRecentTokens: 30_000 }, [100_000]).bills[0].compactions).toBe(1);
});

test("replayCost sizes what a compaction keeps as the provider did, and assumes a summary of 2,700", () => {
	// The two prompts that are kept weighed 15k each, and the three before them 10k.
	const sizes = [10, 20, 30, 45, 60];
	const branch = [...reporting(...sizes), ...exchange(30_000, { input: 90_000 })];
	const cost = { input: 0, cacheRead: 0, cacheWrite: 0, output: 1e6 };
	const [{ inputTokens, dollars: outputTokens }] = replayCost(branch, { ...SETTINGS, cost }, [100_000]).bills;
	const summaryRequest = 30_000 * 85 / 75 + 2700;
	const afterwards = inputTokens - 1000 * sizes.reduce((a, b) => a + b) - summaryRequest;
	expect(outputTokens).toBe(2700);
	expect(afterwards / 1000).toBeCloseTo(2.7 + 30 + 30, 0);
});

test("replayCost bills a summary the mean output that pi recorded, which does not stay in the conversation", () => {
	const summary = (usage) => ({ type: "compaction", summary: "word", timestamp: new Date().toISOString(), usage });
	const cost = { input: 0, cacheRead: 0, cacheWrite: 0, output: 1e6 };
	const billWith = (...usages) =>
		replayCost([...reporting(...rising(10, 100)), ...usages.map(summary)], { ...SETTINGS, cost }, [100_000]).bills[0];
	const recorded = billWith({ output: 6000 }, undefined, { output: 10_000 }, { output: 0 });
	expect(recorded).toEqual({ ...billWith(undefined), dollars: 8000, compactions: 1 });
});

test.each([
	["a summary's recorded cost", { usage: { input: 9000, cacheRead: 0, cacheWrite: 0, cost: { total: 1 } } }, 3, 39_000],
	["no guessed cost for an extension's summary", { fromHook: true }, 2, 30_000],
	["no guessed cost for an older pi's summary", {}, 2, 30_000],
])("replayCost's paid includes %s, whatever keepRecentTokens is now", (_, more, dollars, inputTokens) => {
	const compaction = { type: "compaction", summary: "Earlier work", timestamp: new Date().toISOString(), ...more };
	const { paid } = replayCost(
		[...reporting(10), compaction, ...reporting(20)],
		{ ...SETTINGS, keepRecentTokens: 9e4 },
		[],
	);
	expect(paid).toEqual({ dollars, inputTokens, compactions: 1 });
});

test("replayCost reads nothing from the cache in the request after a summary", () => {
	const exchangeAt = (size) => exchange(10_000, { cacheRead: 1000 * size - 10_000, input: 10_000 });
	const cost = { input: 0, output: 0, cacheRead: 1e6, cacheWrite: 0 };
	const billUpTo = (size) =>
		replayCost(rising(10, size).flatMap(exchangeAt), { ...SETTINGS, cost }, [100_000]).bills[0];
	// With a price only for cache reads, the bill is their count. pi compacts ahead of the request of 90k.
	expect(billUpTo(80)).toMatchObject({ compactions: 0, dollars: 280_000 });
	expect(billUpTo(90).compactions).toBe(1);
	expect(billUpTo(90).dollars).toBeCloseTo(280_000, -2);
});

test("replayCost gives an empty branch an empty bill", () => {
	const nothing = { dollars: 0, inputTokens: 0, compactions: 0 };
	expect(replayCost([], SETTINGS, [200_000])).toEqual({ paid: nothing, bills: [nothing] });
});

test("replayCost reads each message a bounded number of times, even where no compaction can help", () => {
	let reads = 0;
	const branch = Array.from({ length: 2000 }, (_, n) => exchange(1, { input: 250_000 + 50 * n })).flat();
	const counted = branch.map(({ type, message: { content, ...rest } }) => ({
		type,
		message: Object.defineProperty(rest, "content", { get: () => (reads++, content) }),
	}));
	expect(replayCost(counted, SETTINGS, [200_000]).bills[0].compactions).toBe(0);
	expect(reads / branch.length).toBeWithin(1, 30);
});

// The conversation has 60k, and pi could summarise 15k: enough for a compaction, but less than the minimum growth. So
// only the margin can make pi compact before the prompt.
test.each([
	["half the reserve", 100_000, 31_808],
	["a fifth of the prompt, if that is more", 132_000, 60_000],
])("replayCost compacts before a prompt that would leave a margin of less than %s", (_, cap, largestPrompt) => {
	const history = [...exchange(15_000, { input: 15_000 }), ...exchange(45_000, { input: 60_000 })];
	function compactsFirst(tokens) {
		const branch = [...history, ...exchange(tokens, { input: 60_000 + tokens })];
		// With a price for nothing but input above 70k, the bill shows the size of the last request.
		const free = { input: 0, output: 0, cacheRead: 0, cacheWrite: 0 };
		const cost = { ...free, tiers: [{ ...free, input: 1e6, inputTokensAbove: 70_000 }] };
		return replayCost(branch, { ...SETTINGS, cost }, [cap]).bills[0].dollars < 60_000 + tokens;
	}
	expect(compactsFirst(largestPrompt - 100)).toBe(false);
	expect(compactsFirst(largestPrompt + 100)).toBe(true);
});

test.each([[true, 2], [false, 1]])(
	"with checksInRun %p, replayCost compacts a tool loop %d times",
	(checksInRun, count) => {
		// After the first prompt, 10k tool results take the place of the prompts.
		const asResult = (entry) => ({ ...entry, message: result(entry.message.content[0].text) });
		const loop = reporting(...rising(10, 190)).map((entry, n) => n > 0 && n % 2 === 0 ? asResult(entry) : entry);
		expect(replayCost(loop, { ...SETTINGS, checksInRun }, [100_000]).bills[0].compactions).toBe(count);
	},
);

test.each([[true, 0], [false, 1]])(
	"with cachesSummaries %p, replayCost bills %d summary request as plain input",
	(cachesSummaries, count) => {
		const branch = rising(10, 100).flatMap((size) =>
			exchange(10_000, { cacheRead: 1000 * size - 10_000, cacheWrite: 10_000 })
		);
		const billAt = (input) => {
			const cost = { input, output: 0, cacheRead: 0, cacheWrite: 1 };
			return replayCost(branch, { ...SETTINGS, cost, cachesSummaries }, [100_000]).bills[0];
		};
		expect(billAt(1).compactions).toBe(1);
		// The request holds the first 60k, and an earlier summary's 2,700.
		expect(billAt(2).dollars - billAt(1).dollars).toBeCloseTo(count * 0.0627, 3);
	},
);
