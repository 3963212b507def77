/**
 * Provenance - tells the model which earlier replies another model wrote.
 *
 * Where the replying model changed, the request gets a one-line note such as:
 *
 *   [Model handoff: previous assistant reply was authored by A. Current assistant model B continues from here.]
 *
 * A summary that hides another model's replies gets a note too. Notes are never stored or shown. Each travels inside a
 * copy of its neighbour, so the request keeps its shape, and stays where a model first saw it, so the prompt cache
 * holds. With one model, the request is untouched. The cost it accepts: about 45 input tokens for each handoff.
 *
 * Usage: pi -e provenance.ts, or copy it into ~/.pi/agent/extensions. MIT licence.
 *
 *   /provenance    Show who wrote which stretch of this branch, what was told, and the config in force
 *
 * Config is optional: config.json beside this file, then provenance.json in ~/.pi/agent/extensions, then in a trusted
 * project's .pi/extensions. A pattern with "/" matches provider/id, one without matches the id; only * is special.
 *
 *   {
 *     "silentModelGroups": [["*claude-*"], ["gpt-5*"]], // no note between two models of one group
 *     "notesInToolLoops": true // false leaves requests that end in a tool result alone, and costs the cache
 *   }
 */

import { Buffer } from "node:buffer";
import { readFileSync, statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";
import * as host from "@mariozechner/pi-coding-agent";
import type * as Pi from "@earendil-works/pi-coding-agent";

const NAME = "provenance";
const KEYS = ["silentModelGroups", "notesInToolLoops"];
/** The same as in pi-assistant-provenance, whose notes ours replace. */
const NOTE_TYPE = "assistant-model-provenance";
const ROUTER_API = "pi-virtual";
const MAX_NAMED_AUTHORS = 4;
const MAX_LISTED_STRETCHES = 20;
const DEFAULTS = {
	silentModelGroups: { value: [] as string[][], source: "default" },
	notesInToolLoops: { value: true, source: "default" },
};
const NO_HISTORY: History = { branch: [], routed: new Set(), summaries: new Map() };

type Config = typeof DEFAULTS;
type Message = Pi.ContextEvent["messages"][number];
type Reply = Extract<Message, { role: "assistant" }>;
/** A note is read before the message `at`, and travels inside its `carrier`: that message or the one before. */
type Placement = { messages: Message[]; notes: { at: number; carrier: number; text: string }[] };
/** The model that was asked, and the one that answered if the server named another. */
type Author = Pick<Reply, "provider" | "model" | "responseModel">;
type Session = Pick<Pi.ExtensionContext["sessionManager"], "getLeafId" | "getEntry" | "getEntries">;

/** What the session knows and a request's messages do not show. Messages are known by their timestamps. */
interface History {
	branch: Pi.SessionEntry[];
	hasRouter?: boolean;
	/** Replies whose model a router chose. */
	routed: Set<number>;
	/** By role and timestamp: whose replies a summary covers, and who had replied last when it was made. */
	summaries: Map<string, { authors: Author[]; last?: Author }>;
}

interface Handoff {
	kind: "selected" | "continues" | "passed";
	from: Author;
	to: Author;
	/** The index of the message that its note precedes, or Infinity while it waits for the next prompt. */
	at: number;
	/** The first reply after it, once there is one. */
	reply?: Reply;
	/** The pick that this one follows at once, where the server answers under another name. */
	picked?: Handoff;
}

// ---- Rules: who wrote what ----

function keyOf({ provider, model }: Author): string {
	return `${provider}/${model}`.toLowerCase();
}

function same(a: Author, b: Author): boolean {
	return (a.model === b.model && a.provider === b.provider) || keyOf(a) === keyOf(b);
}

/** An id without what servers vary for one model: a vendor prefix, a date or tag, punctuation and word order. */
function plainName(id: string): string {
	const name = id.toLowerCase()
		.replace(/^.*\/|^(\w+\.)?anthropic\./, "")
		.replace(/[-@](20\d\d-?\d\d-?\d\d|\d\d-?\d\d|00\d|latest|v\d:0)\b|:[a-z]+$|\.gguf$/g, "")
		.replace(/[-.]0$/, "");
	return [name.match(/\p{L}+/gu)?.sort(), name.match(/\d+/g)].join();
}

/** Who really wrote a reply. A server's name for it counts unless it is just another for the model asked. */
function writerOf(author: Author): Author {
	const { provider, model, responseModel } = author;
	return responseModel && plainName(responseModel) !== plainName(model) ? { provider, model: responseModel } : author;
}

/** Ids that were asked for must match exactly, but a server may spell one model in several ways. */
function isOneWriter(a: Author, b: Author): boolean {
	const [first, second] = [writerOf(a), writerOf(b)];
	if (first === a && second === b) return same(a, b);
	return a.provider === b.provider && plainName(first.model) === plainName(second.model);
}

/** Whether pi sends any of this content. */
function hasContent({ content }: Extract<Message, { content: unknown }>): boolean {
	if (!Array.isArray(content)) return content?.trim() !== "";
	return content.some((part) => part.type === "text" ? /\S/.test(part.text) : part.type !== "thinking");
}

/** A reply that later requests hold. One that failed or is empty is nobody's authorship. */
function isReply(message: Message): message is Reply & { stopReason: "stop" | "length" | "toolUse" } {
	if (message.role !== "assistant") return false;
	return message.stopReason !== "error" && message.stopReason !== "aborted" && hasContent(message);
}

function hasAuthor({ provider, model, api }: Reply): boolean {
	return typeof provider === "string" && typeof model === "string" && !!provider && !!model && api !== ROUTER_API;
}

function isPrompt(message: Message | undefined, role: "user" | "custom"): boolean {
	return message?.role === role && hasContent(message);
}

function isNote(message: Message): boolean {
	return "customType" in message && message.customType === NOTE_TYPE;
}

function isSummary(message: Message): message is Extract<Message, { summary: string }> {
	return message.role === "compactionSummary" || message.role === "branchSummary";
}

/**
 * The handoff to a model that was picked for the request ending at `end`. Its note goes before the user's message, else
 * before an extension's, else after the last tool result or summary. A failed try of `to` has already fixed the place.
 */
function pickOf(messages: Message[], end: number, from: Author, to: Author): Handoff | undefined {
	if (same(from, to) || isOneWriter(from, to)) return;
	const reply = messages[end] as Reply | undefined;
	let start = end;
	while (!isReply(messages[start - 1]!)) start--;
	const between = messages.slice(start, end);
	const tried = between.findIndex((message) => message.role === "assistant" && same(message, to));
	const sent = tried < 0 ? between : between.slice(0, tried);
	const lastResult = sent.findLastIndex(({ role }) => role === "toolResult");
	const user = sent.findIndex((message, index) => index > lastResult && isPrompt(message, "user"));
	if (user >= 0) return { kind: "selected", from, to, at: start + user, reply };
	const custom = sent.findIndex((message, index) => index > lastResult && isPrompt(message, "custom"));
	if (custom >= 0) return { kind: "continues", from, to, at: start + custom, reply };
	const last = Math.max(lastResult, sent.findLastIndex(isSummary));
	if (last >= 0) return { kind: "continues", from, to, at: start + last + 1, reply };
}

/** Every change of author in `messages`, in order, and the one to `recipient`, which is unknown under a router. */
function findHandoffs(messages: Message[], recipient: Author | undefined, history: History): Handoff[] {
	const handoffs: Handoff[] = [];
	const waiting: Handoff[] = [];
	let from: Reply | undefined;
	for (let index = 0; index < messages.length; index++) {
		const reply = messages[index]!;
		while (waiting.length && isPrompt(reply, "user")) waiting.pop()!.at = index;
		if (reply.role !== "assistant") continue;
		const carriesOn = from && same(from, reply) && from.responseModel === reply.responseModel;
		if (carriesOn || !isReply(reply)) continue;
		if (from && hasAuthor(reply)) {
			const asked = { provider: reply.provider, model: reply.model };
			const picked = history.routed.has(reply.timestamp) ? undefined : pickOf(messages, index, from, asked);
			if (picked) handoffs.push(picked);
			// What a router or a server does is known only afterwards, so its note waits for the next prompt.
			if (!isOneWriter(picked?.to ?? from, reply)) {
				handoffs.push({ kind: "passed", from: picked?.to ?? from, to: reply, at: Infinity, reply, picked });
				waiting.push(handoffs.at(-1)!);
			}
		}
		from = hasAuthor(reply) ? reply : undefined;
	}
	const next = from && recipient && pickOf(messages, messages.length, from, recipient);
	if (next) handoffs.push(next);
	// No change is told after a later one.
	for (let n = handoffs.length - 2; n >= 0; n--) handoffs[n]!.at = Math.min(handoffs[n]!.at, handoffs[n + 1]!.at);
	return handoffs;
}

// ---- Rules: the notes ----

function nameOf(author: Author): string {
	return printable(`${author.provider}/${writerOf(author).model}`);
}

function handoffText({ kind, from, to }: Handoff): string {
	if (kind === "passed") {
		return `[Model handoff: during the previous turn, replies passed from ${nameOf(from)} to ${nameOf(to)}.]`;
	}
	const where = kind === "selected" ? "was selected before the following user message" : "continues from here";
	return `[Model handoff: previous assistant reply was authored by ${nameOf(from)}. ` +
		`Current assistant model ${nameOf(to)} ${where}.]`;
}

function listOf(authors: Author[]): string {
	const names = authors.map(nameOf);
	if (names.length > MAX_NAMED_AUTHORS) {
		names.splice(MAX_NAMED_AUTHORS - 1, Infinity, `${names.length - MAX_NAMED_AUTHORS + 1} other models`);
	}
	return names.length > 1 ? `${names.slice(0, -1).join(", ")} and ${names.at(-1)}` : names.join();
}

/** A pattern may name the model that wrote, or between two ids, the one that was asked. */
function silencingGroup({ from, to, picked }: Omit<Handoff, "kind" | "at">, config: Config): string[] | undefined {
	const fits = (glob: string, name: Author) => matchesGlob(glob, glob.includes("/") ? keyOf(name) : name.model);
	const isIn = (group: string[], author: Author) =>
		group.some((pattern) => fits(pattern, writerOf(author)) || (!same(from, to) && fits(pattern, author)));
	const group = config.silentModelGroups.value.find((group) => isIn(group, from) && isIn(group, to));
	return group ?? (picked && silencingGroup(picked, config));
}

/**
 * The model for whom a summary's note is decided: normally the recipient. A routed request can only go on as the last
 * reply's did, and a model that was sent the summary in that way must keep getting it so.
 */
function readerOf(replies: Reply[], routed: Set<number>, recipient?: Author, last?: Author): Author | undefined {
	const readers = new Map<string, Author | undefined>();
	for (const reply of replies) {
		if (!routed.has(reply.timestamp)) last = readers.get(keyOf(reply)) ?? reply;
		readers.set(keyOf(reply), last);
	}
	return recipient ? readers.get(keyOf(recipient)) ?? recipient : last;
}

/** Whether a summary of `authors` hides a model that `reader` would be told about. */
function isNews(authors: Author[], reader: Author | undefined, config: Config): boolean {
	const models = !reader || authors.some((author) => same(author, reader)) ? authors : [...authors, reader];
	return models.some((from) => models.some((to) => !isOneWriter(from, to) && !silencingGroup({ from, to }, config)));
}

/** The request without any note that is a message of its own, and the notes that it gets, in order. */
function placeNotes(request: Message[], recipient: Author | undefined, config: Config, history: History): Placement {
	const isInToolLoop = request.findLast(({ role }) => role !== "system")?.role === "toolResult";
	if (isInToolLoop && !config.notesInToolLoops.value) return { messages: request, notes: [] };
	const messages = request.some(isNote) ? request.filter((message) => !isNote(message)) : request;
	const notes: Placement["notes"] = [];
	for (const summary of history.summaries.size ? messages.filter(isSummary) : []) {
		const { authors = [], last = authors.at(-1) } = history.summaries.get(`${summary.role} ${summary.timestamp}`) ?? {};
		const carrier = messages.indexOf(summary);
		const later = history.routed.size || !recipient ? messages.slice(carrier).filter(isReply) : [];
		const reader = readerOf(later.filter((m) => m.timestamp >= summary.timestamp), history.routed, recipient, last);
		const text = `[Model history: the summary above covers replies authored by ${listOf(authors)}.]`;
		if (isNews(authors, reader, config)) notes.push({ at: carrier + 1, carrier, text });
	}
	for (const handoff of findHandoffs(messages, recipient, history)) {
		const { at } = handoff;
		if (at === Infinity || silencingGroup(handoff, config)) continue;
		const precedesPrompt = isPrompt(messages[at], "user") || isPrompt(messages[at], "custom");
		notes.push({ at, carrier: precedesPrompt ? at : at - 1, text: handoffText(handoff) });
	}
	return { messages, notes: notes.sort((a, b) => a.at - b.at) };
}

/** A shallow copy of `message` that holds `notes` too, unless another copy of this file has put them there. */
function withNotes(message: Message, notes: string[]): Message {
	const field = isSummary(message) ? "summary" : "content";
	const own: string | { type: string; text?: string }[] = Reflect.get(message, field) ?? [];
	const goFirst = message.role === "user" || message.role === "custom";
	if (typeof own === "string") {
		const texts = notes.filter((note) => !own.includes(note));
		return { ...message, [field]: (goFirst ? [...texts, own] : [own, ...texts]).join("\n\n") };
	}
	const parts = notes.filter((note) => !own.some(({ text }) => text === note)).map((text) => ({ type: "text", text }));
	return { ...message, [field]: goFirst ? [...parts, ...own] : [...own, ...parts] };
}

/**
 * The request for `recipient`, which is unknown under a router. Each note is inside the prompt that it precedes, or the
 * tool result or summary that it follows, because some servers refuse or bill another sequence of roles.
 */
export function embedNotes(request: Message[], recipient?: Author, config = DEFAULTS, history = NO_HISTORY): Message[] {
	const { messages, notes } = placeNotes(request, recipient, config, history);
	const carried = new Map<number, string[]>();
	for (const { carrier, text } of notes) carried.set(carrier, [...carried.get(carrier) ?? [], text]);
	const noted = notes.length ? messages.slice() : messages;
	for (const [index, texts] of carried) noted[index] = withNotes(messages[index]!, texts);
	return noted;
}

/** The same request with each note as a message of its own, for programs that want to tell the two apart. */
export function addNotes(request: Message[], recipient?: Author, config = DEFAULTS, history = NO_HISTORY): Message[] {
	const { messages, notes } = placeNotes(request, recipient, config, history);
	const noted = notes.length ? messages.slice() : messages;
	for (const { at, text } of notes.reverse()) {
		// pi distrusts the token count of a reply that is older than a message before it, hence timestamp 0.
		noted.splice(at, 0, { role: "custom", customType: NOTE_TYPE, content: text, display: false, timestamp: 0 });
	}
	return noted;
}

// ---- The session's history ----

/** The entries from the root to `id`. A `known` path that leads there is not walked again, as `getBranch` would. */
function pathTo(session: Session, id: string | null | undefined, known: Pi.SessionEntry[] = []): Pi.SessionEntry[] {
	const path: Pi.SessionEntry[] = [];
	let entry = session.getEntry(id ?? "");
	for (; entry && entry !== known.at(-1); entry = session.getEntry(entry.parentId ?? "")) path.push(entry);
	return (entry ? known : []).concat(path.reverse());
}

/** The entries that a branch summary covers. */
function abandonedBy(session: Session, summary: Pi.BranchSummaryEntry): Pi.SessionEntry[] {
	let leaf: string | undefined = summary.fromId;
	if (leaf === (summary.parentId ?? "root")) {
		// Older pi records where it went, not what it left. That is the entry written just before.
		const entries = session.getEntries();
		leaf = entries[entries.indexOf(summary) - 1]?.id;
	}
	const kept = pathTo(session, summary.parentId);
	return pathTo(session, leaf).filter((entry, depth) => entry !== kept[depth]);
}

/** Who wrote the replies in `entries`, each once, without those that were `omitted` from the conversation. */
function authorsOf(session: Session, entries: Pi.SessionEntry[], omitted: Set<string>): Author[] {
	const all = entries.flatMap((entry): Author[] => {
		if (entry.type === "branch_summary") return authorsOf(session, abandonedBy(session, entry), omitted);
		const isWritten = entry.type === "message" && !omitted.has(entry.id);
		return isWritten && isReply(entry.message) && hasAuthor(entry.message) ? [entry.message] : [];
	});
	const names = [...new Map(all.map((author) => [`${keyOf(author)} ${author.responseModel}`, author])).values()];
	return names.filter((author, index) => names.findIndex((other) => isOneWriter(author, other)) === index);
}

/** Gathers from the session's branch what `addNotes` cannot see in a request. An `earlier` result saves time. */
export function readHistory(session: Session, isRouter: (selection: Author) => boolean, earlier = NO_HISTORY): History {
	const branch = pathTo(session, session.getLeafId(), earlier.branch);
	const known = earlier.branch.length;
	const hasOnlyGrown = known > 0 && branch[known - 1] === earlier.branch.at(-1);
	const matters = ({ type }: Pi.SessionEntry) => ["model_change", "compaction", "branch_summary"].includes(type);
	if (hasOnlyGrown && !earlier.hasRouter && !branch.slice(known).some(matters)) return { ...earlier, branch };

	const history: History = { branch, routed: new Set(), summaries: new Map() };
	const omitted = new Set(branch.flatMap((e) => e.type === "context_edit" && !e.replacement ? e.targetId : []));
	const compaction = branch.findLast((entry) => entry.type === "compaction");
	const picks: { isRouted: boolean; time: number }[] = [];
	let last: Reply | undefined;
	for (const entry of branch) {
		if (entry.type === "model_change") {
			const isRouted = isRouter({ provider: entry.provider, model: entry.modelId });
			picks.push({ isRouted, time: Date.parse(entry.timestamp) });
			history.hasRouter ||= isRouted;
		} else if (entry.type === "message" && isReply(entry.message)) {
			const { timestamp } = entry.message;
			// A pick made while this reply was under way holds only for the next one.
			if (picks.findLast(({ time }) => time <= timestamp)?.isRouted) history.routed.add(timestamp);
			if (!omitted.has(entry.id)) last = entry.message;
		} else if (entry.type === "branch_summary") {
			const authors = authorsOf(session, [entry], omitted);
			history.summaries.set(`branchSummary ${Date.parse(entry.timestamp)}`, { authors, last });
		} else if (entry === compaction) {
			const kept = branch.findIndex((other) => other === entry || other.id === entry.firstKeptEntryId);
			const authors = authorsOf(session, branch.slice(0, kept), omitted);
			history.summaries.set(`compactionSummary ${Date.parse(entry.timestamp)}`, { authors, last });
		}
	}
	return history;
}

// ---- Text ----

function fateOf(handoff: Handoff | undefined, nextPrompt: number, config: Config): string {
	if (!handoff) return "";
	const group = silencingGroup(handoff, config);
	if (group) return `handoff silenced by ${quote(group)}`;
	if (!handoff.reply) return "handoff will be told";
	return handoff.at === nextPrompt ? "handoff will be told with the next prompt" : "handoff told";
}

function describe(recipient: Author | undefined, config: Config, history: History): string {
	const messages = history.branch.flatMap((entry): Message[] => {
		if (entry.type === "custom_message") return [{ ...entry, role: "custom", timestamp: 0 }];
		return entry.type === "message" ? [entry.message] : [];
	});
	const withNextPrompt = messages.concat({ role: "user", content: "next", timestamp: 0 });
	const handoffs = new Map(findHandoffs(withNextPrompt, recipient, history).map((handoff) => [handoff.reply, handoff]));
	const replies = messages.filter(isReply);
	const stretches: { first: number; last: number; reply: Reply }[] = [];
	for (const [index, reply] of replies.entries()) {
		const open = stretches.at(-1);
		if (open && !handoffs.has(reply) && hasAuthor(open.reply) === hasAuthor(reply)) open.last++;
		else stretches.push({ first: index + 1, last: index + 1, reply });
	}
	const rows = stretches.slice(-MAX_LISTED_STRETCHES).map(({ first, last, reply }) => [
		first === last ? `reply ${first}` : `replies ${first}-${last}`,
		hasAuthor(reply) ? nameOf(reply) : "unknown author",
		fateOf(handoffs.get(reply), messages.length, config),
	]);
	const next = handoffs.get(undefined);
	if (next) rows.push(["next", nameOf(next.to), fateOf(next, messages.length, config)]);
	const width = (column: number) => Math.max(...rows.map((row) => row[column]!.length)) + 2;
	const unlisted = stretches.length - MAX_LISTED_STRETCHES;
	const { silentModelGroups: groups, notesInToolLoops: loops } = config;
	return [
		replies.length ? "who wrote this branch" : "no replies on this branch yet",
		...unlisted > 0 ? [`(${unlisted} earlier stretches are not listed)`] : [],
		...rows.map((row) => row.map((cell, column) => cell.padEnd(width(column))).join("").trimEnd()),
		...[...history.summaries].filter(([, { authors }]) => authors.length).map(([key, { authors }]) =>
			`${key.startsWith("branch") ? "a branch" : "the compaction"} summary covers ${listOf(authors)}`
		),
		`silentModelGroups  ${printable(JSON.stringify(groups.value))} (${groups.source})`,
		`notesInToolLoops   ${loops.value} (${loops.source})`,
	].join("\n  ");
}

// ---- Config ----

/** Lays a config text over `base`, key by key. `source` is where the text came from. */
export function parseConfig(text: string, source = "config", base: Config = DEFAULTS): Config {
	const config = { ...base };
	source = printable(source);
	for (const [key, value] of settingsOf(text)) {
		if (key === "notesInToolLoops") {
			const word = typeof value === "object" ? "" : String(value).trim().toLowerCase();
			if (word !== "true" && word !== "false") wrong(key, value, "true or false");
			config[key] = { value: word === "true", source };
		} else if (key === "silentModelGroups") {
			const shape = `a list of patterns for each group, as in "${key}": [["claude-*"], ["gpt-5*", "o3*"]]`;
			if (!Array.isArray(value)) wrong(key, value, shape);
			config[key] = { value: value.map((group, index) => patternsOf(group, `${key}[${index}]`, shape)), source };
		} else throw new TypeError(unknownKey(key));
	}
	return config;
}

/** A pasted file shares its folder with other extensions, so a config.json there may be somebody else's. */
function isOurs(path: string): boolean {
	if (basename(dirname(path)).toLowerCase().includes(NAME)) return true;
	try {
		const text = readText(path).toLowerCase();
		return KEYS.some((key) => text.includes(key.toLowerCase()));
	} catch {
		return false;
	}
}

function startupConfig(): Config {
	const beside = join(dirname(fileURLToPath(import.meta.url)), "config.json");
	return readConfig(globalFile(), isOurs(beside) ? readConfig(beside, DEFAULTS) : DEFAULTS);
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

// ---- pi ----

function recipientOf(model: Pi.ExtensionContext["model"]): Author | undefined {
	return model && model.api !== ROUTER_API ? { provider: model.provider, model: model.id } : undefined;
}

function historyOf({ sessionManager, modelRegistry }: Pi.ExtensionContext, earlier: History): History {
	const isRouter = ({ provider, model }: Author) => modelRegistry.find(provider, model)?.api === ROUTER_API;
	return readHistory(sessionManager, isRouter, earlier);
}

export default function provenance(pi: Pi.ExtensionAPI): void {
	const startup = startupConfig();
	let config = startup;
	let history = NO_HISTORY;
	let run: Pick<Pi.ExtensionContext, "signal" | "model"> | undefined;

	/** Before 0.80.3, pi finishes a run on the model that began it, whatever `ctx.model` says. A run has one signal. */
	function requestModel({ signal, model }: Pi.ExtensionContext): Pi.ExtensionContext["model"] {
		if (!run || run.signal !== signal || !piIsBefore("0.80.3")) run = { signal, model };
		return run.model;
	}
	function annotate({ messages }: { messages: Message[] }, ctx: Pi.ExtensionContext) {
		history = historyOf(ctx, history);
		const noted = embedNotes(messages, recipientOf(requestModel(ctx)), config, history);
		return noted === messages ? undefined : { messages: noted };
	}

	pi.on("session_start", (_event, ctx) => {
		try {
			config = projectFiles(ctx).reduce((base, path) => readConfig(path, base), startup);
		} catch (error) {
			tell(ctx, (error as Error).message, "error");
		}
	});
	pi.on("agent_start", (_event, ctx) => {
		requestModel(ctx);
	});
	// `context_with_system` came with this export. Where it exists, a changed `context` folds pi's system messages.
	if ("buildSessionProjection" in host) pi.on("context_with_system", annotate);
	else {
		pi.on("context", annotate);
		// `abandonedBy` needs the branch being left to end in the session's last entry. If it does not, add an empty one.
		pi.on("session_before_tree", ({ preparation }, { sessionManager }) => {
			const isLast = sessionManager.getEntries().at(-1)?.id === preparation.oldLeafId;
			if (preparation.userWantsSummary && !isLast) pi.appendEntry("branch-end");
		});
	}

	pi.registerCommand(NAME, {
		description: "Show which model wrote which replies, and which handoffs were told",
		handler: (_args, ctx) =>
			Promise.resolve(tell(ctx, describe(recipientOf(ctx.model), config, historyOf(ctx, history)), "info")),
	});
}
