// Reading a size, and finding the size that applies to a model.
import { expect, test } from "bun:test";
import { parseSize, ruleFor, windowFor } from "../../context-cap.ts";
import { parseCap } from "../support/rules.ts";

function model(key, contextWindow = 1_000_000, tiers = []) {
	const [provider, ...id] = key.split("/");
	return { provider, id: id.join("/"), contextWindow, cost: { tiers: tiers.map((n) => ({ inputTokensAbove: n })) } };
}
const configOf = (...layers) => layers.reduce((base, json) => parseCap(JSON.stringify(json), "file", base), undefined);
const sizeOf = (subject, ...layers) => ruleFor(subject, configOf({}, ...layers)).size;
const OPUS = model("anthropic/claude-opus-4-6");

test.each([
	[150000, 150_000],
	["150000", 150_000],
	["150,000", 150_000],
	["150 000", 150_000],
	["150K", 150_000],
	[" 150 k ", 150_000],
	["0.3m", 300_000],
	["1.1M", 1_100_000],
	["12.5%", "12.5%"],
	["OFF", "off"],
	["price-tier", "price-tier"],
])("parseSize reads %p, and accepts its own result again", (written, size) => {
	expect(parseSize(written)).toBe(size);
	expect(parseSize(size)).toBe(size);
});

test.each([200, 999, 0, -1, "0%", "150%", "0.5k", "1,5m", "150.000", "1e5", "", "k", true, null, [[2000]], 1e30])(
	"parseSize refuses %p",
	(written) => expect(() => parseSize(written, "cap")).toThrow(/^cap is .*; expected .*"200k"/),
);

test("parseSize suggests the thousands that were meant", () => {
	expect(() => parseSize(150)).toThrow('Did you mean "150k"?');
});

test("windowFor lowers a window and never raises it", () => {
	expect([150_000, 2_000_000, "25%", "off"].map((size) => windowFor(size, OPUS))).toEqual([150_000, 1e6, 250_000, 1e6]);
});

test("windowFor takes the first price tier, if there is one", () => {
	const windows = [[500_000, 272_000], [], [2e6]].map((tiers) => windowFor("price-tier", model("a/b", 1e6, tiers)));
	expect(windows).toEqual([272_000, 1e6, 1e6]);
});

test("ruleFor caps large Claude models by default", () => {
	const models = [
		OPUS,
		model("bedrock/us.Anthropic.x"),
		model("anthropic/claude-haiku", 200_000),
		model("anthropic/gpt"),
	];
	expect(models.map((subject) => sizeOf(subject))).toEqual([200_000, 200_000, "off", "off"]);
});

test.each([
	[["*"], true],
	[[], false],
	[["OPUS"], true],
	[["claude-*-4-6"], true],
	[["opus-*"], false],
	[["anthropic/*"], true],
])("ruleFor with matchPatterns %j matches: %p", (matchPatterns, matches) => {
	expect(sizeOf(OPUS, { matchPatterns })).toBe(matches ? 200_000 : "off");
});

test("ruleFor lets models beat cap, appliesOver and matchPatterns", () => {
	expect(sizeOf(OPUS, { cap: "90k", appliesOver: "2m", matchPatterns: [], models: { [OPUS.id]: "500k" } })).toBe(
		500_000,
	);
});

test("ruleFor takes the most specific key, in whatever order they are written", () => {
	const keys = [
		"anthropic/claude-opus-4-6",
		"Claude-Opus-4-6",
		"anthropic/claude-opus-*",
		"claude-opus-*",
		"*opus*",
		"*",
	];
	for (let best = 0; best < keys.length; best++) {
		const entries = keys.map((key, rank) => [key, 1000 + rank]).slice(best);
		for (const order of [entries, entries.toReversed()]) {
			expect(sizeOf(OPUS, { models: Object.fromEntries(order) })).toBe(1000 + best);
		}
	}
});

test("ruleFor gives a tie between globs to the one that names the provider", () => {
	expect(sizeOf(OPUS, { models: { "anthropic/*": 1000, "claude-opu*": 2000 } })).toBe(1000);
});

test("ruleFor gives a tie to the later file", () => {
	expect(sizeOf(OPUS, { models: { "*opus*": 1000 } }, { models: { "clau*": 2000 } })).toBe(2000);
});

test("ruleFor matches an id that holds a slash", () => {
	expect(sizeOf(model("openrouter/google/gemini"), { models: { "google/gemini": "500k" } })).toBe(500_000);
});

test("__proto__ and constructor are ordinary model ids", () => {
	const config = parseCap('{ "models": { "__proto__": "90k", "_note": "a remark" } }');
	expect(["__proto__", "constructor"].map((id) => ruleFor(model(`p/${id}`), config).size)).toEqual([90_000, "off"]);
	expect(sizeOf(model("p/constructor"), { models: { constructor: "80k" } })).toBe(80_000);
});
