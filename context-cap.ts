/**
 * Context cap - gives a model a smaller working window, so that pi's own compaction fires there.
 *
 * For its own session only, it changes the count at which pi compacts and the window on the meter, and has a message
 * wait where an older pi would lose it to a compaction. Models and messages stay as they are, so no reply is cut short.
 * The cost it accepts: each compaction is a summary and a cold prompt cache. Where one cannot help, the conversation
 * grows past the cap instead.
 *
 * Usage: pi -e context-cap.ts [--context-cap SIZE], or copy it into ~/.pi/agent/extensions. MIT licence.
 *
 *   /context-cap          Show the cap, when pi will compact, and the rule responsible
 *   /context-cap SIZE     Cap this session; beats --context-cap, then PI_CONTEXT_CAP, then the files
 *   /context-cap reset    Drop this session's cap
 *   /context-cap cost     Estimate what this branch would have cost under other caps
 *
 * SIZE is 150000, "150k", "0.3m", "25%" of the native window, "price-tier" or "off". Config is context-cap.json in
 * ~/.pi/agent/extensions, then in a trusted project's .pi/extensions. The first three values here are the defaults:
 *
 *   {
 *     "cap": "200k",
 *     "appliesOver": "200k", // only models whose native window exceeds this
 *     "matchPatterns": ["anthropic", "claude"], // parts of the model id, or globs
 *     "models": { "openai/gpt-5*": "price-tier" } // by id, provider/id or glob; beats the three above
 *   }
 *
 * The sections, in order. It reads its config files, writes none, and opens no connection.
 *
 *   Rules, Text      Pure: which cap, a conversation's size, when to compact, the cost table, what the user is told
 *   Config, Shared   Reading the files
 *   pi's insides     What it lays over pi's session, and how that is undone. Start here to judge it
 *   The extension    One session's state, the hooks, and the command, which stores a size in the session
 */

