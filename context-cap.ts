/**
 * Context cap 1.1.0 - gives a model a smaller working window, so that pi's own compaction fires there.
 *
 * In its own session only, it lowers the token count at which pi compacts (the threshold), and the window that the
 * footer shows and that other extensions see as they join a compaction. It changes neither the session's model nor a
 * message, so no reply is cut short. The cost: each compaction needs a summary and empties the prompt cache. Where a
 * compaction cannot help, the conversation grows past the cap instead.
 *
 * Usage: pi -e context-cap.ts [--context-cap SIZE], or copy it into ~/.pi/agent/extensions. MIT licence.
 *
 *   /context-cap          Show the cap, when pi will compact, and the rule responsible
 *   /context-cap SIZE     Cap this session; beats --context-cap, then PI_CONTEXT_CAP, then the files
 *   /context-cap reset    Drop this session's cap
 *   /context-cap cost     Estimate what this branch would have cost under other caps
 *
 * SIZE is 150000, "150k", "0.3m", "25%" of the model's own (native) window, "price-tier" or "off". Config is
 * context-cap.json in ~/.pi/agent/extensions, then in a trusted project's .pi/extensions:
 *
 *   {
 *     "cap": "200k", // this value and the next two are the defaults
 *     "appliesOver": "200k", // only models whose native window exceeds this
 *     "matchPatterns": ["anthropic", "claude"], // parts of the model id, or globs
 *     "models": { "openai/gpt-5*": "price-tier" } // by id, provider/id or glob; beats the three above
 *   }
 *
 * It reads its config files, writes none, and opens no connection. The sections, in order:
 *
 *   Rules            Pure functions: which cap applies, a conversation's size, when to compact, what a branch costs
 *   Text             The cost table, the warnings and the status
 *   Config, Shared   Reading the config files
 *   pi's internals   What it overrides in pi's session, and how that is undone. Start here to audit it
 *   The extension    One session's state, the hooks, and the command, which stores a size in the session
 *   Old pi           Keeps pi before 1.2.0 from losing a message to a compaction. Skip it if your pi is newer
 */

