// statusOf: whether pi compacts a conversation now. Unless a test says otherwise, the cap is 100k on a 1M model, so the
// threshold is 83,616 and the minimum growth 20,000. pi keeps the newest 20,000 tokens.
import { expect, mock, test } from "bun:test";
import { statusOf } from "../../context-cap.ts";
import { custom, reply, result, user } from "../support/messages.ts";

const SETTINGS = { native: 1e6, cap: 100_000, reserveTokens: 16_384, keepRecentTokens: 20_000, enabled: true };
const THRESHOLD = 83_616;
const COMPACTED_AT = 1000;

const words = (tokens) => "word".repeat(tokens);
const prompt = (tokens) => user(words(tokens));
const summary = { role: "compactionSummary", summary: "", timestamp: COMPACTED_AT };

/** A reply of no size, to a request that the provider counted as `input` tokens. */
function counted(input, timestamp = COMPACTED_AT + 1, more = {}) {
	const usage = { input, output: 0, cacheRead: 0, cacheWrite: 0, ...more.usage };
	return reply("p/a", { content: [], timestamp, ...more, usage });
}

/** A conversation of `tokens` by the provider's count, of which a compaction would summarise `old`. */
const conversation = (tokens, old = 40_000) => [prompt(old), prompt(20_000), counted(tokens, COMPACTED_AT + 9)];

function status(messages, { incoming = 0, failure, branch = [], ...settings } = {}) {
	return statusOf({ ...SETTINGS, ...settings }, messages, incoming, failure, () => branch);
}

/** Declares a test that a compaction is due for `make(least)`, and not for one token less. */
function testDueFrom(title, least, make) {
	test(`statusOf ${title}`, () => {
		expect(make(least - 1).isDue).toBe(false);
		expect(make(least).isDue).toBe(true);
	});
}

// ---- The threshold and the conversation's size

testDueFrom("compacts above the threshold", THRESHOLD + 1, (tokens) => status(conversation(tokens)));
testDueFrom("counts the incoming prompt", 13_617, (incoming) => status(conversation(70_000), { incoming }));
testDueFrom("counts what came after the last reply", 3617, (n) => status([...conversation(80_000), result(words(n))]));
testDueFrom("estimates a conversation with no count", 43_617, (tokens) => status([prompt(40_000), prompt(tokens)]));

test("statusOf leaves a model to pi unless its cap is below the native window", () => {
	expect(status(conversation(999_000), { cap: 999_999 }).isDue).toBe(true);
	expect(status(conversation(999_000), { cap: 1e6 }).isDue).toBe(false);
	expect(status(conversation(999_000), { cap: 0, native: 0 }).isDue).toBe(false);
});

test.each([
	["the cache and the output", counted(1, 2000, { usage: { cacheRead: 20, cacheWrite: 300, output: 4000 } }), 4321],
	["a reply that was read from the cache alone", counted(0, 2000, { usage: { cacheRead: 20 } }), 20],
	["no failed reply's usage", counted(9, 2000, { stopReason: "error" }), 500],
	["no aborted reply's usage", counted(9, 2000, { stopReason: "aborted" }), 500],
	["no usage of 0", counted(0, 2000), 500],
	["a digit as half a token more", user("1234".repeat(100)), 500 + 100 + 200],
	["a third of a token for each further byte", user("天地玄黄".repeat(75)), 500 + 75 + 200],
	["the output of !", { role: "bashExecution", command: "", output: words(100) }, 600],
	["no output of !!", { role: "bashExecution", command: "", output: words(100), excludeFromContext: true }, 500],
])("statusOf counts %s", (_, message, tokens) => {
	expect(status([counted(500), message]).tokens).toBe(tokens);
});

test("statusOf takes no count from before the last compaction, behind a system message too", () => {
	const sizeWith = (timestamp) => status([{ role: "system", content: "" }, summary, counted(500, timestamp)]).tokens;
	expect(sizeWith(COMPACTED_AT)).toBe(0);
	expect(sizeWith(COMPACTED_AT + 1)).toBe(500);
});

// ---- Whether a compaction is worth making

testDueFrom("wants half the minimum growth to summarise", 10_000, (old) => status(conversation(90_000, old)));

test("statusOf counts neither the last summary nor a system message as something to summarise", () => {
	const start = [{ role: "system", content: words(30_000) }, { ...summary, summary: words(30_000) }];
	expect(status([...start, counted(30_000), ...conversation(90_000, 9999)]).isDue).toBe(false);
});

testDueFrom(
	"compacts for less than the minimum growth once the conversation alone is over the threshold",
	THRESHOLD + 1,
	(tokens) => status(conversation(tokens, 15_000), { incoming: 100 }),
);
testDueFrom(
	"lets a prompt bring a compaction forward that removes the minimum growth",
	20_000,
	(old) => status(conversation(80_000, old), { incoming: 5000 }),
);
testDueFrom(
	"lets a prompt bring a compaction forward once the conversation has had the minimum growth",
	80_000,
	(tokens) => status([summary, counted(60_000), ...conversation(tokens)], { incoming: 5000 }),
);
testDueFrom(
	"compacts for a prompt that would leave less than half the reserve",
	11_809,
	(incoming) => status(conversation(80_000, 15_000), { incoming }),
);
testDueFrom(
	"compacts for a prompt that would leave less than a fifth of its size",
	50_001,
	(incoming) => status(conversation(40_000, 15_000), { incoming }),
);

// ---- The baseline

test("statusOf has no baseline before a compaction, or until the provider has counted a request after it", () => {
	expect(status(conversation(80_000)).baseline.tokens).toBe(0);
	expect(status([summary, counted(80_000, COMPACTED_AT - 1), prompt(100)]).baseline.tokens).toBe(0);
});

