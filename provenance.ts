/**
 * Provenance - tells the model which earlier replies another model wrote.
 *
 * Where the replying model changed, the request gets a one-line note such as:
 *
 *   [Model handoff: previous assistant reply was authored by A. Current assistant model B continues from here.]
 *
 * A summary that hides another model's replies gets a note too. Notes exist only in the request: they are never stored
 * or shown. They are rebuilt from history and stay where a model first saw them, so its prompt cache holds. With one
 * model, the request is untouched. The cost it accepts: about 45 input tokens for each handoff.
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
import type { ContextEvent, ExtensionAPI, ExtensionContext, SessionEntry } from "@earendil-works/pi-coding-agent";

const NAME = "provenance";
const KEYS = ["silentModelGroups", "notesInToolLoops"] as const;
/** The same as in pi-assistant-provenance, so that the two never tell one handoff twice. */
const NOTE_TYPE = "assistant-model-provenance";
const ROUTER_API = "pi-virtual";
/** In the order that notes take where they meet: a "continues" one may have ended an earlier request. */
const KINDS = ["continues", "passed", "selected"] as const;
const MAX_NAMED_AUTHORS = 4;
const MAX_LISTED_STRETCHES = 20;
const DEFAULTS: Config = {
	silentModelGroups: { value: [], source: "default" },
	notesInToolLoops: { value: true, source: "default" },
};
const NO_HISTORY: History = { branch: [], routed: new Set(), failures: new Map(), summaries: new Map() };

type Message = ContextEvent["messages"][number];
type Reply = Extract<Message, { role: "assistant" }>;
type Author = Pick<Reply, "provider" | "model">;
type Session = Pick<ExtensionContext["sessionManager"], "getLeafId" | "getEntry" | "getEntries">;
type Sourced<T> = { value: T; source: string };

interface Config {
	silentModelGroups: Sourced<string[][]>;
	notesInToolLoops: Sourced<boolean>;
}

/** What the session knows and a request's messages do not show. Messages are known by their timestamps. */
interface History {
	branch: SessionEntry[];
	hasRouter?: boolean;
	/** Replies whose model a router chose. */
	routed: Set<number>;
	/** Failed replies, by the message that they followed. pi takes those that it retries out of the conversation. */
	failures: Map<number, { after: Message["role"]; reply: Reply }[]>;
	/** By role and timestamp: whose replies a summary covers, and who had replied last when it was made. */
	summaries: Map<string, { authors: Author[]; last?: Author }>;
}

interface Handoff {
	kind: typeof KINDS[number];
	from: Author;
	to: Author;
	/** The index of the message that its note precedes. A "passed" one has none until the next user message. */
	at?: number;
	/** The first reply after it, once there is one. */
	reply?: Reply;
}

/** One request, and the place that a note for its model had. */
type Attempt = Pick<Handoff, "kind" | "to" | "at"> & { routed: boolean };

// ---- Rules ----

function nameOf({ provider, model }: Author): string {
	return printable(`${provider}/${model}`);
}

function keyOf({ provider, model }: Author): string {
	return `${provider}/${model}`.toLowerCase();
}

function same(a: Author, b: Author): boolean {
	return (a.model === b.model && a.provider === b.provider) || keyOf(a) === keyOf(b);
}

function isFailure(message: Message): message is Reply & { stopReason: "error" | "aborted" } {
	return message.role === "assistant" && (message.stopReason === "error" || message.stopReason === "aborted");
}

function isNote(message: Message): boolean {
	return message.role === "custom" && message.customType === NOTE_TYPE;
}

function isSummary({ role }: Message): boolean {
	return role === "compactionSummary" || role === "branchSummary";
}

function hasAuthor({ provider, model, api }: Reply): boolean {
	return typeof provider === "string" && typeof model === "string" && !!provider && !!model && api !== ROUTER_API;
}

/** The two models behind one id, if the server reported a different one for each of two successive replies. */
function serverSwitch(before: Reply, after: Reply): { from: Author; to: Author } | undefined {
	if (!before.responseModel || !after.responseModel || before.responseModel === after.responseModel) return;
	const from = { provider: before.provider, model: before.responseModel };
	const to = { provider: after.provider, model: after.responseModel };
	return same(before, after) && !same(from, to) ? { from, to } : undefined;
}