import { Buffer } from "node:buffer";
import { existsSync, readFileSync, statSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import * as host from "@mariozechner/pi-coding-agent";
import type * as Pi from "@earendil-works/pi-coding-agent";

const NAME = "context-cap";
const KEYS = ["cap", "appliesOver", "matchPatterns", "models"];
/** Each setting keeps its `source`, the file that set it, so that /context-cap can name that file. */
export const DEFAULTS = {
	cap: { value: 200_000 as Size, source: "default" },
	appliesOver: { value: 200_000, source: "default" },
	matchPatterns: { value: ["anthropic", "claude"], source: "default" },
	/** By lower-cased key. The entries of earlier files come first. */
	models: new Map<string, ModelEntry>(),
	warnings: [] as string[],
};
/** The `api` of a virtual model, which is pi's own kind of router (from 0.99.0). */
const VIRTUAL_API = "pi-virtual";

type Config = typeof DEFAULTS;
type ModelEntry = { key: string; value: Size; source: string };
type Message = Pi.ContextEvent["messages"][number];
type Reply = Extract<Message, { role: "assistant" }>;
type Usage = Reply["usage"];
type Model = NonNullable<Pi.ExtensionContext["model"]>;

// ---- Rules: which cap a model gets ----

const SIZE_FORMS = `a count from 1,000 up (200000, "200k", "0.3m"), a share up to 100% ("25%"), "price-tier" or "off"`;

/** A cap as the user gives it. "price-tier" is the token count at which the model's long-context price starts. */
type Size = number | `${number}%` | "price-tier" | "off";
/** The size that applies, and the explanation that /context-cap shows for it. */
type Rule = { size: Size; why: string };

/** Reads a size as people write it. For the error, `field` names the value and `wanted` lists the forms it may take. */
export function parseSize(value: unknown, field = "the size", wanted = SIZE_FORMS): Size {
	const text = typeof value === "string" || typeof value === "number" ? String(value).trim().toLowerCase() : "";
	if (text === "off" || text === "price-tier") return text;
	const [, digits, unit] = /^([1-9]\d{0,2}(?:[,_\s]\d{3})+|\d+(?:\.\d+)?|\.\d+)\s*([km%]?)$/.exec(text) ?? [];
	const amount = Number(digits?.replace(/[,_\s]/g, ""));
	if (unit === "%") return amount > 0 && amount <= 100 ? `${amount}%` : rejectValue(field, value, wanted);
	const tokens = Math.round(amount * (unit === "m" ? 1e6 : unit === "k" ? 1e3 : 1));
	if (tokens >= 1000 && Number.isSafeInteger(tokens)) return tokens;
	const lacksUnit = !unit && tokens > 0 && tokens < 1000;
	return rejectValue(field, value, lacksUnit ? `${wanted}. Did you mean "${amount}k"?` : wanted);
}

/** The window, in tokens, that `size` gives a model. It is never larger than the native window. */
export function windowFor(size: Size, { contextWindow: native, cost }: Model): number {
	if (size === "off") return native;
	if (size === "price-tier") return Math.min(native, ...(cost?.tiers ?? []).map((tier) => tier.inputTokensAbove));
	return Math.min(native, typeof size === "number" ? size : Math.round(native * parseFloat(size) / 100));
}

function keyOf(model: Model): string {
	return `${model.provider}/${model.id}`;
}

/** A key with a slash is tried against both the id and provider/id, because an id can itself contain a slash. */
function keyMatches(key: string, model: Model): boolean {
	return matchesGlob(key, model.id) || (key.includes("/") && matchesGlob(key, keyOf(model)));
}

/** Orders two keys that match `model`, with the more specific one last. */
function compareSpecificity(a: string, b: string, model: Model): number {
	const isExact = (key: string) => Number(!key.includes("*"));
	const letters = (key: string) => key.replaceAll("*", "").length;
	const namesProvider = (key: string) => Number(key.includes("/") && matchesGlob(key, keyOf(model)));
	return isExact(a) - isExact(b) || letters(a) - letters(b) || namesProvider(a) - namesProvider(b);
}

/** How a message names the entry for `key` in `models`. */
function entryName(key: string): string {
	return `models[${quote(key)}]`;
}

/** The size that the config files give `model`, and why. */
export function ruleFor(model: Model, { cap, appliesOver, matchPatterns, models }: Config): Rule {
	const entries = [...models.values()].filter(({ key }) => keyMatches(key, model));
	const best = entries.sort((a, b) => compareSpecificity(a.key, b.key, model)).at(-1);
	if (best) return { size: best.value, why: `${entryName(best.key)} = ${best.value} (${best.source})` };
	const pattern = matchPatterns.value.find((pattern) =>
		pattern.includes("*") ? keyMatches(pattern, model) : matchesGlob(`*${pattern}*`, model.id)
	);
	if (!pattern) return { size: "off", why: `nothing in matchPatterns fits this model (${matchPatterns.source})` };
	if (model.contextWindow <= appliesOver.value) {
		return { size: "off", why: `the window is not above appliesOver = ${appliesOver.value} (${appliesOver.source})` };
	}
	const why = `cap = ${cap.value} (${cap.source})\nas matchPatterns has ${quote(pattern)} (${matchPatterns.source})`;
	return { size: cap.value, why };
}

// ---- Rules: how large a conversation is ----

function userMessage(content: Extract<Message, { role: "user" }>["content"]): Message {
	return { role: "user", content, timestamp: 0 };
}

/** The message that an entry adds to the conversation, if any. An extension's message counts as a user message. */
function messageOf(entry: Pi.SessionEntry): Message | undefined {
	if (entry.type === "custom_message") return userMessage(entry.content);
	if (entry.type === "message" && entry.message.role !== "system") return entry.message;
}

function textOf(message: Message): string {
	if (message.role === "bashExecution") return message.output;
	const content = "content" in message ? message.content ?? "" : "";
	return Array.isArray(content) ? content.map((part) => "text" in part ? part.text : "").join("") : content;
}

/**
 * pi sends and stores some messages that its own helpers throw on, such as one with null content or a tool call with no
 * arguments. If `read` throws on `message`, it gets that content as JSON text instead.
 */
function readLeniently<T>(message: Message, read: (message: Message) => T): T {
	try {
		return read(message);
	} catch {
		return read(userMessage(JSON.stringify(Reflect.get(message, "content") ?? "")));
	}
}

/**
 * pi's estimate, with two corrections. Its four characters a token suit prose and code, but digits (as in logs and CSV)
 * take more tokens. So do other scripts, roughly in proportion to their length in UTF-8.
 */
function estimateMessage(message: Message): number {
	if (message.role === "bashExecution" && message.excludeFromContext) return 0;
	const text = textOf(message);
	const digits = text.length - text.replace(/\d+/g, "").length;
	const extraBytes = Buffer.byteLength(text) - text.length;
	return host.estimateTokens(message as never) + Math.round(digits / 2 + extraBytes / 3);
}

function estimateTokens(messages: Message[]): number {
	return messages.reduce((sum, message) => sum + readLeniently(message, estimateMessage), 0);
}

/** For a reply, the provider's token count of the request that it answers. For anything else, 0. */
function requestSize(message?: Message): number {
	return message?.role === "assistant" && message.usage ? totalInput(message.usage) : 0;
}

function totalInput({ input, cacheRead, cacheWrite }: Usage): number {
	return input + cacheRead + cacheWrite;
}

/** When the conversation was last compacted, or 0 if it never was. */
function compactionTime(messages: Message[]): number {
	const first = messages.find(({ role }) => role !== "system");
	return first?.role === "compactionSummary" ? first.timestamp : 0;
}

/** Whether `message` is a completed reply from after `time` that has the provider's token count. */
function hasUsageAfter(message: Message, time: number): message is Reply {
	if (message.role !== "assistant" || message.stopReason === "error" || message.stopReason === "aborted") return false;
	return message.timestamp > time && requestSize(message) > 0;
}

/** Replies from before the last compaction are left out: their usage describes a conversation that is gone. */
function lastReplyWithUsage(messages: Message[]): Reply | undefined {
	const time = compactionTime(messages);
	return messages.findLast((message) => hasUsageAfter(message, time));
}

/** The provider's last token count, plus an estimate for the messages that came after it. */
function conversationSize(messages: Message[]): number {
	const reply = lastReplyWithUsage(messages);
	if (!reply) return estimateTokens(messages);
	const later = messages.slice(messages.lastIndexOf(reply) + 1);
	return host.calculateContextTokens(reply.usage) + estimateTokens(later);
}

/** The estimated size of `entries` once the context edits on `branch` are applied. */
function sizeAfterEdits(entries: Pi.SessionEntry[], branch: Pi.SessionEntry[]): number {
	const edits = new Map(branch.filter((entry) => entry.type === "context_edit").map((edit) => [edit.targetId, edit]));
	return estimateTokens(entries.flatMap((entry) => {
		const message = messageOf(entry);
		const replacement = edits.get(entry.id)?.replacement;
		return !message || replacement === null ? [] : { ...message, ...replacement } as Message;
	}));
}

/** The tokens that context edits have removed from the conversation since the provider last counted it. */
function prunedTokens(messages: Message[], branch: Pi.SessionEntry[]): number {
	const reply = lastReplyWithUsage(messages);
	if (!reply) return 0;
	const isThatReply = (message?: Message) => message?.role === "assistant" && message.timestamp === reply.timestamp;
	const replyIndex = branch.findLastIndex((entry) => isThatReply(messageOf(entry)));
	if (!branch.slice(replyIndex).some(({ type }) => type === "context_edit")) return 0;
	const firstKeptId = host.getLatestCompactionEntry(branch as never)?.firstKeptEntryId;
	const firstKeptIndex = firstKeptId ? branch.findIndex(({ id }) => id === firstKeptId) : 0;
	const counted = branch.slice(firstKeptIndex, replyIndex + 1);
	return sizeAfterEdits(counted, counted) - sizeAfterEdits(counted, branch);
}

// ---- Rules: when to compact ----

/** pi's default `reserveTokens`: the room that it keeps free for a reply. */
const DEFAULT_RESERVE = 16_384;
/** pi's largest default thinking budget. */
const THINKING_BUDGET = 16_384;
const LONGEST_REPLY = 128_000;
/** The least that a conversation grows between two compactions. Under a small cap, it is a quarter of the cap. */
const MINIMUM_GROWTH = 20_000;
/** A compaction leaves more than `keepRecentTokens`: there are the summary, the instructions and the tools too. */
const LEFT_PER_KEPT_TOKEN = 1.5;

/** The model's own window, the cap that the user asked for, and pi's two compaction settings, all in tokens. */
type WindowSizes = { native: number; cap: number; reserveTokens: number; keepRecentTokens: number };

interface Plan {
	/** The window that the footer shows: the cap, or more if the cap is too small to work in. */
	window: number;
	/** pi compacts when the conversation exceeds this many tokens. */
	threshold: number;
	/** How many tokens the conversation gains, at least, between two compactions. */
	minimumGrowth: number;
	/** Whether the threshold is higher than usual, to allow for the minimum growth. */
	isPostponed: boolean;
}

/**
 * The size from which the minimum growth is counted: what the last compaction left, or the size at which it failed or
 * was cancelled. `time` is when that happened.
 *
 * It stops pi from compacting again and again without effect. A 200k cap has a threshold of 183,616:
 *
 *   A compaction leaves 40,000 tokens.   40,000 + 20,000 is below the threshold, which stays at 183,616.
 *   A compaction leaves 190,000 tokens.  The next check would compact again, so the threshold rises to 210,000.
 *   The provider then reports 150,000.   The baseline falls to 150,000, and the threshold returns to 183,616.
 */
interface Baseline {
	tokens: number;
	time: number;
	outcome: "succeeded" | "failed" | "cancelled";
	/** Whether `tokens` includes the prompt after the compaction. See `leftByCompaction`. */
	includesPrompt?: boolean;
}

/** Decides when to compact: `reserveTokens` below the cap, or the minimum growth above `baseline` if that is later. */
export function planFor({ native, cap, reserveTokens, keepRecentTokens }: WindowSizes, baseline = 0): Plan {
	// People also set a huge reserve to make pi compact early. Subtracting that from the cap would leave no room at all.
	const reserveSetsThreshold = reserveTokens >= cap || reserveTokens > LONGEST_REPLY;
	const reserve = reserveSetsThreshold ? Math.min(reserveTokens, DEFAULT_RESERVE) : reserveTokens;
	const smallestCap = Math.floor((reserve + keepRecentTokens * LEFT_PER_KEPT_TOKEN) / 1000 + 1) * 1000;
	const window = Math.min(native, Math.max(cap, smallestCap));
	const minimumGrowth = Math.min(MINIMUM_GROWTH, Math.round(window / 4));
	const nativeThreshold = native - reserveTokens;
	const threshold = Math.min(nativeThreshold, Math.max(window - reserve, baseline + minimumGrowth));
	return { window, threshold, minimumGrowth, isPostponed: threshold > window - reserve };
}

/** An entry for `findCutPoint`, which estimates each message. If that would throw, this throws first. */
function cutPointEntry(message: Message): object {
	host.estimateTokens(message as never);
	return { type: "message", message };
}

/** The messages that a compaction would summarise now. */
function messagesToSummarise(messages: Message[], keepRecentTokens: number): Message[] {
	const conversation = messages.filter(({ role }) => role !== "system" && role !== "compactionSummary");
	const entries = conversation.map((message) => readLeniently(message, cutPointEntry));
	const { firstKeptEntryIndex } = host.findCutPoint(entries as never, 0, entries.length, keepRecentTokens);
	return conversation.slice(0, firstKeptEntryIndex);
}

/**
 * The room that a request with an `incoming` prompt should leave under the cap. The reply may call a tool, whose result
 * needs room: that is half of what lies above the threshold. And the prompt's size is only an estimate, which can be a
 * fifth too low. For a long prompt, that is the greater risk.
 */
function safetyMargin({ window, threshold }: Plan, incoming: number): number {
	const forToolResult = (window - threshold) / 2;
	const forLowEstimate = incoming / 5;
	return Math.max(forToolResult, forLowEstimate);
}

/**
 * Whether to summarise the `old` messages of a conversation of `tokens`, which with the `incoming` prompt is over the
 * threshold.
 *
 * A compaction that removes less than half the minimum growth is not worth a summary request and an empty cache. And
 * the prompt brings a compaction forward only if the minimum growth is already there (above the baseline, and above
 * what pi would keep), or if its request would not leave the safety margin.
 */
function isWorthCompacting(old: Message[], tokens: number, incoming: number, baseline: number, plan: Plan): boolean {
	const removed = estimateTokens(old);
	const hasGrown = Math.min(tokens - baseline, removed) >= plan.minimumGrowth;
	const lacksMargin = tokens + incoming > plan.window - safetyMargin(plan, incoming);
	return removed >= plan.minimumGrowth / 2 && (tokens > plan.threshold || hasGrown || lacksMargin);
}

/**
 * What a compaction left, given the sizes of the first request after it and of the new prompt in that request. The
 * prompt counts as growth, so it is subtracted. But if that prompt alone exceeds the threshold, another compaction
 * cannot help, so the baseline includes it.
 */
function leftByCompaction(
	requestTokens: number,
	promptTokens: number,
	usualThreshold: number,
): Pick<Baseline, "tokens" | "includesPrompt"> {
	const includesPrompt = promptTokens > usualThreshold;
	return { tokens: includesPrompt ? requestTokens : requestTokens - promptTokens, includesPrompt };
}

/** The baseline that the last compaction set. It is 0 tokens until the provider has counted a request after it. */
function baselineAfterCompaction(messages: Message[], usualThreshold: number): Baseline {
	const time = compactionTime(messages);
	const first = time ? messages.findIndex((message) => hasUsageAfter(message, time)) : -1;
	if (first < 0) return { tokens: 0, time, outcome: "succeeded" };
	const previous = messages.findLastIndex(({ role }, index) => role === "assistant" && index < first);
	const prompts = messages.slice(previous + 1, first).filter(({ role }) => role === "user" || role === "custom");
	const left = leftByCompaction(requestSize(messages[first]), estimateTokens(prompts), usualThreshold);
	return { ...left, time, outcome: "succeeded" };
}

/** The baseline of the last compaction or `failure`, whichever is newer, lowered to the smallest request since. */
function currentBaseline(messages: Message[], usualThreshold: number, failure?: Baseline): Baseline {
	const afterCompaction = baselineAfterCompaction(messages, usualThreshold);
	const baseline = failure && failure.time >= afterCompaction.time ? failure : afterCompaction;
	if (!baseline.tokens) return baseline;
	const laterSizes = messages.filter((message) => hasUsageAfter(message, baseline.time)).map(requestSize);
	return { ...baseline, tokens: laterSizes.reduce((a, b) => Math.min(a, b), baseline.tokens) };
}

/** What applies to one model, whatever the conversation holds. `enabled` is pi's auto-compaction setting. */
type CapSettings = WindowSizes & { model: Model; rule: Rule; enabled: boolean };

/** Where a conversation stands against its cap at one moment. */
interface Status extends CapSettings, Plan {
	baseline: Baseline;
	messages: Message[];
	/** The conversation's size. */
	tokens: number;
	/** The size of the prompt or queued message that is about to join the conversation. */
	incoming: number;
	/** Whether the cap wants pi to compact now, before that message joins. */
	isDue: boolean;
	/** Whether the threshold is higher than usual because of what an extension's compaction left. */
	isPostponedByExtension?: boolean;
}

function isCapped({ window, native }: Status): boolean {
	return window < native;
}

/**
 * Decides whether pi compacts `messages` now, before `incoming` more tokens join them. `failure` is the last failed or
 * cancelled compaction that holds this model back. `getBranch` is slow in a long session, so most calls avoid it.
 */
export function statusOf(
	settings: CapSettings,
	messages: Message[],
	incoming: number,
	failure: Baseline | undefined,
	getBranch: () => Pi.SessionEntry[],
): Status {
	const baseline = currentBaseline(messages, planFor(settings).threshold, failure);
	const plan = planFor(settings, baseline.tokens);
	const tokens = conversationSize(messages);
	const status: Status = { ...settings, ...plan, baseline, messages, tokens, incoming, isDue: false };
	if (plan.isPostponed && baseline.outcome === "succeeded" && !baseline.includesPrompt) {
		status.isPostponedByExtension = host.getLatestCompactionEntry(getBranch() as never)?.fromHook;
	}
	const isOver = () => isCapped(status) && status.tokens + incoming > plan.threshold;
	// The next two steps are slow too, so they run only over the threshold, where they matter.
	if (isOver()) status.tokens -= prunedTokens(messages, getBranch());
	if (!isOver()) return status;
	const old = messagesToSummarise(messages, settings.keepRecentTokens);
	status.isDue = isWorthCompacting(old, status.tokens, incoming, baseline.tokens, plan);
	return status;
}

/**
 * The output that a compactor may ask of `model`. Like pi, it sizes its summary by the reserve, and thinking comes on
 * top of that. A virtual model can have a `maxTokens` of 0, which sets no limit.
 */
function roomForOutput({ reasoning, maxTokens }: Model, reserveTokens: number): number {
	const wanted = reserveTokens + (reasoning ? THINKING_BUDGET : 0);
	return Math.max(DEFAULT_RESERVE, Math.min(wanted, maxTokens || Infinity));
}

/**
 * The window to show a compactor, which is an extension that joins a compaction. That is the cap, if it leaves room to
 * resend the whole conversation. Some compactors check that their request fits the window, and cancel otherwise.
 *
 * They size that input by the provider's count, or as pi does at 3.5 characters a token, which is up to 15% above our
 * estimate. pi keeps 4,096 tokens spare, and the compactor's instructions get as many again.
 */
function compactorWindow({ window, messages, reserveTokens }: Status, selected: Model): number {
	const input = 1.15 * Math.max(conversationSize(messages), estimateTokens(messages));
	return Math.max(window, Math.ceil(input) + 2 * 4096 + roomForOutput(selected, reserveTokens));
}

// ---- Rules: what a branch would have cost ----
//
// `replayCost` works in three steps. `readWork` turns the branch into turns with known sizes. `replay` goes through
// them under one cap, and compacts where pi would. `billFor` puts a price on each request that results.

const CACHE_LIFE_MS = 5 * 60_000;
/** The median size of real summaries, which run from 900 to 4,000 tokens. */
const TYPICAL_SUMMARY = 2700;

type Prices = Model["cost"];
/** The two flags say whether pi checks between tool turns, and whether it has the provider cache a summary request. */
type ReplaySettings = Omit<WindowSizes, "cap"> & { cost: Prices; checksInRun: boolean; cachesSummaries: boolean };
type Bill = { dollars: number; inputTokens: number; compactions: number };

/** One recorded request and its reply. */
interface Turn {
	/** The messages that this request has and the previous one did not. The first is the previous reply. */
	added: Message[];
	/** The estimated size of `added`. */
	tokens: number;
	/** The compaction that was recorded just before this request, if any. */
	compaction?: Pi.CompactionEntry;
	/** Only the last turn has no reply. That turn stands for pi's check after the last run. */
	reply?: Reply;
}

interface RecordedWork {
	turns: Turn[];
	/** The provider's token count divided by our estimate, over the whole branch. */
	scale: number;
	/** The same ratio for single messages, where the growth of their turn shows it. */
	messageScales: Map<Message, number>;
	/** The size of the system prompt and the tool definitions, which no compaction removes. */
	fixedTokens: number;
	/** The size to assume for a summary. */
	summaryTokens: number;
	/** The output to bill for a summary. The summariser's reasoning is part of that, but not of the summary. */
	summaryOutput: number;
}

/** A request in a replay, with the reply and compaction that were recorded for it. A summary request has neither. */
type ReplayedRequest = Pick<Turn, "reply" | "compaction"> & { size: number };

function splitIntoTurns(branch: Pi.SessionEntry[]): Turn[] {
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
	for (const turn of turns) turn.tokens = estimateTokens(turn.added);
	return turns;
}

/** How much larger this turn's request was than the previous one, by the provider's count. */
function growthOf({ added, reply }: Turn): number {
	return requestSize(reply) - requestSize(added[0]);
}

function readWork(branch: Pi.SessionEntry[]): RecordedWork {
	const turns = splitIntoTurns(branch);
	const measured = turns.slice(1).filter((turn) => turn.reply && !turn.compaction && growthOf(turn) >= 0);
	// Both sums start at 5,000, so that a few short messages cannot move the scale far from 1.
	const growth = measured.reduce((sum, turn) => sum + growthOf(turn), 5000);
	const scale = growth / measured.reduce((sum, { tokens }) => sum + tokens, 5000);
	const messageScales = new Map<Message, number>();
	for (const turn of measured) {
		for (const message of turn.added) messageScales.set(message, growthOf(turn) / Math.max(1, turn.tokens));
	}
	const fixedTokens = Math.max(0, requestSize(turns[0]!.reply) - turns[0]!.tokens * scale);
	const lastSummary = turns.findLast(({ compaction }) => compaction)?.compaction?.summary;
	const summaryTokens = lastSummary ? estimateTokens([userMessage(lastSummary)]) * scale : TYPICAL_SUMMARY;
	const outputs = branch.flatMap((entry) => entry.type === "compaction" && entry.usage?.output || []);
	const summaryOutput = outputs.length > 0 ? outputs.reduce((a, b) => a + b) / outputs.length : summaryTokens;
	return { turns, scale, messageScales, fixedTokens, summaryTokens, summaryOutput };
}

/** The size of `messages` as the provider would count it. */
function scaledSize(messages: Message[], { scale, messageScales }: RecordedWork): number {
	return messages.reduce((sum, message) => sum + estimateTokens([message]) * (messageScales.get(message) ?? scale), 0);
}

/** The size of a replayed conversation after `turn`, given its `size` before. */
function sizeAfterTurn(size: number, turn: Turn, { scale }: RecordedWork): number {
	// The replay leaves out recorded compactions. The provider's counts hide the growth across one, so estimate it.
	if (turn.compaction) return size + turn.tokens * scale;
	// The recorded conversation shrank, as after pruning. The replayed one may be smaller, so it shrinks in proportion.
	if (growthOf(turn) < 0) return size * requestSize(turn.reply) / requestSize(turn.added[0]);
	return size + growthOf(turn);
}

function summaryRequestSize(summarised: Message[], { scale, summaryTokens }: RecordedWork): number {
	const serialize = (message: Message) => host.serializeConversation(host.convertToLlm([message as never]));
	const transcript = summarised.map((message) => readLeniently(message, serialize)).join("\n\n");
	return estimateTokens([userMessage(transcript)]) * scale + summaryTokens;
}

/** The requests that the work would have taken under the cap in `sizes`, summary requests included. */
function replay(work: RecordedWork, sizes: WindowSizes & ReplaySettings): ReplayedRequest[] {
	const requests: ReplayedRequest[] = [];
	const conversation: Message[] = [];
	let baseline = 0;
	let size = 0;
	for (const turn of work.turns) {
		const prompts = turn.added.filter(({ role }) => role === "user");
		conversation.push(...turn.added.filter(({ role }) => role !== "user"));
		const plan = planFor(sizes, baseline);
		const isChecked = sizes.checksInRun || prompts.length > 0 || !turn.reply;
		const isOver = isChecked && size + turn.tokens > plan.threshold;
		const summarised = isOver ? messagesToSummarise(conversation, sizes.keepRecentTokens) : [];
		const incoming = isOver ? estimateTokens(prompts) : 0;
		const isDue = isOver && isWorthCompacting(summarised, size + turn.tokens - incoming, incoming, baseline, plan);
		// If there is too little to summarise, let the conversation grow before looking again. Looking at every turn would
		// take quadratic time.
		if (isOver && size > plan.threshold) baseline = size - plan.minimumGrowth / 2;
		size = sizeAfterTurn(size, turn, work);
		// When the conversation shrinks, the baseline comes down with it, as in `currentBaseline`.
		baseline = Math.min(baseline, size);
		if (isDue) {
			requests.push({ size: summaryRequestSize(summarised, work) });
			conversation.splice(0, summarised.length);
			const promptTokens = scaledSize(prompts, work);
			size = work.fixedTokens + work.summaryTokens + scaledSize(conversation, work) + promptTokens;
			baseline = leftByCompaction(size, promptTokens, planFor(sizes).threshold).tokens;
		}
		conversation.push(...prompts);
		if (turn.reply) requests.push({ size, reply: turn.reply, compaction: turn.compaction });
	}
	return requests;
}

/**
 * The price of a request of `size` tokens, of which `cached` are read from the cache. The `recorded` usage gives the
 * output, and says how the other input tokens are split between plain input and cache writes.
 */
function priceOf(prices: Prices, size: number, cached: number, recorded: Partial<Usage>): number {
	const tiers = (prices.tiers ?? []).filter((tier) => size > tier.inputTokensAbove);
	const rates = tiers.sort((a, b) => a.inputTokensAbove - b.inputTokensAbove).at(-1) ?? prices;
	const { input = 0, output = 0, cacheWrite = 0, cacheWrite1h = 0 } = recorded;
	let uncachedRate = rates.input;
	// A provider with no price for cache writes bills them as input. A one-hour write costs twice as much as input.
	if (cacheWrite > 0 && rates.cacheWrite > 0) {
		const writes = (cacheWrite - cacheWrite1h) * rates.cacheWrite + cacheWrite1h * 2 * rates.input;
		uncachedRate = (input * rates.input + writes) / (input + cacheWrite);
	}
	return ((size - cached) * uncachedRate + cached * rates.cacheRead + output * rates.output) / 1e6;
}

/** How many tokens of the `previous` reply's request had left the real cache by the time of `reply`, or Infinity. */
function tokensLostFromCache(previous: Reply, reply: Reply, compactedAt: number, fixedTokens: number): number {
	// After a recorded compaction the cache missed in any case, so the length of the pause has to decide.
	if (previous.timestamp <= compactedAt) return reply.timestamp - previous.timestamp < CACHE_LIFE_MS ? 0 : Infinity;
	const lost = requestSize(previous) - reply.usage.cacheRead;
	// If nearly the whole conversation was lost, the cache had expired, and it would have under any cap.
	return lost > 0.9 * (requestSize(previous) - fixedTokens) ? Infinity : lost;
}

/** What `requests` cost, with a cache that misses where the real one did, and after each summary. */
function billFor(requests: ReplayedRequest[], work: RecordedWork, settings: ReplaySettings): Bill {
	const { fixedTokens, summaryOutput } = work;
	const { cost: prices, cachesSummaries } = settings;
	const lastCacheHit = requests.findLast(({ reply }) => reply?.usage.cacheRead)?.reply;
	// A summary request that is written to the cache is billed like any other request.
	const summaryUsage = { ...cachesSummaries ? lastCacheHit?.usage : {}, output: summaryOutput };
	const bill = { dollars: 0, inputTokens: 0, compactions: 0 };
	const cacheByModel = new Map<string, { reply: Reply; size: number }>();
	let compactedAt = -1;
	for (const { size, reply, compaction } of requests) {
		bill.inputTokens += size;
		if (!reply) {
			bill.dollars += priceOf(prices, size, 0, summaryUsage);
			bill.compactions++;
			cacheByModel.clear();
			continue;
		}
		if (compaction) compactedAt = Date.parse(compaction.timestamp);
		const previous = cacheByModel.get(reply.model);
		const kept = previous ? previous.size - tokensLostFromCache(previous.reply, reply, compactedAt, fixedTokens) : 0;
		// The system prompt and the tools stay in the cache across a compaction.
		const cached = Math.min(size, Math.max(kept, Math.min(fixedTokens, reply.usage.cacheRead)));
		bill.dollars += priceOf(prices, size, cached, reply.usage);
		// A branch without one cache hit is taken to have no cache.
		if (lastCacheHit) cacheByModel.set(reply.model, { reply, size });
	}
	return bill;
}

/** The usage that pi recorded for the replies and summaries on `branch`, where that has all its token counts. */
function recordedUsage(branch: Pi.SessionEntry[]): Usage[] {
	return branch.flatMap((entry) => {
		if (entry.type === "compaction") return entry.usage ?? [];
		return entry.type === "message" && entry.message.role === "assistant" ? entry.message.usage ?? [] : [];
	}).filter((usage) => !Number.isNaN(totalInput(usage)));
}

/** What was paid for `branch`, and what its work would cost under each of `caps`. Takes linear time. */
export function replayCost(
	branch: Pi.SessionEntry[],
	settings: ReplaySettings,
	caps: number[],
): { paid: Bill; bills: Bill[] } {
	const work = readWork(branch);
	const bills = caps.map((cap) => billFor(replay(work, { ...settings, cap }), work, settings));
	const usages = recordedUsage(branch);
	const dollars = usages.reduce((sum, usage) => sum + (usage.cost?.total ?? 0), 0);
	const inputTokens = usages.reduce((sum, usage) => sum + totalInput(usage), 0);
	const compactions = branch.filter(({ type }) => type === "compaction").length;
	return { paid: { dollars, inputTokens, compactions }, bills };
}

// ---- Text: the cost table ----

/** Prices for a model that has none, in the ratios that providers commonly bill. One input token costs 1. */
const TOKEN_WEIGHTS = { input: 1e6, cacheRead: 0.1e6, cacheWrite: 1.25e6, output: 5e6 };
const COMPARED_CAPS = [100_000, 150_000, 200_000, 400_000];

/** The notice at start-up needs this, and `toLocaleString` would slow pi's start. */
function withCommas(tokens: number): string {
	return String(Math.round(tokens)).replace(/\B(?=(\d{3})+$)/g, ",");
}

function describeCost(status: Status, branch: Pi.SessionEntry[]): string {
	const { model, native, window } = status;
	const tier = windowFor("price-tier", model);
	const caps = [...new Set([...COMPARED_CAPS, window, tier, native])].filter((cap) => cap <= native);
	const isPriced = model.cost?.input > 0 || model.cost?.output > 0;
	const prices = isPriced ? model.cost : TOKEN_WEIGHTS;
	const pi = { checksInRun: !piIsBefore("0.84.4"), cachesSummaries: piIsBefore("0.82.0") };
	const { paid, bills } = replayCost(branch, { ...status, ...pi, cost: prices }, caps.sort((a, b) => a - b));
	if (!paid.inputTokens) return "no reply on this branch reports its usage, so there is no cost to estimate";
	const repriced = recordedUsage(branch)
		.reduce((sum, usage) => sum + priceOf(prices, totalInput(usage), usage.cacheRead, usage), 0);
	const wasAtOtherPrices = isPriced && Math.abs(paid.dollars - repriced) > 0.02 * repriced;
	const lacksSummaryCost = branch.some((entry) => entry.type === "compaction" && !entry.usage && !entry.fromHook);
	const remark = lacksSummaryCost ? "plus summaries: pi recorded no cost" : "";

	const figure = (amount: number) => isPriced ? `$${amount.toFixed(2)}` : withCommas(amount);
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

/** Only the first warning of each `kind` is shown. */
type Warning = { kind: string; text: string };

const UNSUPPORTED = `cannot work with pi ${host.VERSION}, which will use the native window for compaction and in the ` +
	"footer. Look for a newer context-cap.ts.";
const BAD_SETTINGS = `the cap cannot act until reserveTokens and keepRecentTokens, under "compaction" in pi's ` +
	"settings.json, are whole numbers. Fix them, then run /reload.";
const REFUSED = "pi refused the prompt that waited for a compaction: ";
const KEPT_WHOLE = "pi keeps that message whole until newer messages push it out.";
const SUMMARY_STAYS = "Every request carries that summary until a compaction replaces it. Raise the cap.";
const MESSAGE_NAMES: Partial<Record<Message["role"], string>> = {
	user: "a paste",
	toolResult: "a tool result",
	compactionSummary: "a summary",
	branchSummary: "a /tree summary",
};

/** Warns if something keeps the cap from acting at all, and says what to change. */
function inactiveWarning(status: Status): Warning | undefined {
	if (status.cap < status.native && Number.isNaN(status.window)) return { kind: "settings", text: BAD_SETTINGS };
	if (!isCapped(status)) return;
	if (!status.enabled) {
		return { kind: "disabled", text: "auto-compaction is off, so the cap cannot act. Turn it on in /settings." };
	}
	const newest = status.messages.at(-1);
	// From 0.80.0 to 0.84.2, pi never compacts if the server reports no usage.
	const piNeedsUsage = !piIsBefore("0.80.0") && piIsBefore("0.84.3");
	if (piNeedsUsage && newest?.role === "assistant" && newest.stopReason === "stop" && !requestSize(newest)) {
		const text = "this server reports no usage, so the cap cannot act. Have it report usage, or update pi.";
		return { kind: "no usage", text };
	}
}

function raisedCapWarning(status: Status): Warning | undefined {
	const { cap, window, reserveTokens, keepRecentTokens } = status;
	if (window === cap || Number.isNaN(window)) return;
	const outcome = isCapped(status) ? `it is raised to ${withCommas(window)}` : "this model is too small to be capped";
	const text = `a cap of ${withCommas(cap)} leaves no room to work beside pi's reserveTokens ` +
		`(${withCommas(reserveTokens)}) and keepRecentTokens (${withCommas(keepRecentTokens)}), so ${outcome}. ` +
		`For so small a cap, lower those under "compaction" in settings.json.`;
	return { kind: outcome, text };
}

/** Describes the largest message, if it alone keeps a conversation of `tokens` from having room under the cap. */
function describeOversizedMessage(tokens: number, status: Status): { what: string; advice: string } | undefined {
	const sizes = status.messages.map((message) => message.role === "system" ? 0 : estimateTokens([message]));
	const largest = sizes.reduce((a, b) => Math.max(a, b), 0);
	const { threshold: usualThreshold, minimumGrowth } = planFor(status);
	if (largest <= status.keepRecentTokens || tokens - largest + minimumGrowth > usualThreshold) return;
	const { role } = status.messages[sizes.indexOf(largest)]!;
	const what = `${MESSAGE_NAMES[role] ?? "a message"} of about ${withCommas(Math.round(largest / 1000) * 1000)} tokens`;
	return { what, advice: role === "compactionSummary" ? SUMMARY_STAYS : KEPT_WHOLE };
}

/** Explains why the threshold is higher than usual. The status shows the `cause`, and the warning adds the remedy. */
function postponedWarning(status: Status): Warning & { cause: string } {
	const waits = `waits until ${withCommas(status.threshold)} tokens`;
	const { outcome } = status.baseline;
	if (outcome !== "succeeded") {
		const cause = outcome === "failed" ? "the last compaction failed" : "the last compaction was cancelled";
		const remedy = outcome === "failed" ? "Fix the cause, then run /compact." : "To compact sooner, run /compact.";
		const text = `${cause}, so the next one ${waits}. ${remedy}`;
		return { kind: `${outcome} since ${compactionTime(status.messages)}`, cause, text };
	}
	const oversized = describeOversizedMessage(status.baseline.tokens, status);
	const left = `left ${withCommas(status.baseline.tokens)} tokens`;
	const noRoom = `too little room under the cap, so the next one ${waits}`;
	if (status.isPostponedByExtension) {
		const cause = `an extension wrote the last compaction and ${left}`;
		const holds = oversized ? ` The conversation holds ${oversized.what}.` : "";
		const text = `${cause}, ${noRoom}.${holds} Check in that extension's settings how much it keeps, raise the cap, ` +
			"or load fewer tools and instructions.";
		return { kind: "no room after an extension", cause, text };
	}
	if (oversized) {
		const cause = `${oversized.what} leaves no room`;
		const text = `${cause} under the cap, so the next compaction ${waits}. ${oversized.advice}`;
		return { kind: oversized.advice, cause, text };
	}
	const cause = `the last compaction ${left}`;
	const text = `${cause}, ${noRoom}. ` +
		`Raise the cap, load fewer tools and instructions, or lower keepRecentTokens under "compaction" in settings.json.`;
	return { kind: "no room", cause, text };
}

/** Warns if a compaction has `failed` for a model that is no longer selected. That does not hold the new one back. */
function switchedWarning(status: Status, failed: Model): Warning | undefined {
	const { model, window, tokens, incoming, messages } = status;
	if (!status.isDue || keyOf(model) === keyOf(failed)) return;
	const text = `the last compaction failed, so the conversation keeps ${withCommas(tokens + incoming)} tokens. ` +
		`${printable(model.id)} is capped at ${withCommas(window)}, so pi tries again with it by your next prompt.`;
	return { kind: `switched to ${keyOf(model)} since ${compactionTime(messages)}`, text };
}

/** Warns if the conversation may grow past the cap, or already has, and says why. */
function pastCapWarning(status: Status): Warning | undefined {
	const { cap, window, threshold, tokens, baseline, messages } = status;
	// A raised cap always has little room, and the user has been warned of that. So a small postponement is not reported.
	if (status.isPostponed && (baseline.outcome !== "succeeded" || window === cap || threshold > window)) {
		return postponedWarning(status);
	}
	if (!isCapped(status) || status.isDue || tokens <= window) return;
	// Stay silent if summarising the older messages, once there are enough of them, will bring it back under the cap.
	if (tokens - estimateTokens(messagesToSummarise(messages, status.keepRecentTokens)) <= window) return;
	const over = `at ${withCommas(tokens)} tokens the conversation is over the cap, but pi has nothing to summarise yet`;
	const oversized = describeOversizedMessage(tokens, status);
	if (oversized) return { kind: oversized.advice, text: `${over}: it holds ${oversized.what}. ${oversized.advice}` };
	return { kind: "nothing old", text: `${over}. It always keeps the newest messages, its instructions and its tools.` };
}

/** The rule from the flag or the variable, if the session has another size of its own. */
function overriddenRule({ command, launch }: CapSources): Rule | undefined {
	return command && command.size !== launch?.size ? launch : undefined;
}

function overrideWarning(sources: CapSources): Warning | undefined {
	const overridden = overriddenRule(sources);
	if (!overridden) return;
	const text = `${sources.command!.why} overrides ${overridden.why}. To undo that, run /${NAME} reset.`;
	return { kind: "override", text };
}

/** Warns if the model is uncapped only because `matchPatterns` has its provider's name as a plain word. */
function providerWarning(status: Status, sources: CapSources): Warning | undefined {
	const { model, native } = status;
	const { value: patterns, source } = sources.config.matchPatterns;
	const find = (word: string) => patterns.find((pattern) => pattern.toLowerCase() === word.toLowerCase());
	const [typed, defaults] = [find(model.provider), DEFAULTS.matchPatterns.value];
	const isCopiedDefault = defaults.includes(model.provider.toLowerCase()) && defaults.every(find);
	if (!typed || isCopiedDefault || !lacksRule(status, sources)) return;
	const glob = `${model.provider}/*`;
	const { size } = ruleFor(model, { ...sources.config, matchPatterns: { value: [glob], source } });
	const text = `${printable(model.id)} is not capped, because ${quote(typed)} in matchPatterns is looked for in the ` +
		`model's id, and not in its provider's name. Write ${quote(glob)} in ${source}, then run /reload.`;
	if (planFor({ ...status, cap: windowFor(size, model) }).window < native) return { kind: glob, text };
}

const NEW_CAP = "new cap";
/** How the warning for a new cap ends. A router's choice shows only as pi starts to compact, too late to warn first. */
const NEW_CAP_ENDINGS = {
	idle: `the next prompt compacts it. To keep it whole, run /${NAME} off.`,
	running: `pi compacts it by the end of this run. To keep it whole, run /${NAME} off, and cancel the compaction ` +
		"if it has begun.",
	compacting: `pi compacts it now. To keep it whole, cancel that and run /${NAME} off.`,
};

/** Warns if a switch, a command or a resume has put the conversation under a cap that it already exceeds. */
function newCapWarning(status: Status, situation: keyof typeof NEW_CAP_ENDINGS): Warning | undefined {
	const { model, window, threshold, tokens } = status;
	if (!status.isDue || tokens <= threshold) return;
	const text = `the conversation holds ${withCommas(tokens)} tokens and ${printable(model.id)} is capped at ` +
		`${withCommas(window)}, so ${NEW_CAP_ENDINGS[situation]}`;
	return { kind: `${NEW_CAP} ${window} ${keyOf(model)}`, text };
}

// ---- Text: the status ----

const LOWER_SETTINGS =
	'lower reserveTokens and keepRecentTokens\nunder "compaction" in settings.json, then run /reload';

/** The notice at start-up, given the `capped` models of the catalog. There is none if no model at all is capped. */
function describeStartup(status: Status | undefined, capped: Model[]): string | undefined {
	const total = capped.filter((model) => !status || keyOf(model) !== keyOf(status.model)).length;
	if (status && isCapped(status)) {
		const { model, window, native } = status;
		return `capped ${total + 1} model(s); ${printable(model.id)} at ${withCommas(window)} of ${withCommas(native)}`;
	}
	if (!total) return;
	if (!status) return `capped ${total} model(s)`;
	const until = status.model.api === VIRTUAL_API ? " until it routes to a capped model" : "";
	return `capped ${total} model(s); ${printable(status.model.id)} is not capped${until}`;
}

/** The notice for a /tree jump that changed the size from /context-cap, which is stored on the branch. */
function describeJump(before: Size | undefined, after: Size | undefined, status?: Status): string {
	const change = `the /tree jump ${after ? "restored" : "undid"} /${NAME} ${after ?? before}`;
	if (!status) return change;
	const effect = isCapped(status) ? `capped at ${withCommas(status.window)}` : "not capped";
	return `${change}, so ${printable(status.model.id)} is ${effect}`;
}

/** The notice for a compaction ahead of a run. Until it ends, pi does not show the message that starts that run. */
function describeWait({ threshold }: Status): string {
	return `with the new message, the conversation would be over ${withCommas(threshold)} tokens, ` +
		"so pi compacts before sending it. In pi's terminal, Esc cancels only the compaction, " +
		"and the message still goes out.";
}

function describeCap(status: Status): string {
	const { model, cap, window, native, rule } = status;
	if (rule.size === "price-tier" && native > 0 && cap === native) {
		if (model.cost?.tiers?.length) return "none: the window ends before the higher price starts";
		return "none: pi knows no price tier for this model";
	}
	if (window === cap) return isCapped(status) ? withCommas(cap) : "none";
	if (!isCapped(status)) return `none: the model is too small for a cap of ${withCommas(cap)}\n${LOWER_SETTINGS}`;
	return `${withCommas(window)}, raised from ${withCommas(cap)} to fit reserveTokens and keepRecentTokens`;
}

function describeThreshold(status: Status): string {
	if (!status.enabled) return "never: auto-compaction is off";
	if (status.threshold <= 0) {
		return `any size: reserveTokens (${withCommas(status.reserveTokens)}) fills the native window,\n` +
			"so pi tries to compact after every reply";
	}
	const clauses = [withCommas(status.threshold)];
	if (status.isPostponed) clauses.push(`as ${postponedWarning(status).cause}`);
	const isOver = isCapped(status) && status.tokens > status.threshold;
	if (isOver && !status.isDue) clauses.push("but pi has nothing to summarise yet");
	return clauses.join(", ");
}

/** Whether the model is uncapped only because nothing names it. */
function lacksRule({ model, cap, native }: Status, { command, launch, config }: CapSources): boolean {
	if (command || launch || cap < native || model.api === VIRTUAL_API) return false;
	return ![...config.models.values()].some(({ key }) => keyMatches(key, model));
}

/** Suggests a size only if it causes no warning: it is not raised, and leaves the minimum growth after a compaction. */
function describeHowToCap(status: Status): string {
	if (!status.enabled) return "first turn on auto-compaction in /settings";
	const size = (["price-tier", "50%", "75%"] as const).find((size) => {
		const cap = windowFor(size, status.model);
		const { window, isPostponed } = planFor({ ...status, cap }, status.keepRecentTokens * LEFT_PER_KEPT_TOKEN);
		return cap < status.native && window === cap && !isPostponed;
	});
	if (!size) return `first ${LOWER_SETTINGS}`;
	const setting = `"models": { ${printable(JSON.stringify(keyOf(status.model)))}: "${size}" }`;
	const edit = isMissingOrBlank(globalFile()) ? `put { ${setting} } in` : `add ${setting} to`;
	return `${edit} ${printable(globalFile())}\nthen run /reload`;
}

/** The answer to a bare /context-cap. `used` is the token count that pi's footer shows. */
function describeStatus(status: Status, sources: CapSources, catalog: Model[], used?: number | null): string {
	const { model, native, rule } = status;
	const entries = [...sources.config.models.values()];
	const unused = entries.filter(({ key }) => ![model, ...catalog].some((m) => keyMatches(key, m)));
	const overridden = overriddenRule(sources);
	return [
		printable(keyOf(model)),
		`native window  ${native > 0 ? withCommas(native) : "unknown until the router has chosen a model"}`,
		`cap            ${describeCap(status)}`,
		...native > 0 ? [`compacts at    ${describeThreshold(status)}`] : [],
		`used so far    ${typeof used === "number" ? withCommas(used) : "unknown until the next reply"}`,
		`rule           ${rule.why}`,
		...overridden ? [`overrides      ${overridden.why}, until /${NAME} reset`] : [],
		...lacksRule(status, sources) && !sources.errors.length ? [`to cap it      ${describeHowToCap(status)}`] : [],
		...unused.map(({ key, source }) => `unused key     ${entryName(key)} matches no model (${source})`),
		...sources.errors.map((error) => `ignored        ${error}`),
	].map((row) => row.replaceAll("\n", "\n".padEnd(18))).join("\n  ");
}

// ---- Config ----

/**
 * The entries of a file's `models` objects, in order. A mistake is an error only in a value that JSON would keep: one
 * in the last object, and the last there for its key. Any other is skipped, and added to `warnings`.
 */
function parseModels(objects: unknown[], source: string, warnings: string[]): ModelEntry[] {
	function parseOrSkip<T>(isKept: boolean, parse: () => T[]): T[] {
		try {
			return parse();
		} catch (error) {
			if (isKept) throw error;
			warnings.push(`Skipped in ${source}: ${(error as Error).message}`);
			return [];
		}
	}
	const models = objects.flatMap((object) => {
		const isLast = object === objects.at(-1);
		const entries = parseOrSkip(isLast, () => parseEntries(object, "models", `{ "claude-opus-4-6": "150k" }`));
		return entries.flatMap(([id, size]) => {
			const isKept = isLast && Reflect.get(object as object, id) === size;
			return parseOrSkip(isKept, () => [{ key: id.trim(), value: parseSize(size, entryName(id)), source }]);
		});
	});
	warnings.push(...repeatWarnings(models.map(({ key }) => key), source, entryName));
	return models;
}

/** `base` with the settings in `text` applied: key by key, and `models` entry by entry. `source` names the file. */
export function parseConfig(text: string, source: string, base: Config): Config {
	const config = { ...base, models: new Map(base.models), warnings: [...base.warnings] };
	const settings = parseSettings(text);
	const singleKeys = settings.map(([key]) => key).filter((key) => KEYS.includes(key) && key !== "models");
	config.warnings.push(...repeatWarnings(singleKeys, source));
	for (const [key, value] of new Map(settings)) {
		if (key === "cap") {
			config.cap = { value: parseSize(value, key), source };
		} else if (key === "appliesOver") {
			const wanted = `a token count from 1,000 up, like "200k", or 0 for any window`;
			const size = value === 0 || value === "0" ? 0 : parseSize(value, key, wanted);
			if (typeof size !== "number") rejectValue(key, value, wanted);
			config.appliesOver = { value: size, source };
		} else if (key === "matchPatterns") {
			config.matchPatterns = { value: parsePatterns(value, key, `a list like ["claude", "gpt-5*"]`), source };
		} else if (key === "models") {
			const objects = settings.filter(([other]) => other === key).map(([, object]) => object);
			for (const entry of parseModels(objects, source, config.warnings)) {
				// Deleting first moves the key to the end of the map, where it wins a tie in `ruleFor`.
				config.models.delete(entry.key.toLowerCase());
				config.models.set(entry.key.toLowerCase(), entry);
			}
		} else config.warnings.push(`Skipped in ${source}: ${describeUnknownKey(key)}`);
	}
	return config;
}

/** Whether there is no file at `path`, or one with only comments and white space. */
function isMissingOrBlank(path: string): boolean {
	try {
		return parseJsonc(readText(path)) === undefined;
	} catch {
		return !existsSync(path);
	}
}

// ---- Shared: this section is identical in provenance.ts and context-cap.ts ----

const MAX_FILE_BYTES = 1_000_000;
const MAX_DEPTH = 32;
/**
 * One token of JSONC: a comment, a string, a bare word, any other character, or the end of the text. A comment or a
 * string matches even if it is never closed, so that the parser can report it.
 */
const JSONC_TOKEN = /\/\/[^\r\n]*|\/\*[^]*?(?:\*\/|$)|"[^"\\\r\n]*(?:\\.[^"\\\r\n]*)*"?|[\w.+-]+|\S|$/g;
/** An object has one value for each key. So each object in a config also lists all its entries under this symbol. */
const ENTRIES = Symbol("entries");

/** The part of `ctx` that is needed to show the user a message. */
type Screen = Pick<Pi.ExtensionContext, "hasUI" | "ui">;
type Level = "info" | "warning" | "error";
type Entry = [key: string, value: unknown];

/** Whether `pattern` matches all of `text`. Case is ignored, and only `*` is special. It never backtracks. */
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

/** Escapes line breaks and control characters, so that a model id or a path cannot garble a note or the terminal. */
function printable(text: string): string {
	return text.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, (char) => `\\u{${char.codePointAt(0)?.toString(16)}}`);
}

/** A value as an error message shows it: as JSON, cut to 80 characters. */
function quote(value: unknown): string {
	const text = typeof value === "number" ? String(value) : JSON.stringify(value) ?? "nothing";
	return printable(text.length > 80 ? `${text.slice(0, 80)}…` : text);
}

/** Parses JSON with comments and trailing commas. Text with only comments and white space gives `undefined`. */
export function parseJsonc(text: string): unknown {
	const tokens = [...text.matchAll(JSONC_TOKEN)].filter(([token]) => !/^\/\/|^\/\*[^]*\*\/$/.test(token));
	// Read as UTF-8, other encodings give NULs or replacement characters. Those do no harm only in a comment.
	const garbled = tokens.findIndex(([token]) => /[\0\ufffd]/.test(token));
	let at = Math.max(0, garbled);
	const peek = () => tokens[at]![0];
	function fail(problem: string): never {
		if (peek().startsWith("/*")) problem = "this comment is never closed; end it with */";
		if (peek() === "`") problem = "this looks like a Markdown code fence; remove the ``` lines";
		const before = text.slice(0, tokens[at]!.index).split(/\r\n?|\n/);
		const line = text.split(/\r\n?|\n/)[before.length - 1]!;
		if (/[‘’“”„]/.test(line)) problem += `; use straight quotes ("), not curly ones`;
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
	function member(depth: number): Entry {
		if (!peek().startsWith('"')) fail("expected a key in double quotes");
		const key = String(value(depth));
		if (!take(":")) fail("expected a colon after the key");
		return [key, value(depth + 1)];
	}
	function value(depth: number): unknown {
		if (depth > MAX_DEPTH) fail(`nested too deeply; the limit is ${MAX_DEPTH} levels`);
		if (take("[")) return list("]", () => value(depth + 1));
		const entries = take("{") && list("}", () => member(depth));
		if (entries) return Object.defineProperty(Object.fromEntries(entries), ENTRIES, { value: entries });
		try {
			const scalar: unknown = JSON.parse(peek());
			at++;
			return scalar;
		} catch {
			if (peek().startsWith('"')) fail("this string is not closed on its line, or holds a tab or a bad \\ escape");
			fail(`expected a value${peek() && `, not ${quote(peek())}`}; text goes in double quotes`);
		}
	}
	if (garbled >= 0) fail("the file is in another encoding; save it as UTF-8");
	const result = peek() ? value(1) : undefined;
	return peek() ? fail("expected the end of the file; remove what follows") : result;
}

/** A byte-order mark stays in the text, and `parseJsonc` skips it as white space. */
function readText(path: string): string {
	const stats = statSync(path);
	if (!stats.isFile()) throw new TypeError(`this is a ${stats.isDirectory() ? "folder" : "device"}; put a file here`);
	if (stats.size > MAX_FILE_BYTES) throw new RangeError("the file is too large; the limit is 1 MB");
	return readFileSync(path, "utf8");
}

/** `base` with the settings of the file at `path` applied, if that file exists. Any error names the file. */
function readConfig(path: string, base: Config): Config {
	try {
		return parseConfig(readText(path), printable(path), base);
	} catch (error) {
		const { code, message } = error as NodeJS.ErrnoException;
		if (code === "ENOENT" || code === "ENOTDIR") return base;
		const problem = code === "EACCES" || code === "EPERM" ? "permission denied; make the file readable" : message;
		throw new Error(`Cannot use ${printable(path)}: ${problem}`, { cause: error });
	}
}

function rejectValue(field: string, value: unknown, wanted: string): never {
	throw new TypeError(`${field} is ${quote(value)}; expected ${wanted}`);
}

/** The entries of a JSON object, without the keys that people use as comments, such as `$schema` and `_note`. */
function parseEntries(value: unknown, field: string, example: string): Entry[] {
	if (typeof value !== "object" || !value || Array.isArray(value)) {
		rejectValue(field, value, `an object like ${example}`);
	}
	const entries: Entry[] = Reflect.get(value, ENTRIES);
	return entries.filter(([key]) => !/^(\$|_(?!_)|\/\/)/.test(key));
}

function parsePatterns(value: unknown, field: string, wanted: string): string[] {
	if (!Array.isArray(value)) rejectValue(field, value, wanted);
	const bad = value.findIndex((item) => typeof item !== "string" || !item.trim());
	if (bad >= 0) rejectValue(`${field}[${bad}]`, value[bad], `text like "*claude*"`);
	return value.map((item) => item.trim());
}

/** The entries in a config text, repeats included. A known key in another letter case is spelt as in `KEYS`. */
function parseSettings(text: string): Entry[] {
	const json = parseJsonc(text);
	const entries = json === undefined ? [] : parseEntries(json, "the file's content", `{ "${KEYS[0]}": … }`);
	return entries.map(([typed, value]) => [KEYS.find((key) => matchesGlob(key, typed.trim())) ?? typed, value]);
}

/** One warning for each of `keys` that repeats, in any letter case. `nameOf` says how the warning names a key. */
function repeatWarnings(keys: string[], source: string, nameOf: (key: string) => string = quote): string[] {
	const seen = new Set<string>();
	const repeated = new Map<string, string>();
	for (const key of keys) {
		if (seen.has(key.toLowerCase())) repeated.set(key.toLowerCase(), key);
		seen.add(key.toLowerCase());
	}
	return [...repeated.values()].map((key) =>
		`In ${source}, ${nameOf(key)} is set more than once, and the last value applies. Remove the others.`
	);
}

/** Lists the known keys, and suggests one if it shares most of its letters with the `typed` key. */
function describeUnknownKey(typed: string): string {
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

/** `CONFIG_DIR_NAME` exists from 0.79.7. */
function projectFile({ cwd }: Pi.ExtensionContext): string {
	return join(cwd, "CONFIG_DIR_NAME" in host ? String(host.CONFIG_DIR_NAME) : ".pi", "extensions", `${NAME}.json`);
}

/** The project's config file, unless pi distrusts the project. pi tells extensions of that from 0.79.1. */
function trustedFiles(ctx: Pi.ExtensionContext): string[] {
	return ctx.isProjectTrusted?.() === false ? [] : [projectFile(ctx)];
}

/** The last lines of a status, if the project has a config file that waits for the user's trust. */
function describeUntrustedFile(ctx: Pi.ExtensionContext): string {
	if (trustedFiles(ctx).length > 0 || !existsSync(projectFile(ctx))) return "";
	const remedy = "you trust this project with /trust in pi's terminal, and restart pi";
	return `\n  ignored until ${remedy}:\n    ${printable(projectFile(ctx))}`;
}

/** For the changes in pi that feature detection cannot find. A numeric `localeCompare` would slow pi's start. */
function piIsBefore(release: `${number}.${number}.${number}`): boolean {
	const padded = (version: string) => version.replace(/\d+/g, (digits) => digits.padStart(4, "0"));
	return padded(host.VERSION) < padded(release);
}

/**
 * Shows the user a message. It never reaches the model. pi redraws the terminal just after a session starts or a /tree
 * jump. A message that `mustStay` waits a moment, so that it is not erased.
 */
function show({ hasUI, ui }: Screen, text: string, level: Level, mustStay = level !== "info"): void {
	if (hasUI && mustStay && process.stdout.isTTY) setTimeout(() => ui.notify(`${NAME}: ${text}`, level), 100);
	else if (hasUI) ui.notify(`${NAME}: ${text}`, level);
	// Without a UI, use standard error, since print and JSON modes need standard output. If the terminal is in raw
	// mode, this session is a subagent, and writing would garble its parent's screen.
	else if (!process.stdin.isRaw) process.stderr.write(`${NAME}: ${text}\n`);
}

// ---- End of the shared section ----

// ---- pi's internals: reaching the session ----

type Undo = () => void;
/** Changes a session. Each step yields a function that undoes it, so that it can be undone if a later step throws. */
type Attachment = (session: Pi.AgentSession, cap: SessionCap, ctx: Pi.ExtensionContext) => Iterable<Undo>;

/**
 * pi does not give an extension its `AgentSession`. But `ctx.getContextUsage()` calls a method of that session, so this
 * replaces the method for one call, and notes what `this` was.
 */
function findSession(ctx: Pi.ExtensionContext): Pi.AgentSession {
	// When pi 0.73.1 runs on Bun, `host` can be a second copy of pi. So also try the class in each loaded module.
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
	throw new Error("the extension cannot reach pi's session");
}

/** Overrides methods of this one object, by inserting `methods` as its prototype. There, `super` has the originals. */
function overrideMethods(target: object, methods: object): Undo {
	Object.setPrototypeOf(methods, Object.getPrototypeOf(target));
	Object.setPrototypeOf(target, methods);
	return () => {
		// Another extension may have inserted a prototype of its own since, so find ours in the chain.
		let child = target;
		while (child && Object.getPrototypeOf(child) !== methods) child = Object.getPrototypeOf(child);
		if (child) Object.setPrototypeOf(child, Object.getPrototypeOf(methods));
	};
}

/** Replaces `getCompactionSettings` for this one session. It needs a proxy: sessions can share a settings manager. */
function overrideSettings(session: Pi.AgentSession, getCompactionSettings: (model?: Model) => object): Undo {
	const { settingsManager } = session;
	const proxy = new Proxy(settingsManager, {
		get(target, key) {
			const value = key === "getCompactionSettings" ? getCompactionSettings : Reflect.get(target, key);
			return typeof value === "function" ? value.bind(target) : value;
		},
	});
	Object.assign(session, { settingsManager: proxy });
	return () => session.settingsManager === proxy && Object.assign(session, { settingsManager });
}

type CompactionSettings = Pick<CapSettings, "enabled" | "reserveTokens" | "keepRecentTokens">;

/**
 * pi's compaction settings, or `undefined` if pi rejects them, which pi reports itself. Before 0.86.0, pi accepts a
 * number in quotes, so this does too.
 */
function readCompactionSettings(manager: Pi.SettingsManager, model?: Model): CompactionSettings | undefined {
	let settings: CompactionSettings;
	try {
		settings = manager.getCompactionSettings(model);
	} catch {
		return;
	}
	const { enabled, reserveTokens, keepRecentTokens } = settings;
	if (reserveTokens === undefined) throw new Error("pi's settings have no reserveTokens");
	return { enabled, reserveTokens: Number(reserveTokens), keepRecentTokens: Number(keepRecentTokens) };
}

/** From 0.99.0, the footer caches its figures until the model object changes. An equal copy makes it reread them. */
function refreshFooter(session: Pi.AgentSession, ctx: Pi.ExtensionContext): void {
	// `ctx.model` could be a compactor's copy. See `emitWithCappedModel`.
	if (ctx.mode === "tui" && session.model) session.agent.state.model = { ...session.model };
}

// ---- pi's internals: making pi compact at the cap ----

/**
 * Makes the session ask `cap` when to compact and which window to show.
 *
 * At each check, pi reads its settings, and compacts if tokens > window - reserveTokens. A reserve larger than the
 * window therefore forces a compaction. With a native window of 1,000,000 and a cap of 200,000:
 *
 *   At 150,000 tokens, pi gets the true reserve.     150,000 > 1,000,000 - 16,384 is false.
 *   At 190,000 tokens, pi gets the forced reserve.   190,000 > 1,000,000 - 1,000,001 is true, so pi compacts.
 */
function* attachCap(session: Pi.AgentSession, cap: SessionCap): Iterable<Undo> {
	const { settingsManager } = session;
	let routedTo: Model | undefined;
	let compactionsStarted = 0;

	yield overrideSettings(session, (selected) => {
		const dueStatus = cap.guard(() => cap.onCheck(routedTo));
		const settings = settingsManager.getCompactionSettings(selected);
		if (!dueStatus || session.isCompacting) return settings;
		// pi passes this object on to the compaction and to other extensions, which size the summary by its reserve. So
		// the getter gives the true reserve again as soon as a compaction has started.
		const startedBefore = compactionsStarted;
		const get = () => compactionsStarted === startedBefore ? dueStatus.native + 1 : settings.reserveTokens;
		return Object.defineProperty({ ...settings }, "reserveTokens", { get });
	});
	yield session.subscribe((event) => {
		if (event.type === "turn_start") cap.guard(() => cap.onTurnStart());
		if (event.type === "compaction_end") cap.guard(() => cap.onCompactionEnd(event));
		if (event.type !== "compaction_start") return;
		compactionsStarted++;
		cap.guard(() => cap.onCompactionStart(event.reason));
	});
	yield overrideMethods(session, {
		// The footer, `ctx.getContextUsage()` and RPC's `get_session_stats` all read this.
		getContextUsage() {
			const usage = super.getContextUsage();
			const window = usage && cap.guard(() => cap.window());
			return window ? { ...usage, contextWindow: window, percent: usage.tokens && 100 * usage.tokens / window } : usage;
		},
		// From 1.2.0, this is handed whatever starts a run, as pi will send it, and makes the check ahead of that run.
		_prepareRun(trigger: Trigger, ...rest: unknown[]) {
			return cap.makeRoomFor(trigger, () => super._prepareRun(trigger, ...rest));
		},
		// From 0.99.0, this argument is the only place that shows which model a virtual model has just chosen.
		_exceedsCompactionThreshold(model: Model, ...rest: unknown[]) {
			routedTo = model;
			try {
				return super._exceedsCompactionThreshold(model, ...rest);
			} finally {
				routedTo = undefined;
			}
		},
	});
}

/**
 * Keeps pi from stranding a message that was typed during a compaction after a run. The terminal sends that message at
 * `compaction_end`, and a few microtasks later pi takes a last look at its queue. Another extension's `input` hook can
 * delay the message until just after that look, and it then stays in the queue until the next prompt.
 *
 * So straight after a compaction, the look waits for `process.nextTick`. That lets the microtasks finish, but lets no
 * timer or client in. An `agent_before_settle` hook could wait too, but any such hook stops pi's cache warming.
 */
function* attachQueuePause(session: Pi.AgentSession): Iterable<Undo> {
	let hasJustCompacted = false;
	yield session.subscribe(({ type }) => {
		if (type === "compaction_end") hasJustCompacted = true;
		if (type === "agent_end") hasJustCompacted = false;
	});
	yield overrideMethods(session, {
		_runBeforeSettleBoundary(...args: unknown[]) {
			const look = () => super._runBeforeSettleBoundary(...args);
			return hasJustCompacted ? new Promise((resolve) => process.nextTick(resolve)).then(look) : look();
		},
	});
}

/**
 * Over RPC, pi responds to a prompt from `onStarted`, after any compaction ahead of it. A client could give up by then,
 * and send the prompt again. So if the cap causes that compaction, the response goes out as it starts.
 */
function* attachEarlyResponse(session: Pi.AgentSession, cap: SessionCap, ctx: Pi.ExtensionContext): Iterable<Undo> {
	if (ctx.mode !== "rpc") return;
	yield overrideMethods(session, {
		_startRun(trigger: Trigger, onStarted: unknown, ...rest: unknown[]) {
			cap.onPromptDelayed = undefined;
			if (typeof onStarted !== "function") return super._startRun(trigger, onStarted, ...rest);
			let lastCaller: "cap" | "pi" | undefined;
			const respond = (caller: typeof lastCaller) => {
				if (!lastCaller) onStarted();
				lastCaller = caller;
			};
			cap.onPromptDelayed = () => respond("cap");
			const run = super._startRun(trigger, () => respond("pi"), ...rest);
			// Once it has responded, pi drops any error. And it starts no run, whose end the client would wait for.
			run.catch(({ message }: Error) => {
				if (lastCaller !== "cap") return;
				show(cap.warnings.screen, REFUSED + message, "error", false);
				Reflect.get(session, "_emit")?.call(session, { type: "agent_settled", aborted: false });
			});
			return run;
		},
	});
}

// ---- pi's internals: showing the cap to compactors ----

/** A copy of a model with a smaller window. `contextCap` also marks any copy that a compactor makes of it. */
type CappedModel = Model & { contextCap?: { shown: number; native: number } };

/** `model` without the mark, and with its native window, unless a compactor has given it a window of its own. */
function plainModel(model: CappedModel): Model {
	if (!model?.contextCap) return model;
	const { contextCap: { shown, native }, ...plain } = model;
	return plain.contextWindow === shown ? { ...plain, contextWindow: native } : plain;
}

/**
 * Whoever copies or sends a model reads one of these before its window. A spread starts with the mark, and pi reads
 * `samplingParams` as it limits a request's output. From 0.80.3 to 1.0.1, only `api` is sure to come before that.
 */
const SENDING_FIELDS = ["contextCap", "baseUrl", "samplingParams"];
if (!piIsBefore("0.80.3") && piIsBefore("1.0.2")) SENDING_FIELDS.push("api");

/**
 * Makes a copy of `model`, and returns the getter for `ctx.model`. Each call gives that copy the window `shown`, and
 * each read of one of the `SENDING_FIELDS` gives it the native window back, so that no reply is cut. Accessors do this,
 * since a compactor may freeze the copy. Its JSON is `model`'s, by which a compactor checks that it is the same model.
 */
function cappedCopy(model: Model, shown: number): () => CappedModel {
	const fields: CappedModel = { contextCap: { shown, native: model.contextWindow }, ...model };
	const copy = { ...fields };
	let isShown = true;
	for (const key of SENDING_FIELDS) {
		const get = () => {
			isShown = false;
			return Reflect.get(fields, key);
		};
		Object.defineProperty(copy, key, { get, set: (value) => Reflect.set(fields, key, value) });
	}
	Object.defineProperty(copy, "contextWindow", {
		get: () => isShown ? shown : fields.contextWindow,
		set: (tokens) => shown = fields.contextWindow = tokens,
	});
	function toJSON(): Model {
		const [wasShown, json] = [isShown, { ...plainModel(copy) }];
		isShown = wasShown;
		return json;
	}
	Object.defineProperty(copy, "toJSON", { value: toJSON });
	return () => {
		isShown = true;
		return copy;
	};
}

/** A compactor can keep its `ctx.model` for a later request. `Reflect` does not throw on a frozen object. */
function restoreNativeWindow(copy: CappedModel): void {
	Reflect.set(copy, "contextWindow", plainModel(copy).contextWindow);
	Reflect.deleteProperty(copy, "contextCap");
}

/** A compactor that loads first can select a stored copy before the cap starts, and pi may apply that only later. */
function restoreSessionModel({ model, agent }: Pi.AgentSession): void {
	if (model && "contextCap" in model) agent.state.model = plainModel(model as CappedModel);
}

/**
 * Calls `emit`, whose hooks get a capped copy as `ctx.model` until the last of them has returned. A `ctx` keeps the
 * private `getModel` that the runner had when pi made it. `emit` makes their `ctx` at once, and runs the first hook up
 * to its first `await`. So the only other `ctx` with the copy is one that this hook has caused by then.
 */
function emitWithCappedModel(runner: object, cap: SessionCap, emit: () => Promise<unknown>): Promise<unknown> {
	const getModel: () => Model | undefined = Reflect.get(runner, "getModel");
	const copies = new Map<Model, (() => CappedModel) | undefined>();
	let isOver = false;
	Reflect.set(runner, "getModel", () => {
		const model = getModel();
		if (!model || isOver) return model;
		if (!copies.has(model)) copies.set(model, cap.guard(() => cap.modelForCompactor(model)));
		return copies.get(model)?.() ?? model;
	});
	const result = emit();
	Reflect.set(runner, "getModel", getModel);
	return result.finally(() => {
		isOver = true;
		copies.forEach((copy) => copy && restoreNativeWindow(copy()));
	});
}

/** Compactors size their work by `ctx.model.contextWindow`. If pi has no `getModel`, they see the native window. */
function* attachCappedModel(session: Pi.AgentSession, cap: SessionCap): Iterable<Undo> {
	const runner = session.extensionRunner;
	if (!runner || !("getModel" in runner)) return;
	yield overrideMethods(session, {
		// A compactor can select its `ctx.model`, or a copy of it. In the session, the smaller window would cut replies.
		setModel(model: Model, ...rest: unknown[]) {
			return super.setModel(plainModel(model), ...rest);
		},
	});
	yield overrideMethods(runner, {
		emit(event: { type: string }, ...rest: unknown[]) {
			const emit = () => super.emit(event, ...rest);
			return event.type === "session_before_compact" ? emitWithCappedModel(runner, cap, emit) : emit();
		},
	});
}

// ---- pi's internals: what pi is about to send ----

/** What starts a run: a prompt after every `input` hook, skill and template, or an extension's message. */
type Trigger =
	| Pick<Pi.BeforeAgentStartUserEvent, "messageType" | "prompt" | "images">
	| Pick<Pi.BeforeAgentStartCustomEvent, "messageType" | "message">;

/** An RPC client can send any value for the images, which pi passes on. */
function promptMessage(text: string, images?: Pi.InputEvent["images"]): Message {
	return userMessage([{ type: "text", text }, ...Array.isArray(images) ? images : []]);
}

/** The messages that a run starts with: its trigger, and those that extensions have kept for the next turn. */
function startingMessages(session: Pi.AgentSession, trigger: Trigger): Message[] {
	const first = trigger.messageType === "custom" ? trigger.message : promptMessage(trigger.prompt, trigger.images);
	return [first, ...Reflect.get(session, "_pendingNextTurnMessages") ?? []];
}

/** The queued messages that pi sends with its next request. It sends follow-ups only if it has nothing else to send. */
function nextQueuedMessages(session: Pi.AgentSession, hasPrompt: boolean): readonly string[] {
	const steering = session.getSteeringMessages();
	const hasOtherInput = hasPrompt || steering.length > 0 || session.messages.at(-1)?.role === "toolResult";
	const [queue, mode] = hasOtherInput
		? [steering, session.steeringMode]
		: [session.getFollowUpMessages(), session.followUpMode];
	return mode === "all" ? queue : queue.slice(0, 1);
}

/** The size of what joins the conversation just after pi's check. */
function incomingTokens(session: Pi.AgentSession, prompts: Message[]): number {
	// Under a virtual model, pi checks again once those messages have joined and the physical model is known.
	if (session.model?.api === VIRTUAL_API) return 0;
	return estimateTokens([...prompts, ...nextQueuedMessages(session, prompts.length > 0).map(userMessage)]);
}

// ---- The extension ----

const COMPLETIONS = ["100k", "150k", "200k", "25%", "50%", "price-tier", "off", "reset", "cost"];
/** /reload loads this file again, but keeps the session. There, the old copy names the active model if capped. */
const BEFORE_RELOAD = Symbol.for(`${NAME}.beforeReload`);

/** Where a cap can come from. The command beats the flag or variable (`launch`), and that beats the config files. */
type CapSources = { command?: Rule; launch?: Rule; config: Config; errors: string[] };

/** Runs `read`. If it throws, this shows the error and adds it to `errors`. The other sources then still apply. */
function readOrShowError<T>(screen: Screen, read: () => T, errors: string[], hint = ""): T | undefined {
	try {
		return read();
	} catch (error) {
		errors.push((error as Error).message + hint);
		show(screen, errors.at(-1)!, "error");
	}
}

function parseRule(screen: Screen, value: unknown, source: string, errors: string[] = []): Rule | undefined {
	if (value === undefined || value === null) return;
	const size = readOrShowError(screen, () => parseSize(value, source), errors);
	return size ? { size, why: `${size} (${source})` } : undefined;
}

function readCapSources(ctx: Pi.ExtensionContext, flag: unknown): CapSources {
	const errors: string[] = [];
	let config = DEFAULTS;
	for (const path of [globalFile(), ...trustedFiles(ctx)]) {
		config = readOrShowError(ctx, () => readConfig(path, config), errors) ?? config;
	}
	for (const warning of config.warnings) show(ctx, warning, "warning");
	const launch = parseRule(ctx, flag, `--${NAME}`, errors) ??
		parseRule(ctx, process.env.PI_CONTEXT_CAP || undefined, "PI_CONTEXT_CAP", errors);
	return { config, launch, errors };
}

/** The size that /context-cap last stored on this branch. A reset is stored as `{ size: null }`. */
function readCommandRule(ctx: Pi.ExtensionContext): Rule | undefined {
	const entry = ctx.sessionManager.getBranch().findLast((e) => e.type === "custom" && e.customType === NAME);
	const size = (entry as Pi.CustomEntry<{ size: unknown }> | undefined)?.data?.size;
	return parseRule(ctx, size, `/${NAME} in this session`);
}

function showUnsupported(screen: Screen, error: unknown): void {
	show(screen, `${UNSUPPORTED} (${(error as Error).message})`, "warning");
}

/** Shows each kind of warning once. */
class Warnings {
	private shownKinds = new Set<string>();

	constructor(readonly screen: Screen) {}

	showOnce(warnings: (Warning | undefined)[]): void {
		for (const warning of warnings) {
			if (!warning || this.shownKinds.has(warning.kind)) continue;
			this.shownKinds.add(warning.kind);
			show(this.screen, warning.text, "warning");
		}
	}

	/** Lets the warnings for a new cap be shown again, except those for a cap of `keptWindow`. */
	forgetNewCaps(keptWindow?: number): void {
		for (const kind of this.shownKinds) {
			if (kind.startsWith(NEW_CAP) && !kind.startsWith(`${NEW_CAP} ${keptWindow} `)) this.shownKinds.delete(kind);
		}
	}
}

type CompactionEnd = Extract<Pi.AgentSessionEvent, { type: "compaction_end" }>;

/** The cap of one session. It keeps no `ctx`, because a `ctx` throws once its session is disposed. */
class SessionCap {
	/**
	 * The messages that are about to start a run. The cap makes room for them. They are kept during `_prepareRun`, which
	 * is right only because of pi's order there: it checks first, then emits `before_agent_start`, and adds them to the
	 * conversation only after it has returned. In another order, they would count twice or not at all.
	 */
	prompts: Message[] = [];
	/** Called if the cap starts a compaction ahead of those messages, where bare pi would have sent them at once. */
	onPromptDelayed?: () => void;
	/** pi's own settings manager, without our proxy. */
	readonly settingsManager: Pi.SettingsManager;
	/** The functions that restore the session, with the one for the latest change first. */
	private undos: Undo[] = [];
	/** The automatic compactions that failed or were cancelled, each with its `model`. pi stores no entry for those. */
	private failures: (Baseline & { model: string })[] = [];
	/** The model for whose cap pi compacts. Under a virtual model, that can be one that it has only just chosen. */
	private compactsFor?: Model;
	private hasBeenChecked = false;
	stoppedBy?: "shutdown" | "error";
	/** Whether a compaction is under way. pi's own `isCompacting` is also true during a /tree jump. */
	private isCompacting = false;

	constructor(readonly session: Pi.AgentSession, private sources: CapSources, readonly warnings: Warnings) {
		this.settingsManager = session.settingsManager;
	}

	start(ctx: Pi.ExtensionContext, attachments: Attachment[]): void {
		for (const attach of attachments) {
			for (const undo of attach(this.session, this, ctx)) this.undos.unshift(undo);
		}
		this.reconcile(ctx);
		// After /reload, the terminal has pi's own line and the footer.
		if (!ctx.hasUI || (BEFORE_RELOAD in this.session && process.stdout.isTTY)) return;
		const notice = describeStartup(this.status(), ctx.modelRegistry.getAll().filter((model) => this.hasCap(model)));
		if (notice) show(ctx, notice, "info");
	}

	private stop(cause: SessionCap["stoppedBy"]): void {
		for (const undo of this.undos.splice(0)) undo();
		this.stoppedBy = cause;
	}

	/** Runs `action` unless the cap has stopped. An error means that pi's internals have changed: warn, and stop. */
	guard<T>(action: () => T): T | undefined {
		try {
			return this.stoppedBy ? undefined : action();
		} catch (error) {
			this.stop("error");
			showUnsupported(this.warnings.screen, error);
		}
	}

	/** Rebuilds the state from the current branch: at the start, after /context-cap SIZE, and after a /tree jump. */
	reconcile(ctx: Pi.ExtensionContext): void {
		restoreSessionModel(this.session);
		const command = readCommandRule(ctx);
		// A cap that returns after being off can compact the conversation, so the user has to be warned again.
		if (command?.size !== this.sources.command?.size) this.warnings.forgetNewCaps();
		this.sources.command = command;
		this.failures = [];
		refreshFooter(this.session, ctx);
		this.warnOfNewCap();
	}

	onSessionStart({ reason }: Pi.SessionStartEvent): void {
		if (reason !== "reload") this.warnings.showOnce([overrideWarning(this.sources)]);
	}

	/** A warning leaves pi's "Reloaded" on the screen, which is the only sign that pi has saved the project's trust. */
	warnOfLostCap(): void {
		const { model } = this.settings() ?? {};
		if (!model || keyOf(model) !== Reflect.get(this.session, BEFORE_RELOAD) || this.hasCap(model)) return;
		show(this.warnings.screen, `${printable(model.id)} is no longer capped`, "warning");
	}

	onTreeJump(ctx: Pi.ExtensionContext): void {
		const before = this.sources.command?.size;
		// This branch is another conversation to lose.
		this.warnings.forgetNewCaps();
		this.reconcile(ctx);
		const after = this.sources.command?.size;
		if (after !== before) show(this.warnings.screen, describeJump(before, after, this.status()), "info", true);
	}

	/** Work under one cap can take the conversation past another, so a return to that other cap has to warn again. */
	onTurnStart(): void {
		this.warnings.forgetNewCaps(this.window());
	}

	/** Under a virtual model, the default is the physical model that replied last. */
	private settings(model = this.session.routedModel?.model ?? this.session.model): CapSettings | undefined {
		const compaction = readCompactionSettings(this.settingsManager, this.session.model);
		if (!model || !compaction) return;
		const rule = this.sources.command ?? this.sources.launch ?? ruleFor(model, this.sources.config);
		return { ...compaction, model, rule, native: model.contextWindow, cap: windowFor(rule.size, model) };
	}

	/** The window for the footer. pi can ask for it on every frame, so this does not measure the conversation. */
	window(model?: Model): number | undefined {
		const settings = this.settings(model);
		return settings && planFor(settings).window;
	}

	private hasCap(model: Model): boolean {
		return (this.window(model) ?? Infinity) < model.contextWindow;
	}

	status(model?: Model): Status | undefined {
		const settings = this.settings(model);
		if (!settings) return;
		const { messages, sessionManager } = this.session;
		// Another model may well write the summary that failed, but a cancelled compaction was not wanted at all.
		const failure = this.failures.findLast((f) => f.outcome === "cancelled" || f.model === keyOf(settings.model));
		const incoming = incomingTokens(this.session, this.prompts);
		return statusOf(settings, messages, incoming, failure, () => sessionManager.getBranch());
	}

	/** A getter for the selected `model` as a compactor sees it, or `undefined` if it needs no smaller window. */
	modelForCompactor(model: Model): (() => CappedModel) | undefined {
		const status = this.status(model.api === VIRTUAL_API ? this.compactsFor : model);
		const window = status && isCapped(status) ? compactorWindow(status, model) : Infinity;
		if (window < model.contextWindow) return cappedCopy(model, window);
	}

	private warn(status: Status, other?: Warning): void {
		const inactive = inactiveWarning(status) ?? providerWarning(status, this.sources);
		this.warnings.showOnce(inactive ? [inactive] : [raisedCapWarning(status), pastCapWarning(status), other]);
	}

	/** Shows the warnings that apply now that the model or the cap may have changed. */
	warnOfNewCap(): void {
		const status = this.status();
		const isRunning = this.session.isStreaming || this.prompts.length > 0;
		const situation = this.isCompacting ? "compacting" : isRunning ? "running" : "idle";
		if (status) this.warn(status, newCapWarning(status, situation));
	}

	/** Called when pi checks whether to compact. Returns the status if a compaction is due. */
	onCheck(routedTo?: Model): Status | undefined {
		this.hasBeenChecked = true;
		restoreSessionModel(this.session);
		const status = this.status(routedTo);
		if (!status) return;
		if (routedTo && status.isDue) this.compactsFor = routedTo;
		const isReroutedToSmallerCap = this.session.routedModel && status.window < this.window()!;
		this.warn(status, isReroutedToSmallerCap ? newCapWarning(status, "compacting") : undefined);
		return status.isDue ? status : undefined;
	}

	onCompactionStart(reason: CompactionEnd["reason"]): void {
		this.isCompacting = true;
		this.compactsFor ??= this.settings()?.model;
		const { screen } = this.warnings;
		const status = screen.hasUI && reason === "threshold" && this.prompts.length > 0 && this.status();
		// If the reserve leaves no threshold, pi compacts at any size, and the message is not the cause.
		if (!status || !status.isDue || status.threshold <= 0) return;
		show(screen, describeWait(status), "info");
		if (status.tokens <= status.native - status.reserveTokens) this.onPromptDelayed?.();
	}

	onCompactionEnd({ result, reason, aborted, errorMessage = "" }: CompactionEnd): void {
		this.isCompacting = false;
		// Before 0.86.0, pi can report a cancelled summary request as an error.
		const isCancelled = aborted || (piIsBefore("0.86.0") && errorMessage.includes("was aborted"));
		const failed = !result && reason !== "manual" && this.status(this.compactsFor);
		this.compactsFor = undefined;
		if (failed) {
			const [tokens, model] = [failed.tokens + failed.incoming, keyOf(failed.model)];
			// The next request can start in this same millisecond, and it must count as later than the failure.
			this.failures.push({ tokens, model, time: Date.now() - 1, outcome: isCancelled ? "cancelled" : "failed" });
		}
		// pi also cancels a compaction when the session closes. So that warning waits for a check, which then never comes.
		const status = !isCancelled && this.status();
		// Under a virtual model, the model that tries next is not known yet.
		const isNextKnown = failed && this.session.model?.api !== VIRTUAL_API;
		if (status) this.warn(status, isNextKnown ? switchedWarning(status, failed.model) : undefined);
	}

	/** Runs `check`, which includes pi's check ahead of a run, with the messages that start that run counted. */
	makeRoomFor(trigger: Trigger, check: () => Promise<unknown> | undefined): Promise<unknown> {
		this.guard(() => this.prompts = startingMessages(this.session, trigger));
		return Promise.resolve(check()).finally(() => this.prompts = []);
	}

	/** Called after pi's check ahead of a run. pi makes that check only if the conversation has a reply. */
	onBeforeAgentStart(event: Pi.BeforeAgentStartEvent): Promise<unknown> | undefined {
		const reply = this.session.messages.findLast(({ role }) => role === "assistant");
		if (!reply) return;
		if (this.prompts.length > 0) this.assertChecked();
		// From 1.2.0, this event names the trigger too, which helps if the cap did not see `_prepareRun`.
		else if (event.messageType) return this.makeRoomFor(event, () => this.repeatCheck(reply));
	}

	/**
	 * Has pi check once more, if the cap missed the check ahead of this run and wants a compaction. It misses that check
	 * if a session has no `session_start`, so that the cap has only just started, or if a later pi has no `_prepareRun`.
	 */
	private repeatCheck(reply: Message): Promise<unknown> | undefined {
		if (!this.status()?.isDue) return;
		const check = Reflect.get(this.session, "_checkCompaction").call(this.session, reply, false);
		this.assertChecked();
		return check;
	}

	/** If pi's checks bypass our proxy, the cap has no effect. */
	private assertChecked(): void {
		if (!this.hasBeenChecked) throw new Error("pi never asked the extension when to compact");
	}

	onShutdown(ctx: Pi.ExtensionContext): void {
		const { model } = this.settings() ?? {};
		Reflect.set(this.session, BEFORE_RELOAD, model && this.hasCap(model) && keyOf(model));
		this.stop("shutdown");
		refreshFooter(this.session, ctx);
	}

	/** The answer to the command: the cost table, or the status. */
	report(wantsCost: boolean, ctx: Pi.ExtensionContext): string {
		if (!this.session.model) return "no model is selected";
		const status = this.status();
		if (!status || Number.isNaN(status.window)) return BAD_SETTINGS;
		if (wantsCost) return describeCost(status, ctx.sessionManager.getBranch());
		const used = ctx.getContextUsage()?.tokens;
		return describeStatus(status, this.sources, ctx.modelRegistry.getAll(), used) + describeUntrustedFile(ctx);
	}
}

/** Once a session has been disposed, every getter of its `ctx` throws. */
function isDisposed(ctx: Pi.ExtensionContext): boolean {
	try {
		return !ctx.sessionManager;
	} catch {
		return true;
	}
}

/**
 * Sessions that an SDK program starts can share one loaded copy of this file, so each has its own cap here. They also
 * share `pi`, which acts on the newest session, and throws once any of them has been disposed.
 */
class Caps {
	/** The changes that each cap makes to its session. */
	readonly attachments: Attachment[] = [attachCap, attachQueuePause, attachEarlyResponse, attachCappedModel];
	private bySession = new WeakMap<object, SessionCap | undefined>();
	private sessionCount = 0;
	private flag: unknown;

	constructor(private pi: Pi.ExtensionAPI) {}

	has(ctx: Pi.ExtensionContext): boolean {
		return this.bySession.has(ctx.sessionManager);
	}

	/** A session can get `session_start` twice or never, so its cap starts with whichever event comes first. */
	of(ctx: Pi.ExtensionContext): SessionCap | undefined {
		if (!this.has(ctx)) this.bySession.set(ctx.sessionManager, this.start(ctx));
		return this.bySession.get(ctx.sessionManager);
	}

	/** Runs `action` on the session's cap, unless that cap has stopped or could not start. */
	use<T>(ctx: Pi.ExtensionContext, action?: (cap: SessionCap) => T): T | undefined {
		const cap = isDisposed(ctx) ? undefined : this.of(ctx);
		return cap?.guard(() => action?.(cap));
	}

	/** Stores the size from /context-cap. `pi.appendEntry` is preferred, because it also tells pi's clients. */
	storeSize(session: Pi.AgentSession, size: Size | null): void {
		if (this.sessionCount > 1) session.sessionManager.appendCustomEntry(NAME, { size });
		else this.pi.appendEntry(NAME, { size });
	}

	private readFlag(): unknown {
		try {
			this.flag = this.pi.getFlag(NAME);
		} catch {
			// An earlier session has been disposed. The value that it read still holds.
		}
		return this.flag;
	}

	private start(ctx: Pi.ExtensionContext): SessionCap | undefined {
		this.sessionCount++;
		try {
			const sources = readCapSources(ctx, this.readFlag());
			const cap = new SessionCap(findSession(ctx), sources, new Warnings({ hasUI: ctx.hasUI, ui: ctx.ui }));
			cap.guard(() => cap.start(ctx, this.attachments));
			return cap;
		} catch (error) {
			showUnsupported(ctx, error);
		}
	}
}

function runCommand(caps: Caps, word: string, ctx: Pi.ExtensionContext): void {
	const cap = caps.of(ctx);
	if (!cap || cap.stoppedBy) return show(ctx, UNSUPPORTED, "info");
	if (word && word !== "cost") {
		const usage = `\nUsage: /${NAME} [SIZE | reset], or /${NAME} cost`;
		const size = word === "reset" ? null : readOrShowError(ctx, () => parseSize(word), [], usage);
		if (size === undefined) return;
		caps.storeSize(cap.session, size);
		cap.guard(() => cap.reconcile(ctx));
	}
	show(ctx, cap.report(word === "cost", ctx), "info");
}

export default function contextCap(pi: Pi.ExtensionAPI): void {
	const caps = new Caps(pi);
	supportOldPi(pi, caps);

	pi.on("session_start", (event, ctx) => {
		caps.use(ctx, (cap) => cap.onSessionStart(event));
		if (event.reason !== "reload") return;
		// pi 0.73.1 redraws the terminal after a reload, which erases any warning from before a slow `session_start` hook.
		// This hook runs after those. It is added only now, so that until a reload pi skips the event, as bare pi does.
		pi.on("resources_discover", (_event, ctx) => caps.use(ctx, (cap) => cap.warnOfLostCap()));
	});
	pi.on("agent_start", (_event, ctx) => caps.use(ctx));
	pi.on("session_tree", (_event, ctx) => caps.use(ctx, (cap) => cap.onTreeJump(ctx)));
	pi.on("model_select", (_event, ctx) => caps.use(ctx, (cap) => cap.warnOfNewCap()));
	pi.on("before_agent_start", async (event, ctx) => void await caps.use(ctx, (cap) => cap.onBeforeAgentStart(event)));
	pi.on("session_shutdown", (_event, ctx) => {
		if (caps.has(ctx)) caps.use(ctx, (cap) => cap.onShutdown(ctx));
	});

	pi.registerFlag(NAME, { type: "string", description: "Cap the active model's window: 150k, 25%, price-tier or off" });
	pi.registerCommand(NAME, {
		description: "Show the context cap, set it for this session (150k, 25%, price-tier, off, reset), or compare costs",
		// A word typed in full is not suggested. Otherwise Enter would accept the suggestion and not run the command.
		getArgumentCompletions: (typed) =>
			COMPLETIONS.filter((word) => word.startsWith(typed.toLowerCase()) && word !== typed)
				.map((value) => ({ value, label: value })),
		handler: (args, ctx) => Promise.resolve(runCommand(caps, args.trim().toLowerCase(), ctx)),
	});
}

// ---- Old pi: keeping messages safe from a compaction, before 1.2.0 ----
//
// Only `supportOldPi`, at the end, is called from outside this section. On a newer pi it does nothing, so there you can
// delete the section, that call, and the import of `sleep`.

/** How long a message waits for other extensions' hooks. Without a limit, a hook that awaits it would hang pi. */
const HOOK_WAIT_MS = 3000;
const CLOSED = "the session was closed while this message waited for a compaction";
/** An event on `process`, sent after all `session_start` hooks. The last session's copy of this file listens for it. */
const NEW_SESSION = `${NAME}:new-session`;

/** Gives one message to pi, by calling the session method that was overridden. */
type Delivery = () => Promise<unknown>;

/**
 * Before 0.75.4, pi handles a run's events in this chain of promises: it calls the hooks, stores the messages, and at
 * the end compacts. The chain can still be at work when `prompt()` has returned and `isStreaming` is false.
 */
function eventQueueOf(session: Pi.AgentSession): Promise<void> | undefined {
	return Reflect.get(session, "_agentEventQueue");
}

/** Whether pi's next check will start a compaction, at the cap's threshold or at pi's own. */
function willCompact(status?: Status): boolean {
	if (!status?.enabled) return false;
	return isCapped(status) ? status.isDue : status.tokens > status.threshold;
}

/**
 * Orders the messages that arrive around a compaction. An old pi can lose one that arrives while it compacts
 * ahead of a prompt or after a run. Either it is not streaming then, and the message starts a run at once, or it queues
 * the message for a run that is over. So the first message waits for pi, and later ones are held behind it:
 *
 *   A run ends over the threshold.   pi starts to compact.
 *   Message A arrives.               It becomes `current`, and waits.
 *   Message B arrives.               It is held.
 *   The compaction ends.             A goes to pi, and starts a run.
 *   pi emits `agent_start`.          B goes to pi, which is now streaming and so queues it.
 *
 * If A is a prompt for which pi compacts first, A is already inside pi, and B is held in the same way. Away from a
 * compaction, every message goes straight through.
 */
class Inbox {
	/** Whether the session closed while a message waited. That message must not start a run that nobody can see. */
	isClosed = false;
	/** The newest message that pi has not yet started, queued or refused. */
	current?: Delivery;
	/** How many calls of `steer` and `followUp` are inside pi. From 0.86.0, they pass the `input` hook like a prompt. */
	queueing = 0;
	/** The messages behind `current`. While this list exists, even empty, new messages join it. */
	private held?: (() => void)[];
	private isWaiting = false;
	/** Whether an automatic compaction has begun since pi last started a run. */
	private hasCompactedSinceRun = false;

	constructor(private session: Pi.AgentSession, private cap: SessionCap) {}

	/** Whether a run that started now would race a compaction that is under way, or that pi is about to start. */
	get mustWait(): boolean {
		if (this.session.agent.state.isStreaming) return false;
		if (this.hasCompactedSinceRun && this.session.isCompacting) return true;
		return Boolean(eventQueueOf(this.session) && willCompact(this.cap.guard(() => this.cap.status())));
	}

	/** Whether a new message has to be held behind an earlier one. */
	get isHolding(): boolean {
		if (this.held) return true;
		// A prompt has no `current` if the cap was attached only during its `input` hook.
		if (this.hasCompactedSinceRun) return this.current !== undefined || this.cap.prompts.length > 0;
		return this.current !== undefined && this.mustWait;
	}

	/** Gives a message to pi when its turn has come. */
	send(deliver: Delivery): Promise<unknown> {
		if (!this.isHolding) return this.start(deliver);
		const held = this.held ??= [];
		return new Promise((resolve) => held.push(() => resolve(this.start(deliver))));
	}

	/** Holds all messages until pi has ended its run, has handled its events or timed out on them, and has compacted. */
	private async wait(): Promise<void> {
		this.held ??= [];
		this.isWaiting = true;
		await this.session.agent.waitForIdle();
		const deadline = Date.now() + HOOK_WAIT_MS;
		let isQueueDone = false;
		Promise.allSettled([eventQueueOf(this.session)]).then(() => isQueueDone = true);
		while (this.session.isCompacting || (!isQueueDone && Date.now() < deadline)) await sleep(10);
		this.isWaiting = false;
	}

	onSessionEvent(event: Pi.AgentSessionEvent): void {
		if (event.type === "compaction_start" && event.reason !== "manual") this.hasCompactedSinceRun = true;
	}

	/** An old pi has no `_prepareRun`, so the cap sizes a prompt as it passes the `input` hook. */
	onInput({ text, images }: Pi.InputEvent): void {
		const isOnlyQueued = this.session.isStreaming || (this.queueing && !this.current);
		if (!isOnlyQueued) this.cap.prompts.push(promptMessage(text, images));
	}

	async onBeforeAgentStart(): Promise<void> {
		// A prompt can be sent during a run and outlast it in a slow `input` hook. Such a prompt has not waited yet.
		if (this.mustWait) await this.wait();
		// Before 0.75.4, a retry starts even while pi compacts ahead of a prompt. pi would refuse the prompt during it.
		while (this.session.agent.state.isStreaming) await this.wait();
	}

	onAgentStart(): void {
		// If the current message is still waiting, this run is pi's own, such as a retry. Later messages must not overtake.
		if (this.isWaiting || this.session.isCompacting) return;
		this.hasCompactedSinceRun = false;
		this.releaseNext();
	}

	onShutdown({ reason }: Pi.SessionShutdownEvent): void {
		this.isClosed = reason !== "reload" && this.isHolding;
		if (this.isClosed) this.abortCompactionAfterRedraw();
	}

	/**
	 * pi 0.73.1 would finish a closed session's compaction, and its terminal would drop every prompt until then. So abort
	 * it, but only after pi has drawn the next session. That drawing would erase an earlier error for the waiting message.
	 */
	private abortCompactionAfterRedraw(): void {
		process.once(NEW_SESSION, () => setTimeout(() => this.session.abortCompaction(), 100));
	}

	private async start(deliver: Delivery): Promise<unknown> {
		this.current = deliver;
		try {
			if (this.mustWait) await this.wait();
			if (this.isClosed) throw new Error(CLOSED);
			return await deliver();
		} finally {
			// No `agent_start` follows a message that pi queued or refused, or that another extension handled.
			const isAnotherPending = this.current ? this.current !== deliver : this.isWaiting;
			if (!isAnotherPending) this.releaseNext();
		}
	}

	private releaseNext(): void {
		this.current = undefined;
		this.cap.prompts = [];
		const startNext = this.held?.shift();
		if (startNext) startNext();
		else this.held = undefined;
	}
}

/** Passes the session's messages through `inbox`. Commands go around it, so that they run at once. */
function* attachInbox(session: Pi.AgentSession, inbox: Inbox, cap: SessionCap): Iterable<Undo> {
	const { screen } = cap.warnings;
	function isCommand(text: string): boolean {
		const name = /^\/([^ ]*)/.exec(text)?.[1] ?? "";
		return cap.guard(() => session.extensionRunner.getCommand(name)) !== undefined;
	}
	// Callers of `steer` and `followUp` expect them to return at once, so a later refusal is shown to the user instead.
	function queue(text: string, deliver: Delivery): Promise<unknown> {
		if (!inbox.isHolding || isCommand(text)) {
			inbox.queueing++;
			return deliver().finally(() => inbox.queueing--);
		}
		inbox.send(deliver).catch((error) => show(screen, `pi refused ${quote(text)}: ${error.message}`, "error"));
		return Promise.resolve("queued");
	}
	yield session.subscribe((event) => inbox.onSessionEvent(event));
	yield session.agent.subscribe(({ type }) => type === "agent_start" ? inbox.onAgentStart() : undefined);
	yield overrideMethods(session, {
		prompt(text: string, options?: Pi.PromptOptions) {
			if (options?.expandPromptTemplates !== false && isCommand(text)) return super.prompt(text, options);
			// pi calls this after any compaction ahead of the prompt, just before it starts the run.
			const preflightResult: Pi.PromptOptions["preflightResult"] = (result) => {
				if (inbox.isClosed) throw new Error(CLOSED);
				options?.preflightResult?.(result);
			};
			// A prompt that has waited may find pi streaming, and pi would then refuse it without a `streamingBehavior`.
			const behavior = () => options?.streamingBehavior ?? (inbox.isHolding ? "steer" : undefined);
			return inbox.send(() => super.prompt(text, { ...options, preflightResult, streamingBehavior: behavior() }));
		},
		steer(text: string, ...rest: unknown[]) {
			return queue(text, () => super.steer(text, ...rest));
		},
		followUp(text: string, ...rest: unknown[]) {
			return queue(text, () => super.followUp(text, ...rest));
		},
		sendCustomMessage(message: unknown, options?: { triggerTurn?: boolean }) {
			const deliver = () => super.sendCustomMessage(message, options);
			return options?.triggerTurn && (inbox.isHolding || inbox.mustWait) ? inbox.send(deliver) : deliver();
		},
		// Our own `input` hook can delay any message past pi's last look at its queue. See `attachQueuePause`.
		_runBeforeSettleBoundary(...args: unknown[]) {
			const look = () => super._runBeforeSettleBoundary(...args);
			return inbox.current || inbox.queueing ? sleep(0).then(look) : look();
		},
	});
}

/**
 * Before 0.75.4, pi may store a message long after it joined the conversation. A compaction reloads the conversation
 * from the session file, which would drop that message. So pi gets its true settings until it has caught up.
 */
function* attachStorageGuard(session: Pi.AgentSession, cap: SessionCap): Iterable<Undo> {
	if (!eventQueueOf(session)) return;
	const cappedManager = session.settingsManager;
	let newestMessageEnd: object | undefined;
	const handledMessageEnds = new WeakSet<object>();
	yield session.agent.subscribe((event) => {
		if (event.type === "message_end") newestMessageEnd = event;
	});
	yield session.subscribe((event) => {
		if (event.type === "message_end") handledMessageEnds.add(event);
	});
	yield overrideSettings(session, (model) => {
		const capped = cappedManager.getCompactionSettings(model);
		const hasUnstoredMessage = newestMessageEnd && !handledMessageEnds.has(newestMessageEnd);
		return hasUnstoredMessage ? cap.settingsManager.getCompactionSettings(model) : capped;
	});
}

/** Whether the session's cap could not start, or has stopped for an error. */
function isDefeated(caps: Caps, ctx: Pi.ExtensionContext): boolean {
	if (isDisposed(ctx)) return false;
	const cap = caps.of(ctx);
	return !cap || cap.stoppedBy === "error";
}

/** On pi before 1.2.0, gives each cap an `Inbox`, and registers the hooks that the inbox needs. */
function supportOldPi(pi: Pi.ExtensionAPI, caps: Caps): void {
	// The version alone is not enough: on Bun, pi 0.73.1 can report that of a second copy of pi. See `findSession`.
	if (!piIsBefore("1.2.0") && "registerVirtualModel" in pi) return;
	const inboxes = new WeakMap<SessionCap, Inbox>();
	caps.attachments.push(attachStorageGuard, (session, cap) => {
		const inbox = new Inbox(session, cap);
		inboxes.set(cap, inbox);
		return attachInbox(session, inbox, cap);
	});
	function withInbox<T>(ctx: Pi.ExtensionContext, action: (inbox: Inbox) => T): T | undefined {
		return caps.use(ctx, (cap) => action(inboxes.get(cap)!));
	}

	const removeInputHook = pi.on("input", (event, ctx) => {
		// Without an inbox, this hook could strand a message. The oldest releases cannot remove it, and have no need to.
		if (isDefeated(caps, ctx)) removeInputHook?.();
		withInbox(ctx, (inbox) => inbox.onInput(event));
	});
	pi.on("before_agent_start", (_event, ctx) => withInbox(ctx, (inbox) => inbox.onBeforeAgentStart()));
	pi.on("resources_discover", () => void process.emit(NEW_SESSION as never));
	pi.on("session_shutdown", (event, ctx) => {
		if (caps.has(ctx)) withInbox(ctx, (inbox) => inbox.onShutdown(event));
	});
}