test("statusOf postpones only if a compaction left less than the minimum growth below the threshold", () => {
	expect(status([summary, counted(63_616)])).toMatchObject({ threshold: THRESHOLD, isPostponed: false });
	expect(status([summary, counted(63_617)])).toMatchObject({ threshold: THRESHOLD + 1, isPostponed: true });
});

testDueFrom(
	"waits for the minimum growth after a compaction that left no room",
	110_001,
	(tokens) => status([summary, counted(90_000), ...conversation(tokens)]),
);

test("statusOf takes only the new prompts off the first request after a compaction", () => {
	const kept = [prompt(7000), counted(150_000, COMPACTED_AT - 1), result(words(500))];
	const messages = [summary, ...kept, prompt(3000), custom(words(2000)), counted(80_000), prompt(100)];
	expect(status(messages).baseline).toMatchObject({ tokens: 75_000, outcome: "succeeded" });
});

test("statusOf keeps a prompt in the baseline only if it alone exceeds the threshold", () => {
	const baselineWith = (tokens) => status([summary, prompt(tokens), counted(100_000)]).baseline;
	expect(baselineWith(THRESHOLD)).toMatchObject({ tokens: 16_384, includesPrompt: false });
	expect(baselineWith(THRESHOLD + 1)).toMatchObject({ tokens: 100_000, includesPrompt: true });
});

test("statusOf lowers the baseline to the smallest request since", () => {
	expect(status([summary, counted(90_000), counted(70_000), counted(95_000)]).baseline.tokens).toBe(70_000);
});

for (const outcome of ["failed", "cancelled"]) {
	const failure = { tokens: 90_000, time: COMPACTED_AT, outcome };

	testDueFrom(
		`waits for the minimum growth after a ${outcome} compaction`,
		110_001,
		(tokens) => status(conversation(tokens), { failure }),
	);

	test(`statusOf forgets a ${outcome} compaction once a later one has succeeded`, () => {
		const baselineWith = (time) => status([summary, prompt(100)], { failure: { ...failure, time } }).baseline;
		expect(baselineWith(COMPACTED_AT)).toMatchObject({ tokens: 90_000, outcome });
		expect(baselineWith(COMPACTED_AT - 1)).toMatchObject({ tokens: 0, outcome: "succeeded" });
	});

	test(`statusOf lowers a ${outcome} compaction's baseline only to a later request`, () => {
		const baselineWith = (time) => status([counted(50_000, time)], { failure }).baseline.tokens;
		expect(baselineWith(failure.time)).toBe(90_000);
		expect(baselineWith(failure.time + 1)).toBe(50_000);
	});
}

test.each([
	["its compaction left no room", [counted(90_000)], {}, true],
	["pi wrote the summary", [counted(90_000)], { branch: [{ type: "compaction", fromHook: false }] }, false],
	["its compaction left room", [counted(50_000)], {}, false],
	["a paste followed", [prompt(90_000), counted(95_000)], {}, false],
	["a later compaction failed", [], { failure: { tokens: 90_000, time: 2000, outcome: "failed" } }, false],
])("statusOf says whether to blame an extension if %s", (_, later, options, isBlamed) => {
	const branch = [{ type: "compaction", fromHook: true }];
	expect(Boolean(status([summary, ...later], { branch, ...options }).isPostponedByExtension)).toBe(isBlamed);
});

// ---- A pruned conversation

const entry = (id, message) => ({ type: "message", id, message });
const edit = (targetId, tokens) => ({
	type: "context_edit",
	targetId,
	replacement: tokens ? { content: [{ type: "text", text: words(tokens) }] } : null,
});

/** The status of 90,000 tokens. `arrange` makes the branch from a 10,000-token tool result, the rest, and the reply. */
function prunedStatus(arrange) {
	const messages = conversation(90_000);
	const [first, second, last] = messages.map((message, n) => entry(`m${n}`, message));
	return status(messages, { branch: arrange(entry("result", result(words(10_000))), [first, second], last) });
}

testDueFrom(
	"takes off what an edit has removed since the provider counted",
	3617,
	(left) => prunedStatus((target, rest, last) => [target, ...rest, last, edit("result", left)]),
);

test.each([
	["a removed message", (target, rest, last) => [target, ...rest, last, edit("result")], 80_000],
	["no edit that the provider has counted", (target, rest, last) => [target, ...rest, edit("result"), last], 90_000],
	[
		"only the newer part of a second edit",
		(target, rest, last) => [target, ...rest, edit("result", 4000), last, edit("result", 1000)],
		87_000,
	],
	["no edit of a later message", (target, rest, last) => [...rest, last, target, edit("result")], 90_000],
	[
		"no edit of a compacted message",
		(target, rest, last) => [target, ...rest, { type: "compaction", firstKeptEntryId: "m0" }, last, edit("result")],
		90_000,
	],
])("statusOf takes off %s", (_, arrange, tokens) => {
	expect(prunedStatus(arrange).tokens).toBe(tokens);
});

// ---- The slow steps

test.each([[THRESHOLD, false], [THRESHOLD + 1, true]])(
	"at %d tokens, whether statusOf reads the branch and the old messages is %p",
	(tokens, isRead) => {
		const [old, ...rest] = conversation(tokens);
		const { content } = old;
		const [getBranch, getContent] = [mock(() => []), mock(() => content)];
		statusOf(SETTINGS, [Object.defineProperty(old, "content", { get: getContent }), ...rest], 0, undefined, getBranch);
		expect(getBranch.mock.calls.length > 0).toBe(isRead);
		expect(getContent.mock.calls.length > 0).toBe(isRead);
	},
);