function silencingGroup(a: Author, b: Author, config: Config): string[] | undefined {
	const fits = (pattern: string, author: Author) =>
		matchesGlob(pattern, pattern.includes("/") ? keyOf(author) : author.model);
	return config.silentModelGroups.value.find((group) => [a, b].every((x) => group.some((pattern) => fits(pattern, x))));
}

/**
 * The handoffs among the requests between two replies; all but the last of those failed. `recipient` keeps its own
 * note where it first got it, and gets the note of the `reply`'s author only beyond what it has already been sent.
 */
function handoffsAmong(attempts: Attempt[], from: Reply, recipient?: Author, reply?: Reply): Handoff[] {
	const isOwn = ({ to }: Attempt) => !!recipient && same(to, recipient);
	const own = attempts.find((attempt) => !attempt.routed && isOwn(attempt));
	const unseen = attempts.slice(attempts.findLastIndex(isOwn) + 1);
	const other = reply && unseen.find(({ to, routed }) => !routed && same(to, reply));
	return [own, other].flatMap((attempt) => {
		if (!attempt || same(from, attempt.to)) return [];
		const { kind, to, at } = attempt;
		return { kind, from, to, at, reply: reply && same(to, reply) ? reply : undefined };
	});
}

/** Every change of author in `messages`, and the one to `recipient`, which is unknown under a router. */
function findHandoffs(messages: Message[], recipient: Author | undefined, history: History): Handoff[] {
	const handoffs: Handoff[] = [];
	const waiting: Handoff[] = [];
	const attempts: Attempt[] = [];
	const inView = new Set(history.failures.size ? messages.filter(isFailure).map((m) => m.timestamp) : []);
	let previous: Reply | undefined;
	let firstUser: number | undefined;
	let firstCustom: number | undefined;

	function sent(to: Author | undefined, routed: boolean, end: number): void {
		const kind = firstUser === undefined ? "continues" : "selected";
		if (to) attempts.push({ kind, to, at: firstUser ?? firstCustom ?? end, routed });
		firstUser = firstCustom = undefined;
	}
	function tried(reply: Reply, end: number): void {
		sent(hasAuthor(reply) ? reply : undefined, history.routed.has(reply.timestamp), end);
	}
	function answered(from: Reply, reply: Reply): void {
		handoffs.push(...handoffsAmong(attempts, from, recipient, reply));
		const rerouted = history.routed.has(reply.timestamp) && !same(from, reply);
		const unforeseen = rerouted ? { from, to: reply } : serverSwitch(from, reply);
		if (!unforeseen) return;
		const handoff: Handoff = { kind: "passed", ...unforeseen, reply };
		handoffs.push(handoff);
		waiting.push(handoff);
	}

	for (let index = 0; index < messages.length; index++) {
		const message = messages[index]!;
		if (message.role === "user") {
			firstUser ??= index;
			while (waiting.length) waiting.pop()!.at = index;
		} else if (message.role === "custom") firstCustom ??= index;
		else if (message.role === "toolResult") firstUser = firstCustom = undefined;
		else if (isFailure(message)) tried(message, index);
		else if (message.role === "assistant") {
			const reply = hasAuthor(message) ? message : undefined;
			// Most replies just carry on from the last one, and need no record.
			if (previous && reply && (attempts.length || !same(previous, reply) || serverSwitch(previous, reply))) {
				tried(reply, index);
				answered(previous, reply);
			}
			if (attempts.length) attempts.length = 0;
			firstUser = firstCustom = undefined;
			previous = reply;
		}
		// Failed tries that pi took out count at the place where they were made.
		if (history.failures.size === 0 || messages[index + 1]?.role === "toolResult") continue;
		for (const { after, reply } of history.failures.get(message.timestamp) ?? []) {
			if (after === message.role && !inView.has(reply.timestamp)) tried(reply, index + 1);
		}
	}
	sent(recipient, false, messages.length);
	return previous ? [...handoffs, ...handoffsAmong(attempts, previous, recipient)] : handoffs;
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

/**
 * The model for whom a summary's note is decided: normally the recipient. A routed request can only go on as the last
 * reply's did, and a model that was first sent the summary in that way must keep getting it so.
 */
function readerOf(since: number, messages: Message[], history: History, recipient?: Author, last?: Author) {
	const readers = new Map<string, Author | undefined>();
	for (const m of history.routed.size || !recipient ? messages : []) {
		if (m.role !== "assistant" || m.timestamp < since || !hasAuthor(m)) continue;
		const reader = history.routed.has(m.timestamp) ? last : readers.get(keyOf(m)) ?? m;
		readers.set(keyOf(m), reader);
		if (!isFailure(m)) last = reader;
	}
	return recipient ? readers.get(keyOf(recipient)) ?? recipient : last;
}

/** Whether a summary of `authors` hides a model that `reader` would be told about. */
function isNews(authors: Author[], reader: Author | undefined, config: Config): boolean {
	return authors.some((a) => [...authors, reader ?? a].some((b) => !same(a, b) && !silencingGroup(a, b, config)));
}

/**
 * The request for `recipient`, with notes put in; under a router there is no recipient yet. The messages are neither
 * changed nor copied, and a request that needs no note is returned as it is.
 */
export function addNotes(request: Message[], recipient?: Author, config = DEFAULTS, history = NO_HISTORY): Message[] {
	if (!config.notesInToolLoops.value && request.findLast((m) => m.role !== "system")?.role === "toolResult") {
		return request;
	}
	const messages = request.some(isNote) ? request.filter((m) => !isNote(m)) : request;
	const notes: { at: number; text: string }[] = [];
	for (const summary of history.summaries.size ? messages.filter(isSummary) : []) {
		const { authors = [], last = authors.at(-1) } = history.summaries.get(`${summary.role} ${summary.timestamp}`) ?? {};
		if (!isNews(authors, readerOf(summary.timestamp, messages, history, recipient, last), config)) continue;
		const text = `[Model history: the summary above covers replies authored by ${listOf(authors)}.]`;
		notes.push({ at: messages.indexOf(summary) + 1, text });
	}
	const rank = ({ kind }: Handoff) => KINDS.indexOf(kind);
	for (const handoff of findHandoffs(messages, recipient, history).sort((a, b) => rank(a) - rank(b))) {
		if (handoff.at === undefined || silencingGroup(handoff.from, handoff.to, config)) continue;
		notes.push({ at: handoff.at, text: handoffText(handoff) });
	}
	if (notes.length === 0) return messages;

	const pieces = notes.sort((a, b) => a.at - b.at).map(({ at, text }, index) => {
		const piece = messages.slice(notes[index - 1]?.at ?? 0, at);
		// A router that goes back and forth in one turn would repeat itself. The last telling stays.
		for (let later = index + 1; notes[later]?.at === at; later++) if (notes[later]?.text === text) return piece;
		// pi distrusts the token count of a reply that is older than a message before it, hence timestamp 0.
		return piece.concat({ role: "custom", customType: NOTE_TYPE, content: text, display: false, timestamp: 0 });
	});
	return ([] as Message[]).concat(...pieces, messages.slice(notes.at(-1)?.at));
}

// ---- The session's history ----

/** The entries from the root to `id`. A `known` path that leads there is not walked again, as `getBranch` would. */
function pathTo(session: Session, id: string | null | undefined, known: SessionEntry[] = []): SessionEntry[] {
	const path: SessionEntry[] = [];
	let entry = session.getEntry(id ?? "");
	for (; entry && entry !== known.at(-1); entry = session.getEntry(entry.parentId ?? "")) path.push(entry);
	return (entry ? known : []).concat(path.reverse());
}

/** The entries that a branch summary covers. */
function abandonedBy(session: Session, summary: Extract<SessionEntry, { type: "branch_summary" }>): SessionEntry[] {
	let leaf: string | undefined = summary.fromId;
	if (leaf === (summary.parentId ?? "root")) {
		// Older pi records where it went, not what it left. That is the entry written just before.
		const entries = session.getEntries();
		leaf = entries[entries.indexOf(summary) - 1]?.id;
	}
	const kept = pathTo(session, summary.parentId);
	return pathTo(session, leaf).filter((entry, depth) => entry !== kept[depth]);
}

/** Who wrote the replies in `entries`. An id behind which the server switched models gives way to their names. */
function authorsOf(session: Session, entries: SessionEntry[], omitted: Set<string>): Author[] {
	const authors = new Map<string, Author>();
	const aliases: Author[] = [];
	const add = (author: Author) => authors.has(keyOf(author)) || authors.set(keyOf(author), author);
	let previous: Reply | undefined;
	for (const entry of entries) {
		if (entry.type === "branch_summary") authorsOf(session, abandonedBy(session, entry), omitted).forEach(add);
		const reply = entry.type === "message" && entry.message.role === "assistant" && entry.message;
		if (!reply || isFailure(reply) || !hasAuthor(reply) || omitted.has(entry.id)) continue;
		const served = previous && serverSwitch(previous, reply);
		if (served) {
			[served.from, served.to].forEach(add);
			aliases.push(reply);
		} else if (!previous || !same(previous, reply)) add(reply);
		previous = reply;
	}
	for (const alias of aliases) authors.delete(keyOf(alias));
	return [...authors.values()];
}

/** Gathers from the session's branch what `addNotes` cannot see in a request. An `earlier` result saves time. */
export function readHistory(session: Session, isRouter: (selection: Author) => boolean, earlier = NO_HISTORY): History {
	const branch = pathTo(session, session.getLeafId(), earlier.branch);
	const isPlain = (entry: SessionEntry) => entry.type === "message" && !isFailure(entry.message);
	const known = earlier.branch.length;
	const onlyGrew = known > 0 && branch[known - 1] === earlier.branch.at(-1) && branch.slice(known).every(isPlain);
	if (onlyGrew && !earlier.hasRouter) return { ...earlier, branch };

	const history: History = { branch, routed: new Set(), failures: new Map(), summaries: new Map() };
	const omitted = new Set<string>();
	let compaction: Extract<SessionEntry, { type: "compaction" }> | undefined;
	for (const entry of branch) {
		if (entry.type === "context_edit" && !entry.replacement) omitted.add(entry.targetId);
		if (entry.type === "compaction") compaction = entry;
	}
	const selections: { routed: boolean; time: number }[] = [];
	let before: Pick<Message, "role" | "timestamp"> | undefined;
	let last: Reply | undefined;
	let settled = -1;

	for (const entry of branch) {
		if (entry.type === "message") {
			const { message } = entry;
			const isGone = isFailure(message) || (omitted.size > 0 && omitted.has(entry.id));
			if (!isGone) before = message;
			if (message.role !== "assistant") continue;
			// A selection made while this reply was under way holds only for the next one.
			let inForce = selections.length - 1;
			while (inForce > settled && selections[inForce]!.time > message.timestamp) inForce--;
			if (selections[inForce]?.routed) history.routed.add(message.timestamp);
			settled = selections.length - 1;
			if (!isGone) last = message;
			else if (before) {
				const others = history.failures.get(before.timestamp) ?? [];
				history.failures.set(before.timestamp, [...others, { after: before.role, reply: message }]);
			}
		} else if (entry.type === "custom_message") {
			before = { role: "custom", timestamp: Date.parse(entry.timestamp) };
		} else if (entry.type === "model_change") {
			selections.push({
				routed: isRouter({ provider: entry.provider, model: entry.modelId }),
				time: Date.parse(entry.timestamp),
			});
		} else if (entry.type === "branch_summary") {
			const authors = authorsOf(session, [entry], omitted);
			history.summaries.set(`branchSummary ${Date.parse(entry.timestamp)}`, { authors, last });
		} else if (entry === compaction) {
			const kept = branch.findIndex((other) => other === entry || other.id === entry.firstKeptEntryId);
			const authors = authorsOf(session, branch.slice(0, kept), omitted);
			history.summaries.set(`compactionSummary ${Date.parse(entry.timestamp)}`, { authors, last });
		}
	}
	return { ...history, hasRouter: selections.some(({ routed }) => routed) };
}

/** The text of /provenance. */
function describe(recipient: Author | undefined, config: Config, history: History): string {
	const messages = history.branch.flatMap((entry) => entry.type === "message" ? entry.message : []);
	const replies = messages.filter((m): m is Reply => m.role === "assistant" && !isFailure(m));
	const handoffs = findHandoffs(messages, recipient, history);
	const byReply = new Map(handoffs.map((handoff) => [handoff.reply, handoff]));
	const fate = (handoff: Handoff | undefined, told: string) => {
		const group = handoff && silencingGroup(handoff.from, handoff.to, config);
		if (group) return `handoff silenced by ${quote(group)}`;
		return !handoff ? "" : handoff.at === undefined ? "handoff will be told with the next prompt" : told;
	};

	const stretches: { first: number; last: number; name: string; handoff?: Handoff }[] = [];
	replies.forEach((reply, index) => {
		const [handoff, open, previous] = [byReply.get(reply), stretches.at(-1), replies[index - 1]];
		if (open && previous && !handoff && hasAuthor(previous) === hasAuthor(reply)) return void open.last++;
		if (open && handoff) open.name = nameOf(handoff.from);
		const name = hasAuthor(reply) ? nameOf(handoff?.to ?? reply) : "unknown author";
		stretches.push({ first: index + 1, last: index + 1, name, handoff });
	});
	const rows = stretches.slice(-MAX_LISTED_STRETCHES).map(({ first, last, name, handoff }) => [
		first === last ? `reply ${first}` : `replies ${first}-${last}`,
		name,
		fate(handoff, "handoff told"),
	]);
	const next = handoffs.find((handoff) => !handoff.reply && handoff.from === replies.at(-1));
	if (next) rows.push(["next", nameOf(next.to), fate(next, "handoff will be told")]);
	const width = (column: number) => Math.max(...rows.map((row) => row[column]?.length ?? 0)) + 2;

	const { silentModelGroups: groups, notesInToolLoops: loops } = config;
	const unlisted = stretches.length - MAX_LISTED_STRETCHES;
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
		} else {
			const shape = `a list of patterns for each group, as in "${key}": [["claude-*"], ["gpt-5*", "o3*"]]`;
			if (!Array.isArray(value)) wrong(key, value, shape);
			config[key] = { value: value.map((group, index) => patternsOf(group, `${key}[${index}]`, shape)), source };
		}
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
/** pi 0.80.3 began to fit output limits to the window and to follow a switch in mid-run. No feature shows either. */
const EARLY_PI = /^0\.(7\d\.|80\.[0-2]$)/.test(host.VERSION);

/** Whether `pattern` covers all of `text`. Case is ignored, and only `*` is special. Never backtracks. */
export function matchesGlob(pattern: string, text: string): boolean {
	const [head = "", ...parts] = pattern.toLowerCase().split("*");
	const subject = text.toLowerCase();
	const tail = parts.pop();
	if (tail === undefined) return subject === head;
	if (!subject.startsWith(head)) return false;
	let at = head.length;
	for (const part of parts) {
		const found = subject.indexOf(part, at);
		if (found < 0) return false;
		at = found + part.length;
	}
	return at + tail.length <= subject.length && subject.endsWith(tail);
}

/** Escapes whatever could break a line or steer a terminal. */
function printable(text: string): string {
	return text.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, (char) => `\\u{${char.codePointAt(0)?.toString(16)}}`);
}