import { Buffer } from "node:buffer";
import { readFileSync, statSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import * as host from "@mariozechner/pi-coding-agent";
import type * as Pi from "@earendil-works/pi-coding-agent";

const NAME = "context-cap";
const KEYS = ["cap", "appliesOver", "matchPatterns", "models"];
const SIZES = `a count from 1,000 up (200000, "200k", "0.3m"), a share up to 100% ("25%"), "price-tier" or "off"`;
const COMPLETIONS = ["100k", "150k", "200k", "25%", "50%", "price-tier", "off", "reset", "cost"];
const DEFAULTS = {
	cap: { value: 200_000 as Size, source: "default" },
	appliesOver: { value: 200_000, source: "default" },
	matchPatterns: { value: ["anthropic", "claude"], source: "default" },
	/** By lower-cased key, earlier files first. */
	models: new Map<string, { key: string; value: Size; source: string }>(),
	warnings: [] as string[],
};

type Config = typeof DEFAULTS;
type Message = Pi.ContextEvent["messages"][number];
type Reply = Extract<Message, { role: "assistant" }>;
type Usage = Reply["usage"];
type Model = NonNullable<Pi.ExtensionContext["model"]>;
type Size = number | `${number}%` | "price-tier" | "off";
type Rule = { size: Size; why: string };
/** What the user has asked for. `session` beats `launch`, and that beats the files. */
type Choices = { config: Config; launch?: Rule; session?: Rule };
type Settings = { enabled: boolean; reserveTokens: number; keepRecentTokens: number };
type Facts = { native: number; cap: number; reserveTokens: number; keepRecentTokens: number };
type Plan = { window: number; threshold: number; stretch: number; isPostponed: boolean };
/** The size from which a stretch is counted, known from `time` on: what a compaction left, or where one failed. */
type Floor = { tokens: number; time: number; isFailure: boolean };
type Limits = Facts & Settings & { model: Model; rule: Rule };
/** `incoming` is about to join the conversation's `tokens`. `isDue` asks for a compaction before it does. */
type Status = Limits & Plan & { floor: Floor; tokens: number; incoming: number; isDue: boolean };
/** The user is told of each kind once. */
type Warning = { kind: string; text: string };

// ---- Rules: which cap a model gets ----

/** Reads a size as people write it. `field` names it in the error. */
export function parseSize(value: unknown, field = "the size"): Size {
	return readSize(value, field, SIZES);
}

function readSize(value: unknown, field: string, wanted: string): Size {
	const text = typeof value === "string" || typeof value === "number" ? String(value).trim().toLowerCase() : "";
	if (text === "off" || text === "price-tier") return text;
	const [, digits, unit] = /^([1-9]\d{0,2}(?:[,_\s]\d{3})+|\d+(?:\.\d+)?|\.\d+)\s*([km%]?)$/.exec(text) ?? [];
	const amount = Number(digits?.replace(/[,_\s]/g, ""));
	if (unit === "%") return amount > 0 && amount <= 100 ? `${amount}%` : wrong(field, value, wanted);
	const tokens = Math.round(amount * (unit === "m" ? 1e6 : unit === "k" ? 1e3 : 1));
	if (tokens >= 1000 && Number.isSafeInteger(tokens)) return tokens;
	const lacksUnit = !unit && tokens > 0 && tokens < 1000;
	return wrong(field, value, lacksUnit ? `${wanted}. Did you mean "${amount}k"?` : wanted);
}

/** The window that `size` gives `model`. It is never above the native one. */
export function windowFor(size: Size, { contextWindow: native, cost }: Model): number {
	if (size === "off") return native;
	if (size === "price-tier") return Math.min(native, ...(cost?.tiers ?? []).map((tier) => tier.inputTokensAbove));
	return Math.min(native, typeof size === "number" ? size : Math.round(native * parseFloat(size) / 100));
}

function keyOf(model: Model): string {
	return `${model.provider}/${model.id}`;
}

function names(key: string, model: Model): boolean {
	return matchesGlob(key, model.id) || (key.includes("/") && matchesGlob(key, keyOf(model)));
}

/** Orders the keys that name `model`, the most specific last. An id can itself hold a slash. */
function bySpecificity(a: string, b: string, model: Model): number {
	const exactness = (key: string) => Number(!key.includes("*"));
	const letters = (key: string) => key.replaceAll("*", "").length;
	const provider = (key: string) => Number(key.includes("/") && matchesGlob(key, keyOf(model)));
	return exactness(a) - exactness(b) || letters(a) - letters(b) || provider(a) - provider(b);
}

/** The size that `config` has for `model`, and the words that tell the user why. */
export function ruleFor(model: Model, { cap, appliesOver, matchPatterns, models }: Config): Rule {
	const entries = [...models.values()].filter(({ key }) => names(key, model));
	const best = entries.sort((a, b) => bySpecificity(a.key, b.key, model)).at(-1);
	if (best) return { size: best.value, why: `models[${quote(best.key)}] = ${best.value} (${best.source})` };
	const pattern = matchPatterns.value.find((pattern) =>
		pattern.includes("*") ? names(pattern, model) : matchesGlob(`*${pattern}*`, model.id)
	);
	if (!pattern) return { size: "off", why: `nothing in matchPatterns fits this model (${matchPatterns.source})` };
	if (model.contextWindow <= appliesOver.value) {
		return { size: "off", why: `the window is not above appliesOver = ${appliesOver.value} (${appliesOver.source})` };
	}
	const why = `cap = ${cap.value} (${cap.source})\nas matchPatterns has ${quote(pattern)} (${matchPatterns.source})`;
	return { size: cap.value, why };
}

// ---- Rules: how large a conversation is ----

function promptOf(content: Extract<Message, { role: "user" }>["content"]): Message {
	return { role: "user", content, timestamp: 0 };
}

function messageOf(entry: Pi.SessionEntry): Message | undefined {
	if (entry.type === "custom_message") return promptOf(entry.content);
	if (entry.type === "message" && entry.message.role !== "system") return entry.message;
}

function textOf(message: Message): string {
	if (message.role === "bashExecution") return message.output;
	const content = "content" in message ? message.content ?? "" : "";
	return Array.isArray(content) ? content.map((part) => "text" in part ? part.text : "").join("") : content;
}

/**
 * pi's four characters a token fit prose and code. Digits take more, as in logs and CSV, and so do other scripts, about
 * in step with their length in UTF-8.
 */
function estimate(messages: Message[]): number {
	let tokens = 0;
	for (const message of messages) {
		if (message.role === "bashExecution" && message.excludeFromContext) continue;
		const text = textOf(message);
		const digits = text.length - text.replace(/\d+/g, "").length;
		const extraBytes = Buffer.byteLength(text) - text.length;
		tokens += host.estimateTokens(message as never) + Math.round(digits / 2 + extraBytes / 3);
	}
	return tokens;
}

/** The provider's count of the request that `message` answers, or 0. */
function requestSize(message?: Message): number {
	return message?.role === "assistant" && message.usage ? inputOf(message.usage) : 0;
}

function inputOf({ input, cacheRead, cacheWrite }: Usage): number {
	return input + cacheRead + cacheWrite;
}

/** When the conversation was last compacted, or 0. */
function compactionTime(messages: Message[]): number {
	const opening = messages.find(({ role }) => role !== "system");
	return opening?.role === "compactionSummary" ? opening.timestamp : 0;
}

/** Whether `message` is a whole reply from after `time`, with the provider's count. */
function reportsSize(message: Message, time: number): message is Reply {
	if (message.role !== "assistant" || message.stopReason === "error" || message.stopReason === "aborted") return false;
	return message.timestamp > time && requestSize(message) > 0;
}

function lastReport(messages: Message[]): Reply | undefined {
	const time = compactionTime(messages);
	return messages.findLast((message) => reportsSize(message, time));
}

/** The size that was last reported, and an estimate of what came later. */
function measure(messages: Message[]): number {
	const report = lastReport(messages);
	if (!report) return estimate(messages);
	const later = messages.slice(messages.lastIndexOf(report) + 1);
	return host.calculateContextTokens(report.usage) + estimate(later);
}

/** The size of `entries` once the context edits on `branch` are applied. */
function editedSize(entries: Pi.SessionEntry[], branch: Pi.SessionEntry[]): number {
	const edits = new Map(branch.filter((entry) => entry.type === "context_edit").map((edit) => [edit.targetId, edit]));
	return estimate(entries.flatMap((entry) => {
		const message = messageOf(entry);
		const replacement = edits.get(entry.id)?.replacement;
		return !message || replacement === null ? [] : { ...message, ...replacement } as Message;
	}));
}

/** What context edits have taken out of the conversation since its size was last reported. */
function prunedTokens(messages: Message[], branch: Pi.SessionEntry[]): number {
	const report = lastReport(messages);
	if (!report) return 0;
	const isReport = (message?: Message) => message?.role === "assistant" && message.timestamp === report.timestamp;
	const reportedAt = branch.findLastIndex((entry) => isReport(messageOf(entry)));
	if (!branch.slice(reportedAt).some(({ type }) => type === "context_edit")) return 0;
	const firstKept = branch.findLast((entry) => entry.type === "compaction")?.firstKeptEntryId;
	const keptAt = firstKept ? branch.findIndex(({ id }) => id === firstKept) : 0;
	const counted = branch.slice(keptAt, reportedAt + 1);
	return editedSize(counted, counted) - editedSize(counted, branch);
}

// ---- Rules: when to compact ----

const USUAL_RESERVE = 16_384;
const LONGEST_REPLY = 128_000;
/** The least that a conversation grows between two compactions. A small cap has a quarter of itself instead. */
const STRETCH = 20_000;

/** The window for the meter, and the count at which to compact: a stretch above `floor`, unless pi's is earlier. */
export function planFor({ native, cap, reserveTokens, keepRecentTokens }: Facts, floor = 0): Plan {
	// A reserve this large is no room for a reply: the user has set a threshold of their own with it.
	const isThreshold = reserveTokens >= cap || reserveTokens > LONGEST_REPLY;
	const reserve = isThreshold ? Math.min(reserveTokens, USUAL_RESERVE) : reserveTokens;
	const smallestCap = Math.floor((reserve + keepRecentTokens * 1.5) / 1000 + 1) * 1000;
	const window = Math.min(native, Math.max(cap, smallestCap));
	const stretch = Math.min(STRETCH, Math.round(window / 4));
	const threshold = Math.min(native - reserveTokens, Math.max(window - reserve, floor + stretch));
	return { window, threshold, stretch, isPostponed: threshold > window - reserve };
}

function isCapped({ window, native }: Pick<Status, "window" | "native">): boolean {
	return native > 0 && window < native;
}

/** The messages that pi would summarise. */
function summarisable(messages: Message[], keepRecentTokens: number): Message[] {
	const conversation = messages.filter(({ role }) => role !== "system" && role !== "compactionSummary");
	const entries = conversation.map((message) => ({ type: "message", message }) as never);
	const { firstKeptEntryIndex } = host.findCutPoint(entries, 0, entries.length, keepRecentTokens);
	return conversation.slice(0, firstKeptEntryIndex);
}

/** Under half a stretch is not worth a summary and a cold cache. */
function isWorthSummarising(old: Message[], stretch: number): boolean {
	return estimate(old) >= stretch / 2;
}

/**
 * What a compaction left, of the first `request` after it. A new `prompt` in that request is growth, unless it is over
 * the `line` by itself: then another compaction could not help.
 */
function leftIn(request: number, prompt: number, line: number): number {
	return prompt > line ? request : request - prompt;
}

function leftByCompaction(messages: Message[], line: number): Floor {
	const time = compactionTime(messages);
	const first = time ? messages.findIndex((message) => reportsSize(message, time)) : -1;
	if (first < 0) return { tokens: 0, time, isFailure: false };
	const previous = messages.findLastIndex(({ role }, index) => role === "assistant" && index < first);
	const prompt = estimate(messages.slice(previous + 1, first).filter(({ role }) => role === "user"));
	return { tokens: leftIn(requestSize(messages[first]), prompt, line), time, isFailure: false };
}

/** The floor that pi's last try at compacting set. It falls whenever the provider reports less. */
function floorOf(messages: Message[], line: number, failure?: Floor): Floor {
	const left = leftByCompaction(messages, line);
	const floor = failure && failure.time >= left.time ? failure : left;
	if (!floor.tokens) return floor;
	const reported = messages.filter((message) => reportsSize(message, floor.time)).map(requestSize);
	return { ...floor, tokens: reported.reduce((a, b) => Math.min(a, b), floor.tokens) };
}

// ---- Rules: what a branch would have cost ----

const CACHE_LIFE_MS = 5 * 60_000;
/** The median of real summaries, which run from 900 to 4,000 tokens. */
const TYPICAL_SUMMARY = 2700;

type Prices = Model["cost"];
type Bill = { dollars: number; inputTokens: number; compactions: number };
type Terms = Omit<Facts, "cap"> & { cost: Prices };
/** One request: the messages that it adds and their estimate, any compaction just before it, and its reply. */
type Turn = { added: Message[]; tokens: number; compaction?: Pi.CompactionEntry; reply?: Reply };
/** A scale is the provider's count over our estimate. `fixed` is the size of system prompt and tools. */
type Work = { turns: Turn[]; scale: number; ownScales: Map<Message, number>; fixed: number; summary: number };
/** A replayed request, with the reply and the compaction that were recorded for it. One for a summary has neither. */
type Replayed = Pick<Turn, "reply" | "compaction"> & { size: number };

/** Each turn starts with the reply before it. The last has none of its own, and stands for pi's check after a run. */
function turnsOf(branch: Pi.SessionEntry[]): Turn[] {
	const turns: Turn[] = [{ added: [], tokens: 0 }];
	for (const entry of branch) {
		const turn = turns.at(-1)!;
		const message = messageOf(entry);
		if (entry.type === "compaction") turn.compaction = entry;
		if (message?.role === "assistant" && requestSize(message)) {
			turn.reply = message;
			turns.push({ added: [message], tokens: 0 });
		} else if (message) turn.added.push(message);
	}
	for (const turn of turns) turn.tokens = estimate(turn.added);
	return turns;
}

/** How much larger the provider found this request than the one before. */
function growthOf({ added, reply }: Turn): number {
	return requestSize(reply) - requestSize(added[0]);
}

function workOf(turns: Turn[]): Work {
	const measured = turns.slice(1).filter((turn) => turn.reply && !turn.compaction && growthOf(turn) >= 0);
	// Starting both sums at 5,000 keeps a few short messages from setting the scale.
	const growth = measured.reduce((sum, turn) => sum + growthOf(turn), 5000);
	const scale = growth / measured.reduce((sum, { tokens }) => sum + tokens, 5000);
	const ownScales = new Map<Message, number>();
	for (const turn of measured) {
		for (const message of turn.added) ownScales.set(message, growthOf(turn) / Math.max(1, turn.tokens));
	}
	const fixed = Math.max(0, requestSize(turns[0]!.reply) - turns[0]!.tokens * scale);
	const text = turns.findLast(({ compaction }) => compaction)?.compaction?.summary;
	return { turns, scale, ownScales, fixed, summary: text ? estimate([promptOf(text)]) * scale : TYPICAL_SUMMARY };
}

/** What the provider counted for `messages`, as far as its reports show. */
function weigh(messages: Message[], { scale, ownScales }: Work): number {
	return messages.reduce((sum, message) => sum + estimate([message]) * (ownScales.get(message) ?? scale), 0);
}

/** The size of a replayed conversation after `turn`, if it held `size` before. */
function sizeAfter(size: number, turn: Turn, { scale }: Work): number {
	// A recorded compaction hides the growth, and is not part of the replay.
	if (turn.compaction) return size + turn.tokens * scale;
	// A fall took its share of the whole conversation, of which a capped one holds only a part.
	if (growthOf(turn) < 0) return size * requestSize(turn.reply) / requestSize(turn.added[0]);
	return size + growthOf(turn);
}

/** The price of a request. What no cache serves is billed as in `like`: as plain input, or as a write to the cache. */
function price(prices: Prices, size: number, cached: number, like: Partial<Usage>): number {
	const tiers = (prices.tiers ?? []).filter((tier) => size > tier.inputTokensAbove);
	const rates = tiers.sort((a, b) => a.inputTokensAbove - b.inputTokensAbove).at(-1) ?? prices;
	const { input = 0, output = 0, cacheWrite = 0, cacheWrite1h = 0 } = like;
	let uncachedRate = rates.input;
	// A provider with no price for writes bills them as input. A write for an hour costs twice as much as input.
	if (cacheWrite > 0 && rates.cacheWrite > 0) {
		const writes = (cacheWrite - cacheWrite1h) * rates.cacheWrite + cacheWrite1h * 2 * rates.input;
		uncachedRate = (input * rates.input + writes) / (input + cacheWrite);
	}
	return ((size - cached) * uncachedRate + cached * rates.cacheRead + output * rates.output) / 1e6;
}

/** How much of the request that `last` answered had left the cache by `reply`. Infinity is all of it. */
function cacheLoss(last: Reply, reply: Reply, compactedAt: number, fixed: number): number {
	// A compaction hides whether the cache would have held, so the clock decides.
	if (last.timestamp <= compactedAt) return reply.timestamp - last.timestamp < CACHE_LIFE_MS ? 0 : Infinity;
	const lost = requestSize(last) - reply.usage.cacheRead;
	return lost > 0.9 * (requestSize(last) - fixed) ? Infinity : lost;
}

/** The size of the request that summarises `old`. */
function summarySize(old: Message[], { scale, summary }: Work): number {
	const transcript = host.serializeConversation(host.convertToLlm(old as never));
	return estimate([promptOf(transcript)]) * scale + summary;
}

/** The requests that the work takes if its conversation is compacted under `facts`. */
function replay(work: Work, facts: Facts): Replayed[] {
	const checksInRun = !piIsBefore("0.84.4");
	const { threshold: line, stretch } = planFor(facts);
	const requests: Replayed[] = [];
	const context: Message[] = [];
	let threshold = line;
	let size = 0;
	for (const turn of work.turns) {
		const prompts = turn.added.filter(({ role }) => role === "user");
		context.push(...turn.added.filter(({ role }) => role !== "user"));
		const isChecked = checksInRun || prompts.length > 0 || !turn.reply;
		const isOver = isChecked && size + turn.tokens > threshold;
		const old = isOver ? summarisable(context, facts.keepRecentTokens) : [];
		// Not looking again at every turn keeps the replay linear.
		if (isOver) threshold = Math.max(threshold, size + stretch / 2);
		size = sizeAfter(size, turn, work);
		// The floor falls with the size.
		threshold = Math.min(threshold, Math.max(line, size + stretch));
		if (isWorthSummarising(old, stretch)) {
			requests.push({ size: summarySize(old, work) });
			context.splice(0, old.length);
			const prompt = weigh(prompts, work);
			size = work.fixed + work.summary + weigh(context, work) + prompt;
			threshold = planFor(facts, leftIn(size, prompt, line)).threshold;
		}
		context.push(...prompts);
		if (turn.reply) requests.push({ size, reply: turn.reply, compaction: turn.compaction });
	}
	return requests;
}

/** What `requests` cost, with a cache that misses where the real one did, and after each summary. */
function billFor(requests: Replayed[], { fixed, summary }: Work, prices: Prices): Bill {
	const cacheHit = requests.findLast(({ reply }) => reply?.usage.cacheRead)?.reply;
	// An older pi has a summary request written to the cache, like any other.
	const summaryUsage = piIsBefore("0.82.0") ? { ...cacheHit?.usage, output: summary } : { output: summary };
	const bill = { dollars: 0, inputTokens: 0, compactions: 0 };
	const cache = new Map<string, { reply: Reply; size: number }>();
	let compactedAt = -1;
	for (const { size, reply, compaction } of requests) {
		bill.inputTokens += size;
		if (!reply) {
			bill.dollars += price(prices, size, 0, summaryUsage);
			bill.compactions++;
			cache.clear();
			continue;
		}
		if (compaction) compactedAt = Date.parse(compaction.timestamp);
		const last = cache.get(reply.model);
		const held = last ? last.size - cacheLoss(last.reply, reply, compactedAt, fixed) : 0;
		const cached = Math.min(size, Math.max(held, Math.min(fixed, reply.usage.cacheRead)));
		bill.dollars += price(prices, size, cached, reply.usage);
		if (cacheHit) cache.set(reply.model, { reply, size });
	}
	return bill;
}

/** The usage that pi recorded for the replies and summaries on `branch`. */
function usageOn(branch: Pi.SessionEntry[]): Usage[] {
	return branch.flatMap((entry) => {
		if (entry.type === "compaction") return entry.usage ?? [];
		return entry.type === "message" && entry.message.role === "assistant" ? entry.message.usage ?? [] : [];
	});
}

function paidOn(branch: Pi.SessionEntry[]): Bill {
	const usages = usageOn(branch);
	return {
		dollars: usages.reduce((sum, usage) => sum + usage.cost.total, 0),
		inputTokens: usages.reduce((sum, usage) => sum + inputOf(usage), 0),
		compactions: branch.filter(({ type }) => type === "compaction").length,
	};
}

/** What pi recorded for `branch`, and what its work would cost on this pi under each of `caps`. Takes linear time. */
export function replayCost(branch: Pi.SessionEntry[], terms: Terms, caps: number[]): { paid: Bill; bills: Bill[] } {
	const work = workOf(turnsOf(branch));
	const bills = caps.map((cap) => billFor(replay(work, { ...terms, cap }), work, terms.cost));
	return { paid: paidOn(branch), bills };
}

// ---- Text: the cost table ----

/** For a model with no prices: the ratios that providers commonly bill. A "dollar" is then an input token. */
const WEIGHTS = { input: 1e6, cacheRead: 0.1e6, cacheWrite: 1.25e6, output: 5e6 };
const COMPARED_CAPS = [100_000, 150_000, 200_000, 400_000];

function count(tokens: number): string {
	return String(Math.round(tokens)).replace(/\B(?=(\d{3})+$)/g, ",");
}

function describeCost(status: Status, branch: Pi.SessionEntry[]): string {
	const { model, native, window } = status;
	const tier = windowFor("price-tier", model);
	const caps = [...new Set([...COMPARED_CAPS, window, tier, native])].filter((cap) => cap <= native);
	const isPriced = model.cost.input > 0 || model.cost.output > 0;
	const prices = isPriced ? model.cost : WEIGHTS;
	const { paid, bills } = replayCost(branch, { ...status, cost: prices }, caps.sort((a, b) => a - b));
	if (!paid.inputTokens) return "no reply on this branch reports its usage, so there is no cost to estimate";
	const repriced = usageOn(branch).reduce((sum, used) => sum + price(prices, inputOf(used), used.cacheRead, used), 0);
	const wasAtOtherPrices = isPriced && Math.abs(paid.dollars - repriced) > 0.02 * repriced;
	const lacksSummaries = branch.some((entry) => entry.type === "compaction" && !entry.usage && !entry.fromHook);
	const remark = lacksSummaries ? "plus summaries: pi recorded no cost" : "";

	const figure = (amount: number) => isPriced ? `$${amount.toFixed(2)}` : count(amount);
	const actual = figure(isPriced ? paid.dollars : repriced);
	const highest = Math.max(...bills.map(({ dollars }) => dollars));
	const width = Math.max(6, actual.length, figure(highest).length);
	const row = (label: string, cost: string, compactions: number | string, rest = "") =>
		`${label.padEnd(6)} ${cost.padEnd(width)}  ${String(compactions).padEnd(3)} ${rest}`.trimEnd();
	const rows = caps.map((cap, index) => {
		const { dollars, compactions } = bills[index]!;
		const bar = "█".repeat(Math.round(20 * dollars / highest));
		const marks = [cap === window && "in force", cap === tier && cap < native && "price tier"].filter(Boolean);
		const label = cap < native ? `${Math.round(cap / 1000)}k` : "off";
		return row(label, figure(dollars), compactions, `${bar.padEnd(22)} ${marks.join(", ")}`);
	});
	return [
		`this branch ${isPriced ? `at ${printable(keyOf(model))}'s prices` : "in input tokens, weighted"}, estimated`,
		row("cap", isPriced ? "cost" : "tokens", "compactions"),
		...rows,
		row(isPriced ? "paid" : "sent", actual, paid.compactions, remark),
		...wasAtOtherPrices ? [`"paid" was at other prices. At these, it comes to ${figure(repriced)}.`] : [],
		...isPriced ? [] : ["No prices, so a cache read weighs 0.1, a cache write 1.25 and output 5."],
		"Not counted: what the model must read again, or forgets, after a compaction.",
	].join("\n  ");
}

// ---- Text: warnings ----

const UNSUPPORTED = `cannot work with pi ${host.VERSION}, which will compact and meter at the native window. ` +
	"Look for a newer context-cap.ts.";
const BAD_SETTINGS = `the cap cannot act until reserveTokens and keepRecentTokens, under "compaction" in pi's ` +
	"settings.json, are whole numbers. Mend them, then run /reload.";
const KEPT_WHOLE = "pi keeps that whole until newer messages push it out.";

/** What keeps the cap from acting at all, and what to change. */
function obstacleTo(status: Status, newest?: Message): Warning | undefined {
	if (status.cap < status.native && Number.isNaN(status.window)) return { kind: "settings", text: BAD_SETTINGS };
	if (!isCapped(status)) return;
	if (!status.enabled) {
		return { kind: "disabled", text: "auto-compaction is off, so the cap cannot act. Turn it on in /settings." };
	}
	const piNeedsUsage = !piIsBefore("0.80.0") && piIsBefore("0.84.3");
	if (piNeedsUsage && newest?.role === "assistant" && newest.stopReason === "stop" && !requestSize(newest)) {
		const text = "this server reports no usage, so the cap cannot act. Have it report usage, or update pi.";
		return { kind: "no usage", text };
	}
}

function raiseWarning({ cap, window, reserveTokens, keepRecentTokens }: Status): Warning | undefined {
	if (window > cap) {
		const text = `a cap of ${count(cap)} leaves no room to work beside pi's reserveTokens (${count(reserveTokens)}) ` +
			`and keepRecentTokens (${count(keepRecentTokens)}), so it is raised to ${count(window)}. ` +
			`For a smaller cap, lower those under "compaction" in settings.json.`;
		return { kind: "raised", text };
	}
}

/** Names the one message, if there is one, without which a conversation of `tokens` would have room to grow. */
function culpritIn(messages: Message[], tokens: number, status: Status): string | undefined {
	const sizes = messages.map((message) => message.role === "system" ? 0 : estimate([message]));
	const largest = sizes.reduce((a, b) => Math.max(a, b), 0);
	const line = planFor(status).threshold;
	if (largest <= status.keepRecentTokens || tokens - largest + status.stretch > line) return;
	const { role } = messages[sizes.indexOf(largest)]!;
	const name = role === "user" ? "a paste" : role === "toolResult" ? "a tool result" : "a message";
	return `${name} of about ${count(Math.round(largest / 1000) * 1000)} tokens`;
}

/** Why the line has moved: a `cause` for the status, and a warning that adds the remedy. */
function postponement(status: Status, messages: Message[]): Warning & { cause: string } {
	const waits = `waits until ${count(status.threshold)} tokens`;
	if (status.floor.isFailure) {
		const cause = "the last compaction failed or was cancelled";
		return { kind: "failed", cause, text: `${cause}, so the next one ${waits}. Mend the cause, then run /compact.` };
	}
	const culprit = culpritIn(messages, status.floor.tokens, status);
	if (culprit) {
		const cause = `${culprit} leaves no room`;
		const text = `${cause} under the cap, so the next compaction ${waits}. ${KEPT_WHOLE}`;
		return { kind: "large message", cause, text };
	}
	const cause = `the last compaction left ${count(status.floor.tokens)} tokens`;
	const text = `${cause}, too little room under the cap, so the next one ${waits}. ` +
		"Raise the cap, load fewer tools and instructions, or lower keepRecentTokens in settings.json.";
	return { kind: "no room", cause, text };
}

/** Why the conversation may pass the cap, or has. */
function waitWarning(status: Status, messages: Message[]): Warning | undefined {
	const { cap, window, threshold, tokens, floor } = status;
	// A raised cap is tight by nature, and has had its warning.
	if (status.isPostponed && (floor.isFailure || window === cap || threshold > window)) {
		return postponement(status, messages);
	}
	if (!isCapped(status) || status.isDue || tokens <= window) return;
	// What is about to be worth a summary will bring it back under the cap.
	if (tokens - estimate(summarisable(messages, status.keepRecentTokens)) <= window) return;
	const over = `at ${count(tokens)} tokens the conversation is over the cap, but pi has nothing to summarise yet`;
	const culprit = culpritIn(messages, tokens, status);
	if (culprit) return { kind: "large message", text: `${over}: it holds ${culprit}. ${KEPT_WHOLE}` };
	return { kind: "nothing old", text: `${over}. It always keeps the newest messages, its instructions and its tools.` };
}

const OUTCOMES = {
	idle: `the next prompt compacts it. To keep it whole, run /${NAME} off.`,
	running: `pi compacts it by the end of this run. To keep it whole, run /${NAME} off, and cancel the compaction ` +
		"if it has begun.",
	routed: `pi compacts it now. To keep it whole, cancel that and run /${NAME} off.`,
};

/** For a conversation that has just come under a cap. A router's choice shows too late to ask first. */
function arrivalWarning(status: Status, when: keyof typeof OUTCOMES): Warning | undefined {
	const { model, window, threshold, tokens } = status;
	if (!status.isDue || tokens <= threshold) return;
	const text = `the conversation holds ${count(tokens)} tokens and ${printable(model.id)} is capped at ` +
		`${count(window)}, so ${OUTCOMES[when]}`;
	return { kind: `arrival: ${keyOf(model)} at ${window}`, text };
}

// ---- Text: the status ----

function describeStart(status: Status | undefined, config: Config, catalog: Model[]): string | undefined {
	const others = catalog.filter((model) => !status || keyOf(model) !== keyOf(status.model));
	const total = others.filter((model) => windowFor(ruleFor(model, config).size, model) < model.contextWindow).length;
	if (status && isCapped(status)) {
		const { model, window, native } = status;
		return `capped ${total + 1} model(s); ${printable(model.id)} at ${count(window)} of ${count(native)}`;
	}
	if (!total) return;
	if (!status) return `capped ${total} model(s)`;
	const until = status.model.api === "pi-virtual" ? " until it routes to a capped model" : "";
	return `capped ${total} model(s); ${printable(status.model.id)} is not capped${until}`;
}

function describeLine(status: Status, messages: Message[]): string {
	if (!status.enabled) return "never: auto-compaction is off";
	const clauses = [count(status.threshold)];
	if (status.isPostponed) clauses.push(`as ${postponement(status, messages).cause}`);
	const isOver = isCapped(status) && status.tokens > status.threshold;
	if (isOver && !status.isDue) clauses.push("but pi has nothing to summarise yet");
	return clauses.join(", ");
}

function describe(status: Status, messages: Message[], config: Config, catalog: Model[], used?: number | null): string {
	const { model, native, cap, window, rule } = status;
	const raised = window > cap ? `, raised from ${count(cap)} to fit reserveTokens and keepRecentTokens` : "";
	const unused = [...config.models.values()].filter(({ key }) => ![model, ...catalog].some((m) => names(key, m)));
	return [
		printable(keyOf(model)),
		`native window  ${native > 0 ? count(native) : "unknown until the router has picked a model"}`,
		`cap            ${isCapped(status) ? count(window) : "none"}${raised}`,
		...native > 0 ? [`compacts at    ${describeLine(status, messages)}`] : [],
		`used so far    ${typeof used === "number" ? count(used) : "unknown until the next reply"}`,
		`rule           ${rule.why.replace("\n", "\n".padEnd(18))}`,
		...unused.map(({ key, source }) => `unused key     models[${quote(key)}] matches no model (${source})`),
	].join("\n  ");
}

// ---- Config ----

/** Lays a config text over `base`, key by key, and `models` entry by entry. `source` is where the text came from. */
export function parseConfig(text: string, source = "config", base: Config = DEFAULTS): Config {
	const config = { ...base, models: new Map(base.models), warnings: [...base.warnings] };
	source = printable(source);
	for (const [key, value] of settingsOf(text)) {
		if (key === "cap") {
			config.cap = { value: parseSize(value, key), source };
		} else if (key === "appliesOver") {
			const wanted = `a token count from 1,000 up, like "200k", or 0 for any window`;
			const size = value === 0 || value === "0" ? 0 : readSize(value, key, wanted);
			if (typeof size !== "number") wrong(key, value, wanted);
			config.appliesOver = { value: size, source };
		} else if (key === "matchPatterns") {
			config.matchPatterns = { value: patternsOf(value, key, `a list like ["claude", "gpt-5*"]`), source };
		} else if (key === "models") {
			for (const [id, size] of entriesOf(value, key, `{ "claude-opus-4-6": "150k" }`)) {
				const entry = { key: id.trim(), value: parseSize(size, `models[${quote(id)}]`), source };
				config.models.delete(entry.key.toLowerCase());
				config.models.set(entry.key.toLowerCase(), entry);
			}
		} else config.warnings.push(`Skipped in ${source}: ${unknownKey(key)}`);
	}
	return config;
}

// ---- Shared: this section stands identically in provenance.ts and context-cap.ts ----

const MAX_FILE_BYTES = 1_000_000;
const MAX_DEPTH = 32;
/** A comment, a string, a bare word, any other sign, or the end. Comments and strings match even if never closed. */
const JSONC_TOKEN = /\/\/[^\r\n]*|\/\*[^]*?(?:\*\/|$)|"[^"\\\r\n]*(?:\\.[^"\\\r\n]*)*"?|[\w.+-]+|\S|$/g;

type Screen = Pick<Pi.ExtensionContext, "hasUI" | "ui">;

/** Whether `pattern` covers all of `text`. Case is ignored, and only `*` is special. Never backtracks. */
export function matchesGlob(pattern: string, text: string): boolean {
	const [head = "", ...parts] = pattern.toLowerCase().split("*");
	const subject = text.toLowerCase();
	const tail = parts.pop();
	if (tail === undefined) return subject === head;
	let at = head.length;
	for (const part of parts) {
		const found = subject.indexOf(part, at);
		if (found < 0) return false;
		at = found + part.length;
	}
	return subject.startsWith(head) && subject.slice(at).endsWith(tail);
}

/** Escapes whatever could break a line or steer a terminal. */
function printable(text: string): string {
	if (/^[ -~]*$/.test(text)) return text;
	return text.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, (char) => `\\u{${char.codePointAt(0)?.toString(16)}}`);
}

function quote(value: unknown): string {
	const text = typeof value === "number" ? String(value) : JSON.stringify(value) ?? "nothing";
	return printable(text.length > 80 ? `${text.slice(0, 80)}…` : text);
}

/** Parses JSON with comments and trailing commas. Text with no value in it gives `undefined`. */
export function parseJsonc(text: string): unknown {
	const tokens = [...text.matchAll(JSONC_TOKEN)].filter(([token]) => !/^\/\/|^\/\*[^]*\*\/$/.test(token));
	let at = 0;
	const peek = () => tokens[at]![0];
	function fail(problem: string): never {
		if (peek().startsWith("/*")) problem = "this comment is never closed; end it with */";
		if (peek() === "`") problem = "this looks like a Markdown code fence; remove the ``` lines";
		const before = text.slice(0, tokens[at]!.index).split(/\r\n?|\n/);
		const line = text.split(/\r\n?|\n/)[before.length - 1]!;
		if (/[‘’“”„\x91-\x94]/.test(line)) problem += `; use straight quotes ("), not curly ones`;
		throw new SyntaxError(`line ${before.length}, column ${before.at(-1)!.length + 1}: ${problem}`);
	}
	function take(token: string): boolean {
		if (peek() !== token) return false;
		at++;
		return true;
	}
	function list<T>(close: string, item: () => T): T[] {
		const items: T[] = [];
		while (!take(close)) {
			if (!peek()) fail(`the file ends too early; add the closing ${close}`);
			items.push(item());
			if (!take(",") && peek() !== close) fail(`expected a comma or ${close}`);
		}
		return items;
	}
	function member(depth: number): [string, unknown] {
		if (!peek().startsWith('"')) fail("expected a key in double quotes");
		const key = String(value(depth));
		if (!take(":")) fail("expected a colon after the key");
		return [key, value(depth + 1)];
	}
	function value(depth: number): unknown {
		if (depth > MAX_DEPTH) fail(`nested too deeply; the limit is ${MAX_DEPTH} levels`);
		if (take("[")) return list("]", () => value(depth + 1));
		if (take("{")) return Object.fromEntries(list("}", () => member(depth)));
		try {
			const scalar: unknown = JSON.parse(peek());
			at++;
			return scalar;
		} catch {
			if (peek().startsWith('"')) fail("this string is not closed on its line, or holds a tab or a bad \\ escape");
			fail(`expected a value${peek() && `, not ${quote(peek())}`}; text goes in double quotes`);
		}
	}
	const result = peek() ? value(1) : undefined;
	return peek() ? fail("expected the end of the file; remove what follows") : result;
}

/** Reads UTF-16 of either order, or UTF-8 in which any stray byte is Latin-1. A byte-order mark stays, as a space. */
function readText(path: string): string {
	const stats = statSync(path);
	if (!stats.isFile()) throw new TypeError(`this is a ${stats.isDirectory() ? "folder" : "device"}; put a file here`);
	if (stats.size > MAX_FILE_BYTES) throw new RangeError("the file is too large; the limit is 1 MB");
	const bytes = readFileSync(path);
	const pairs = bytes.subarray(0, bytes.length - bytes.length % 2);
	if ((bytes[0] === 0xff && bytes[1] === 0xfe) || bytes[1] === 0) return pairs.toString("utf16le");
	if ((bytes[0] === 0xfe && bytes[1] === 0xff) || bytes[0] === 0) return pairs.swap16().toString("utf16le");
	const sequence = /[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}/g;
	return bytes.toString("latin1").replace(sequence, (found) => Buffer.from(found, "latin1").toString());
}

/** Lays the file at `path`, if there is one, over `base`. Any error names the file. */
function readConfig(path: string, base: Config): Config {
	try {
		return parseConfig(readText(path), path, base);
	} catch (error) {
		const { code, message } = error as NodeJS.ErrnoException;
		if (code === "ENOENT" || code === "ENOTDIR") return base;
		const problem = code === "EACCES" || code === "EPERM" ? "permission denied; make the file readable" : message;
		throw new Error(`Cannot use ${printable(path)}: ${problem}`, { cause: error });
	}
}

function wrong(field: string, value: unknown, wanted: string): never {
	throw new TypeError(`${field} is ${quote(value)}; expected ${wanted}`);
}

/** An object's entries, without remarks such as `$schema` and `_note`. */
function entriesOf(value: unknown, field: string, example: string): [string, unknown][] {
	if (typeof value !== "object" || !value || Array.isArray(value)) wrong(field, value, `an object like ${example}`);
	return Object.entries(value).filter(([key]) => !/^(\$|_(?!_)|\/\/)/.test(key));
}

function patternsOf(value: unknown, field: string, wanted: string): string[] {
	if (!Array.isArray(value)) wrong(field, value, wanted);
	const bad = value.findIndex((item) => typeof item !== "string" || !item.trim());
	if (bad >= 0) wrong(`${field}[${bad}]`, value[bad], `text like "*claude*"`);
	return value.map((item) => item.trim());
}

/** The settings in a config text. A known key comes under its proper spelling. */
function settingsOf(text: string): [string, unknown][] {
	const json = parseJsonc(text);
	const entries = json === undefined ? [] : entriesOf(json, "the file's content", `{ "${KEYS[0]}": … }`);
	return entries.map(([typed, value]) => [KEYS.find((key) => matchesGlob(key, typed.trim())) ?? typed, value]);
}

/** Suggests a key only if it has most of its letters in common with the typed one. */
function unknownKey(typed: string): string {
	const close = KEYS.find((key) => {
		let unmatched = key.toLowerCase();
		for (const letter of typed.toLowerCase()) unmatched = unmatched.replace(letter, "");
		return key.length - unmatched.length >= 0.6 * Math.max(key.length, typed.length);
	});
	return `unknown key ${quote(typed)}${close ? `; did you mean "${close}"?` : "."} The keys are ${KEYS.join(", ")}`;
}

function globalFile(): string {
	return join(host.getAgentDir(), "extensions", `${NAME}.json`);
}

/** The project's file, if pi trusts the project. A pi that has no notion of trust loads any project's extensions. */
function projectFiles(ctx: Pi.ExtensionContext): string[] {
	const folder = "CONFIG_DIR_NAME" in host ? String(host.CONFIG_DIR_NAME) : ".pi";
	return ctx.isProjectTrusted?.() === false ? [] : [join(ctx.cwd, folder, "extensions", `${NAME}.json`)];
}

/** For changes in pi that no feature shows, all of them before 1.0. */
function piIsBefore(release: `0.${number}.${number}`): boolean {
	const padded = (version: string) => version.replace(/\d+/g, (digits) => digits.padStart(4, "0"));
	return padded(host.VERSION) < padded(release);
}

function tell({ hasUI, ui }: Screen, text: string, level: "info" | "warning" | "error"): void {
	// A terminal may be cleared just after a session starts, so what must be read waits for that.
	if (hasUI && level !== "info" && process.stdout.isTTY) setTimeout(() => ui.notify(`${NAME}: ${text}`, level), 100);
	else if (hasUI) ui.notify(`${NAME}: ${text}`, level);
	// Standard output belongs to print and JSON modes, and a terminal in raw mode to a subagent's parent.
	else if (!process.stdin.isRaw) process.stderr.write(`${NAME}: ${text}\n`);
}

// ---- End of the shared section ----

// ---- pi's insides ----

type Undo = () => void;

/** pi hands an extension no session, but `ctx.getContextUsage()` calls a method of it. */
function sessionOf(ctx: Pi.ExtensionContext): Pi.AgentSession {
	// Under Bun, `host` can be a second copy of an older pi, so the class is also sought among the loaded modules.
	const { cache } = createRequire(import.meta.url);
	const paths = process.versions.bun ? Object.keys(cache).filter((path) => path.endsWith("agent-session.js")) : [];
	const found: Pi.AgentSession[] = [];
	for (const { AgentSession: { prototype } } of [host, ...paths.map((path) => cache[path]!.exports)]) {
		const { getContextUsage } = prototype;
		try {
			prototype.getContextUsage = function (this: Pi.AgentSession) {
				found.push(this);
			};
			ctx.getContextUsage();
		} finally {
			prototype.getContextUsage = getContextUsage;
		}
		if (found[0]) return found[0];
	}
	throw new Error("its session is out of reach");
}

/** Lays `methods` over those of this one session. In them, `super` is what the session had before. */
function override(session: Pi.AgentSession, methods: object): Undo {
	Object.setPrototypeOf(methods, Object.getPrototypeOf(session));
	Object.setPrototypeOf(session, methods);
	return () => {
		// Another extension may have laid its own over ours since.
		let above = session;
		while (above && Object.getPrototypeOf(above) !== methods) above = Object.getPrototypeOf(above);
		if (above) Object.setPrototypeOf(above, Object.getPrototypeOf(methods));
	};
}

/** Sessions can share their settings, so this one gets a view of its own, with another `getCompactionSettings`. */
function overrideSettings(session: Pi.AgentSession, getCompactionSettings: (model?: Model) => object): Undo {
	const { settingsManager } = session;
	const view = new Proxy(settingsManager, {
		get(target, key) {
			const value = key === "getCompactionSettings" ? getCompactionSettings : Reflect.get(target, key);
			return typeof value === "function" ? value.bind(target) : value;
		},
	});
	Object.assign(session, { settingsManager: view });
	return () => session.settingsManager === view && Object.assign(session, { settingsManager });
}

/** Before 0.75.4, pi runs a run's hooks, stores its messages and compacts after it in this chain of promises. */
function eventQueueOf(session: Pi.AgentSession): Promise<void> | undefined {
	return Reflect.get(session, "_agentEventQueue");
}

/** Has the session ask `cap` when to compact and what its meter shows. Each step yields its own undoing. */
function* attachCap(session: Pi.AgentSession, cap: SessionCap): Iterable<Undo> {
	const { settingsManager } = session;
	let routedTo: Model | undefined;
	let compactions = 0;
	// A compaction replaces the messages with the session file's, so it must not start while the file lacks one.
	let newestMessageEnd: object | undefined;
	const handled = new WeakSet<object>();
	const hasUnstoredMessage = () => newestMessageEnd !== undefined && !handled.has(newestMessageEnd);
	yield session.agent.subscribe((event) => {
		if (event.type === "message_end" && eventQueueOf(session)) newestMessageEnd = event;
	});
	// pi compacts above the window less the reserve, so a reserve larger than the window is a yes, whatever pi counts.
	yield overrideSettings(session, (selected) => {
		const due = cap.guard(() => cap.onCheck(routedTo));
		const own = settingsManager.getCompactionSettings(selected);
		if (!due || session.isCompacting || hasUnstoredMessage()) return own;
		// A compaction that starts is handed this object too, and needs the true reserve.
		const before = compactions;
		const get = () => compactions === before ? due.native + 1 : own.reserveTokens;
		return Object.defineProperty({ ...own }, "reserveTokens", { get });
	});
	yield session.subscribe((event) => {
		if (event.type === "message_end") handled.add(event);
		if (event.type === "compaction_start") compactions++;
		if (event.type === "compaction_end") cap.guard(() => cap.onCompaction(event));
	});
	yield override(session, {
		getContextUsage() {
			const usage = super.getContextUsage();
			const window = usage && cap.guard(() => cap.window());
			return window ? { ...usage, contextWindow: window, percent: usage.tokens && 100 * usage.tokens / window } : usage;
		},
		// The model that a router has just chosen shows nowhere else.
		_exceedsCompactionThreshold(model: Model, ...rest: unknown[]) {
			routedTo = model;
			try {
				return super._exceedsCompactionThreshold(model, ...rest);
			} finally {
				routedTo = undefined;
			}
		},
		// pi aborts a session before it says that the session is closing.
		abort(...args: unknown[]) {
			return cap.warnings.muteDuring(() => super.abort(...args));
		},
	});
}

/** How long a message waits for other extensions' hooks. One of them may itself be waiting for that message. */
const HOOK_WAIT_MS = 3000;

/** Resolves once pi has finished with the last run, and with any compaction after it. */
async function untilRunIsFinished(session: Pi.AgentSession): Promise<void> {
	const deadline = Date.now() + HOOK_WAIT_MS;
	let isFinished = false;
	Promise.allSettled([eventQueueOf(session)]).then(() => isFinished = true);
	while (session.isCompacting || (!isFinished && Date.now() < deadline)) await sleep(10);
}

type HandOver = () => Promise<unknown>;

/** The messages on their way into a session. */
class Inbox {
	/** The prompt that pi is about to check for. */
	prompt: Message[] = [];
	isClosed = false;
	private hasCompactedSinceRun = false;
	private isWaiting = false;
	private current?: HandOver;
	private held?: (() => void)[];

	constructor(private session: Pi.AgentSession, private willCompact: () => boolean | undefined) {}

	get isHolding(): boolean {
		if (this.held) return true;
		const isSending = this.current !== undefined || this.prompt.length > 0;
		return isSending && !this.session.isStreaming && (this.hasCompactedSinceRun || this.mustWait);
	}

	/** Whether a run that started now would race a compaction. */
	get mustWait(): boolean {
		if (this.session.isStreaming) return false;
		if (this.hasCompactedSinceRun && this.session.isCompacting) return true;
		return Boolean(eventQueueOf(this.session) && this.willCompact());
	}

	/** Hands a message to pi, after those that are held. */
	send(handOver: HandOver): Promise<unknown> {
		if (this.isHolding) this.held ??= [];
		const { held } = this;
		return held ? new Promise((resolve) => held.push(() => resolve(this.start(handOver)))) : this.start(handOver);
	}

	async wait(): Promise<void> {
		this.held ??= [];
		this.isWaiting = true;
		await untilRunIsFinished(this.session);
		this.isWaiting = false;
	}

	onSessionEvent(event: Pi.AgentSessionEvent): void {
		const isAutomatic = event.type === "compaction_start" && event.reason !== "manual";
		if (isAutomatic && (eventQueueOf(this.session) || !this.session.isStreaming)) this.hasCompactedSinceRun = true;
	}

	onAgentStart(): void {
		this.hasCompactedSinceRun = false;
		if (!this.isWaiting) this.next();
	}

	private async start(handOver: HandOver): Promise<unknown> {
		this.current = handOver;
		try {
			if (this.mustWait) await this.wait();
			if (this.isClosed) throw new Error("the session was closed while this message waited for a compaction");
			return await handOver();
		} finally {
			// No event tells of a message that pi has queued or refused, or that another extension has taken.
			if (this.current === handOver) this.next();
		}
	}

	/** pi has dealt with the newest message, so the next may go. */
	private next(): void {
		this.current = undefined;
		this.prompt = [];
		const start = this.held?.shift();
		if (start) start();
		else this.held = undefined;
	}
}

/**
 * Before 1.2.0, pi is not streaming while it compacts ahead of a prompt. A second message would start a run of its own,
 * and one of the two would be lost. So it is held until the first one's run has begun, and then joins pi's queue.
 */
function* attachInbox(session: Pi.AgentSession, inbox: Inbox, cap: SessionCap): Iterable<Undo> {
	const { screen } = cap.warnings;
	function isCommand(text: string): boolean {
		const name = /^\/([^ ]*)/.exec(text)?.[1] ?? "";
		return cap.guard(() => session.extensionRunner.getCommand(name)) !== undefined;
	}
	// Whoever queues a message expects an answer at once.
	function queue(text: string, handOver: () => Promise<unknown>): Promise<unknown> {
		if (!inbox.isHolding || isCommand(text)) return handOver();
		inbox.send(handOver).catch((error) => tell(screen, `pi refused ${quote(text)}: ${error.message}`, "error"));
		return Promise.resolve("queued");
	}
	yield session.subscribe((event) => inbox.onSessionEvent(event));
	yield session.agent.subscribe(({ type }) => type === "agent_start" ? inbox.onAgentStart() : undefined);
	yield override(session, {
		prompt(text: string, options?: Pi.PromptOptions) {
			if (options?.expandPromptTemplates !== false && isCommand(text)) return super.prompt(text, options);
			const streamingBehavior = options?.streamingBehavior ?? "steer";
			return inbox.send(() => super.prompt(text, inbox.isHolding ? { ...options, streamingBehavior } : options));
		},
		steer(text: string, ...rest: unknown[]) {
			return queue(text, () => super.steer(text, ...rest));
		},
		followUp(text: string, ...rest: unknown[]) {
			return queue(text, () => super.followUp(text, ...rest));
		},
		sendCustomMessage(message: unknown, options?: { triggerTurn?: boolean }) {
			const handOver = () => super.sendCustomMessage(message, options);
			return options?.triggerTurn && (inbox.isHolding || inbox.mustWait) ? inbox.send(handOver) : handOver();
		},
	});
}

/** The queued messages that pi delivers with its next request. Follow-ups wait until the model has nothing else. */
function nextInQueue(session: Pi.AgentSession, hasPrompt: boolean): readonly string[] {
	const steering = session.getSteeringMessages();
	const isBusy = hasPrompt || steering.length > 0 || session.messages.at(-1)?.role === "toolResult";
	const [queue, mode] = isBusy
		? [steering, session.steeringMode]
		: [session.getFollowUpMessages(), session.followUpMode];
	return mode === "all" ? queue : queue.slice(0, 1);
}

/** What joins the conversation just after pi's check. Under a router, pi checks again once it is in. */
function incomingTokens(session: Pi.AgentSession, prompt: Message[]): number {
	if (session.model?.api === "pi-virtual") return 0;
	return estimate([...prompt, ...nextInQueue(session, prompt.length > 0).map(promptOf)]);
}

/** pi's settings as pi takes them. The old line reads "16384" as a number; the current one refuses it, and says so. */
function compactionSettings(manager: Pi.SettingsManager, model?: Model): Settings | undefined {
	let settings: Settings;
	try {
		settings = manager.getCompactionSettings(model);
	} catch {
		return;
	}
	const { enabled, reserveTokens, keepRecentTokens } = settings;
	if (reserveTokens === undefined) throw new Error("its settings have no reserveTokens");
	return { enabled, reserveTokens: Number(reserveTokens), keepRecentTokens: Number(keepRecentTokens) };
}

/** The footer keeps its figures until the session has another model object, so it gets an equal one. */
function refreshFooter(session: Pi.AgentSession, ctx: Pi.ExtensionContext): void {
	if (ctx.mode === "tui" && ctx.model) session.agent.state.model = { ...ctx.model };
}

// ---- The extension ----

/** For reading what the user wrote: a mistake is reported, and the other layers still apply. */
function attempt<T>(screen: Screen, read: () => T, usage = ""): T | undefined {
	try {
		return read();
	} catch (error) {
		tell(screen, (error as Error).message + usage, "error");
	}
}

function ruleFrom(screen: Screen, value: unknown, source: string): Rule | undefined {
	const size = value === undefined || value === null ? undefined : attempt(screen, () => parseSize(value, source));
	return size ? { size, why: `${size} (${source})` } : undefined;
}

function readChoices(pi: Pi.ExtensionAPI, ctx: Pi.ExtensionContext): Choices {
	let config = DEFAULTS;
	for (const path of [globalFile(), ...projectFiles(ctx)]) {
		config = attempt(ctx, () => readConfig(path, config)) ?? config;
	}
	for (const warning of config.warnings) tell(ctx, warning, "warning");
	const launch = ruleFrom(ctx, pi.getFlag(NAME), `--${NAME}`) ??
		ruleFrom(ctx, process.env.PI_CONTEXT_CAP || undefined, "PI_CONTEXT_CAP");
	return { config, launch };
}

/** The branch's last `context-cap` entry has the session's size; `{ size: null }` is a reset. */
function storedRule(ctx: Pi.ExtensionContext): Rule | undefined {
	const entry = ctx.sessionManager.getBranch().findLast((e) => e.type === "custom" && e.customType === NAME);
	const size = (entry as Pi.CustomEntry<{ size: unknown }> | undefined)?.data?.size;
	return ruleFrom(ctx, size, `/${NAME} in this session`);
}

function unsupported(error: unknown): string {
	return `${UNSUPPORTED} (${(error as Error).message})`;
}

/** Gives each kind of warning once. */
class Warnings {
	private given = new Set<string>();
	private isMuted = false;

	constructor(readonly screen: Screen) {}

	give(warnings: (Warning | undefined)[]): void {
		for (const warning of warnings) {
			if (!warning || this.isMuted || this.given.has(warning.kind)) continue;
			this.given.add(warning.kind);
			tell(this.screen, warning.text, "warning");
		}
	}

	forgetArrivals(): void {
		for (const kind of this.given) if (kind.startsWith("arrival")) this.given.delete(kind);
	}

	muteDuring(action: () => Promise<unknown>): Promise<unknown> {
		this.isMuted = true;
		return action().finally(() => this.isMuted = false);
	}
}

/** The cap of one session. It keeps no `ctx`, whose getters throw once the session is disposed. */
class SessionCap {
	private inbox: Inbox;
	/** pi's own, without our view. */
	private settings: Pi.SettingsManager;
	/** What restores the session. Once the cap has stopped, there is none. */
	private undos?: Undo[] = [];
	private failure?: Floor;
	private wasAsked = false;

	constructor(private session: Pi.AgentSession, private choices: Choices, readonly warnings: Warnings) {
		this.settings = session.settingsManager;
		this.inbox = new Inbox(session, () => this.guard(() => this.willCompact()));
	}

	get hasStopped(): boolean {
		return !this.undos;
	}

	start(ctx: Pi.ExtensionContext): void {
		for (const undo of attachCap(this.session, this)) this.undos?.push(undo);
		for (const undo of attachInbox(this.session, this.inbox, this)) this.undos?.push(undo);
		this.reconcile(ctx);
		const notice = ctx.hasUI && describeStart(this.status(), this.choices.config, ctx.modelRegistry.getAll());
		if (notice) tell(ctx, notice, "info");
	}

	stop(): void {
		for (const undo of this.undos ?? []) undo();
		this.undos = undefined;
	}

	/** A fault means that pi is not as we know it. The cap then says so, and stops. */
	guard<T>(action: () => T): T | undefined {
		try {
			return this.hasStopped ? undefined : action();
		} catch (error) {
			this.stop();
			tell(this.warnings.screen, unsupported(error), "warning");
		}
	}

	/** Starts afresh from the branch. */
	reconcile(ctx: Pi.ExtensionContext): void {
		const stored = storedRule(ctx);
		if (stored?.size !== this.choices.session?.size) this.warnings.forgetArrivals();
		this.choices.session = stored;
		this.failure = undefined;
		refreshFooter(this.session, ctx);
		this.onSelect();
	}

	/** Under a router, the model that counts is the one that answered last, until the next is chosen. */
	private limits(model = this.session.routedModel?.model ?? this.session.model): Limits | undefined {
		const settings = compactionSettings(this.settings, this.session.model);
		if (!model || !settings) return;
		const rule = this.choices.session ?? this.choices.launch ?? ruleFor(model, this.choices.config);
		return { ...settings, model, rule, native: model.contextWindow, cap: windowFor(rule.size, model) };
	}

	/** The meter is read for every frame, so this leaves the conversation unmeasured. */
	window(): number | undefined {
		const limits = this.limits();
		return limits && planFor(limits).window;
	}

	private status(model?: Model): Status | undefined {
		const limits = this.limits(model);
		if (!limits) return;
		const { messages, sessionManager } = this.session;
		const floor = floorOf(messages, planFor(limits).threshold, this.failure);
		const plan = planFor(limits, floor.tokens);
		const incoming = incomingTokens(this.session, this.inbox.prompt);
		const status = { ...limits, ...plan, floor, incoming, tokens: measure(messages), isDue: false };
		const isOver = () => isCapped(status) && status.tokens + incoming > plan.threshold;
		// These two steps are slow in a long session, and matter only over the line.
		if (isOver()) status.tokens -= prunedTokens(messages, sessionManager.getBranch());
		status.isDue = isOver() && isWorthSummarising(summarisable(messages, limits.keepRecentTokens), plan.stretch);
		return status;
	}

	/** Whether pi's next check starts a compaction, at the cap's threshold or at its own. */
	private willCompact(): boolean {
		const status = this.status();
		if (!status?.enabled) return false;
		return isCapped(status) ? status.isDue : status.tokens > status.threshold;
	}

	private warn(status: Status, arrival?: Warning): void {
		const { messages } = this.session;
		const obstacle = obstacleTo(status, messages.at(-1));
		this.warnings.give(obstacle ? [obstacle] : [raiseWarning(status), waitWarning(status, messages), arrival]);
	}

	onSelect(): void {
		const status = this.status();
		const isRunning = this.session.isStreaming || this.inbox.prompt.length > 0;
		if (status) this.warn(status, arrivalWarning(status, isRunning ? "running" : "idle"));
	}

	/** pi is deciding whether to compact. Gives the status if it should. */
	onCheck(routedTo?: Model): Status | undefined {
		this.wasAsked = true;
		const status = this.status(routedTo);
		if (!status) return;
		const last = this.session.routedModel?.model;
		const isRerouted = last && keyOf(last) !== keyOf(status.model);
		this.warn(status, isRerouted ? arrivalWarning(status, "routed") : undefined);
		return status.isDue ? status : undefined;
	}

	onCompaction({ result, reason }: { result?: unknown; reason: string }): void {
		if (!result && reason !== "manual") this.recordFailure();
		const status = this.status();
		if (status) this.warn(status);
	}

	private recordFailure(): void {
		const status = this.status();
		// The next request can start within this millisecond, and its report must count as later.
		if (status) this.failure = { tokens: status.tokens + status.incoming, time: Date.now() - 1, isFailure: true };
	}

	onInput({ text, images = [] }: Pi.InputEvent): void {
		if (!this.session.isStreaming) this.inbox.prompt = [promptOf([{ type: "text", text }, ...images])];
	}

	/** pi checks before every prompt that follows a reply. If it has done so without asking, the cap is defeated. */
	onRun(): Promise<void> | undefined {
		const wasChecked = this.inbox.prompt.length > 0 && this.session.messages.some(({ role }) => role === "assistant");
		if (wasChecked && !this.wasAsked) throw new Error("it never asked when to compact");
		// A prompt that was sent during the last run, and outlasted it in an input hook, has not waited yet.
		return this.inbox.mustWait ? this.inbox.wait() : undefined;
	}

	onShutdown({ reason }: Pi.SessionShutdownEvent, ctx: Pi.ExtensionContext): void {
		this.inbox.isClosed = reason !== "reload";
		this.stop();
		refreshFooter(this.session, ctx);
	}

	/** The answer to the command: the cost table, or the status. */
	report(wantsCost: boolean, ctx: Pi.ExtensionContext): string {
		if (!this.session.model) return "no model is selected";
		const status = this.status();
		if (!status || Number.isNaN(status.window)) return BAD_SETTINGS;
		if (wantsCost) return describeCost(status, ctx.sessionManager.getBranch());
		const used = ctx.getContextUsage()?.tokens;
		return describe(status, this.session.messages, this.choices.config, ctx.modelRegistry.getAll(), used);
	}
}

function startCap(pi: Pi.ExtensionAPI, ctx: Pi.ExtensionContext): SessionCap | undefined {
	const choices = readChoices(pi, ctx);
	try {
		const cap = new SessionCap(sessionOf(ctx), choices, new Warnings({ hasUI: ctx.hasUI, ui: ctx.ui }));
		cap.guard(() => cap.start(ctx));
		return cap;
	} catch (error) {
		tell(ctx, unsupported(error), "warning");
	}
}

function runCommand(pi: Pi.ExtensionAPI, cap: SessionCap | undefined, word: string, ctx: Pi.ExtensionContext): void {
	if (!cap || cap.hasStopped) return tell(ctx, UNSUPPORTED, "info");
	if (word && word !== "cost") {
		const usage = `\nUsage: /${NAME} [SIZE | reset], or /${NAME} cost`;
		const size = word === "reset" ? null : attempt(ctx, () => parseSize(word), usage);
		if (size === undefined) return;
		pi.appendEntry(NAME, { size });
		cap.guard(() => cap.reconcile(ctx));
	}
	tell(ctx, cap.report(word === "cost", ctx), "info");
}

export default function contextCap(pi: Pi.ExtensionAPI): void {
	// Sessions that a program starts can share one loaded copy of this file.
	const caps = new WeakMap<object, SessionCap | undefined>();
	/** A session can get `session_start` twice or never, so its cap starts with whatever comes first. */
	function capOf(ctx: Pi.ExtensionContext): SessionCap | undefined {
		if (!caps.has(ctx.sessionManager)) caps.set(ctx.sessionManager, startCap(pi, ctx));
		return caps.get(ctx.sessionManager);
	}
	function withCap<T>(ctx: Pi.ExtensionContext, action?: (cap: SessionCap) => T): T | undefined {
		try {
			const cap = capOf(ctx);
			return cap?.guard(() => action?.(cap));
		} catch {
			// The session has been disposed.
		}
	}

	pi.on("session_start", (_event, ctx) => withCap(ctx));
	pi.on("agent_start", (_event, ctx) => withCap(ctx));
	pi.on("session_tree", (_event, ctx) => withCap(ctx, (cap) => cap.reconcile(ctx)));
	pi.on("model_select", (_event, ctx) => withCap(ctx, (cap) => cap.onSelect()));
	pi.on("input", (event, ctx) => withCap(ctx, (cap) => cap.onInput(event)));
	pi.on("before_agent_start", (_event, ctx) => withCap(ctx, (cap) => cap.onRun()));
	pi.on("session_shutdown", (event, ctx) => {
		if (caps.has(ctx.sessionManager)) withCap(ctx, (cap) => cap.onShutdown(event, ctx));
	});

	pi.registerFlag(NAME, { type: "string", description: "Cap the active model's window: 150k, 25%, price-tier or off" });
	pi.registerCommand(NAME, {
		description: "Show the context cap, set it for this session (150k, 25%, price-tier, off, reset), or compare costs",
		// A word typed in full is not offered, or Enter would accept the offer instead of running the command.
		getArgumentCompletions: (typed) =>
			COMPLETIONS.filter((word) => word.startsWith(typed.toLowerCase()) && word !== typed)
				.map((value) => ({ value, label: value })),
		handler: (args, ctx) => Promise.resolve(runCommand(pi, capOf(ctx), args.trim().toLowerCase(), ctx)),
	});
}