function quote(value: unknown): string {
	const text = typeof value === "number" ? String(value) : JSON.stringify(value) ?? "nothing";
	return printable(text.length > 80 ? `${text.slice(0, 80)}…` : text);
}

/** Parses JSON with comments and trailing commas. Text with no value in it gives `undefined`. */
export function parseJsonc(text: string): unknown {
	let at = 0;
	function fail(problem: string): never {
		const before = text.slice(0, at).split(/\r\n?|\n/);
		const line = before.at(-1) ?? "";
		const hint = /[‘’“”„\x91-\x94]/.test(line + match(/.*/y)) ? `; use straight quotes ("), not curly ones` : "";
		throw new SyntaxError(`line ${before.length}, column ${line.length + 1}: ${problem}${hint}`);
	}
	function match(pattern: RegExp): string {
		pattern.lastIndex = at;
		return pattern.exec(text)?.[0] ?? "";
	}
	function peek(): string | undefined {
		for (let gap; (gap = match(/\s+|\/\/[^\r\n]*|\/\*[^]*?\*\//y));) at += gap.length;
		if (text.startsWith("/*", at)) fail("this comment is never closed; end it with */");
		return text[at];
	}
	function take(char: string): boolean {
		return peek() === char && ++at > 0;
	}
	function scalar(): unknown {
		const token = match(/"[^"\\\r\n]*(?:\\.[^"\\\r\n]*)*"|[\w.+-]+/y);
		try {
			const parsed: unknown = JSON.parse(token);
			at += token.length;
			return parsed;
		} catch {
			if (text[at] === '"') fail("this string is not closed on its line, or holds a tab or a bad \\ escape");
			if (text[at] === "`") fail("this looks like a Markdown code fence; remove the ``` lines");
			fail(`expected a value${token && `, not ${quote(token)}`}; text goes in double quotes`);
		}
	}
	function list<T>(close: string, item: () => T): T[] {
		const items: T[] = [];
		while (!take(close)) {
			if (peek() === undefined) fail(`the file ends too early; add the closing ${close}`);
			items.push(item());
			if (!take(",") && peek() !== close) fail(`expected a comma or ${close}`);
		}
		return items;
	}
	function value(depth: number): unknown {
		if (depth > MAX_DEPTH) fail(`nested too deeply; the limit is ${MAX_DEPTH} levels`);
		if (take("[")) return list("]", () => value(depth + 1));
		if (!take("{")) return scalar();
		return Object.fromEntries(list("}", () => {
			const key = peek() === '"' ? String(scalar()) : fail("expected a key in double quotes");
			return take(":") ? [key, value(depth + 1)] : fail("expected a colon after the key");
		}));
	}
	const result = peek() === undefined ? undefined : value(1);
	return peek() === undefined ? result : fail("expected the end of the file; remove what follows");
}

/** Reads UTF-16 of either order, or UTF-8 in which any stray byte is Latin-1. A byte-order mark stays, as a space. */
function decode(bytes: Buffer): string {
	const pairs = bytes.subarray(0, bytes.length & ~1);
	if ((bytes[0] === 0xff && bytes[1] === 0xfe) || bytes[1] === 0) return pairs.toString("utf16le");
	if ((bytes[0] === 0xfe && bytes[1] === 0xff) || bytes[0] === 0) return pairs.swap16().toString("utf16le");
	const sequence = /[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}/g;
	return bytes.toString("latin1").replace(sequence, (found) => Buffer.from(found, "latin1").toString());
}

/** A config file's text, which is empty when there is no such file. */
function readText(path: string): string {
	try {
		const stats = statSync(path);
		if (!stats.isFile()) throw new TypeError(`this is a ${stats.isDirectory() ? "folder" : "device"}; put a file here`);
		if (stats.size > MAX_FILE_BYTES) throw new RangeError("the file is too large; the limit is 1 MB");
		return decode(readFileSync(path));
	} catch (error) {
		const { code } = error as NodeJS.ErrnoException;
		if (code === "ENOENT" || code === "ENOTDIR") return "";
		throw code === "EACCES" || code === "EPERM" ? new Error("permission denied; make the file readable") : error;
	}
}

/** Lays the file at `path` over `base`. Any error names the file. */
function readConfig(path: string, base: Config): Config {
	try {
		return parseConfig(readText(path), path, base);
	} catch (error) {
		throw new Error(`Cannot use ${printable(path)}: ${(error as Error).message}`, { cause: error });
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
	return value.map((item: unknown, index) =>
		typeof item === "string" && item.trim() ? item.trim() : wrong(`${field}[${index}]`, item, `text like "*claude*"`)
	);
}

function editDistance(from: string, to: string): number {
	let row = Array.from({ length: to.length + 1 }, (_, index) => index);
	for (const char of from) {
		let left = Infinity;
		row = row.map((up, index, old) =>
			left = Math.min(up + 1, left + 1, (old[index - 1] ?? Infinity) + (char === to[index - 1] ? 0 : 1))
		);
	}
	return row[to.length] ?? 0;
}

/** The settings in a config text, each under its proper spelling. */
function settingsOf(text: string): [typeof KEYS[number], unknown][] {
	const json = parseJsonc(text);
	return entriesOf(json === undefined ? {} : json, "the file's content", `{ "${KEYS[0]}": … }`).map(([key, value]) => {
		const distance = (known: string) => editDistance(key.trim().slice(0, 80).toLowerCase(), known.toLowerCase());
		const nearest = KEYS.reduce((best, known) => distance(known) < distance(best) ? known : best);
		if (distance(nearest) === 0) return [nearest, value];
		throw new TypeError(`unknown key ${quote(key)}; did you mean "${nearest}"? The keys are ${KEYS.join(", ")}`);
	});
}

function globalFile(): string {
	return join(host.getAgentDir(), "extensions", `${NAME}.json`);
}

/** The project's file, if pi trusts the project. A pi that has no notion of trust loads any project's extensions. */
function projectFiles(ctx: ExtensionContext): string[] {
	const folder = "CONFIG_DIR_NAME" in host ? String(host.CONFIG_DIR_NAME) : ".pi";
	return ctx.isProjectTrusted?.() ?? true ? [join(ctx.cwd, folder, "extensions", `${NAME}.json`)] : [];
}

function tell({ hasUI, ui }: ExtensionContext, text: string, level: "info" | "warning" | "error"): void {
	// Print and JSON modes have no UI, and their standard output is not ours to use.
	if (!hasUI) process.stderr.write(`${NAME}: ${text}\n`);
	// A terminal may be cleared just after a session starts, so what must be read waits for that.
	else if (level !== "info" && process.stdout.isTTY) setTimeout(() => ui.notify(`${NAME}: ${text}`, level), 100);
	else ui.notify(`${NAME}: ${text}`, level);
}

// ---- End of the shared section ----

// ---- pi ----

function recipientOf(model: ExtensionContext["model"]): Author | undefined {
	return model && model.api !== ROUTER_API ? { provider: model.provider, model: model.id } : undefined;
}

function historyOf({ sessionManager, modelRegistry }: ExtensionContext, earlier: History): History {
	const routers = new Map<string, boolean>();
	return readHistory(sessionManager, (selection) => {
		const key = keyOf(selection);
		if (!routers.has(key)) {
			routers.set(key, modelRegistry.find(selection.provider, selection.model)?.api === ROUTER_API);
		}
		return routers.get(key) === true;
	}, earlier);
}

export default function provenance(pi: ExtensionAPI): void {
	const startup = startupConfig();
	let config = startup;
	let history = NO_HISTORY;
	let run: Pick<ExtensionContext, "signal" | "model"> | undefined;

	/** Early pi finishes a run on the model that began it, whatever `ctx.model` says. Each run has its own signal. */
	function requestModel({ signal, model }: ExtensionContext): ExtensionContext["model"] {
		if (!EARLY_PI || !run || run.signal !== signal) run = { signal, model };
		return run.model;
	}
	function annotate({ messages }: { messages: Message[] }, ctx: ExtensionContext) {
		history = historyOf(ctx, history);
		const noted = addNotes(messages, recipientOf(requestModel(ctx)), config, history);
		return noted === messages ? undefined : { messages: noted };
	}

	pi.on("session_start", (_event, ctx) => {
		try {
			config = projectFiles(ctx).reduce((base, path) => readConfig(path, base), startup);
		} catch (error) {
			tell(ctx, (error as Error).message, "error");
		}
	});
	pi.on("agent_start", (_event, ctx) => void requestModel(ctx));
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
