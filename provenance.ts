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
 *
 * The sections, in order. It reads its config files, writes none, and opens no connection.
 *
 *   Rules                   Pure: who wrote what, and which notes a request gets
 *   The session's history   What pi's entries add to that: routers, and the authors behind a summary
 *   Text, Config, Shared    The command's answer, and reading the files
 *   pi                      The hooks: all that it does to a session. Start here to judge it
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
const MAX_SEPARATE_CHANGES = 2;
const MAX_LISTED_STRETCHES = 20;
/** What pi leaves of an 80-column terminal. */
const WIDTH = 78;
const DEFAULTS = {
	silentModelGroups: { value: [] as string[][], source: "default" },
	notesInToolLoops: { value: true, source: "default" },
};
const NO_HISTORY: History = { branch: [], routed: new Set(), summaries: new Map() };

type Config = typeof DEFAULTS;
type Message = Pi.ContextEvent["messages"][number];
type Reply = Extract<Message, { role: "assistant" }>;
/** A note is read before the message `at`, and travels inside its `carrier`: that message or the one before. */
type Note = { at: number; carrier: number; text: string };
type Placement = { messages: Message[]; notes: Note[] };
/** The model that was asked, and the one that answered if the server named another. */
type Author = Pick<Reply, "provider" | "model" | "responseModel">;
type Session = Pick<Pi.ExtensionContext["sessionManager"], "getLeafId" | "getEntry" | "getEntries">;

/** What the session knows and a request's messages do not show. Messages are known by their timestamps. */
interface History {
	branch: Pi.SessionEntry[];
	/** By role and timestamp: whose replies a summary covers, and who had replied last when it was made. */
	summaries: Map<string, { authors: Author[]; last?: Author }>;
	/** Replies whose model a router chose. */
	routed: Set<number>;
	/** The keys of the selections that have only ever been answered under other ids. */
	routers?: Set<string>;
	/** By timestamp and id, the replies that pi stored under the server's spelling: the id that was asked. */
	askedIds?: Map<string, string>;
	/** The latest selection, if it gave the last reply itself. More such replies change none of the above. */
	steady?: Author;
}

type Routing = Omit<History, "branch" | "summaries">;
type Answer = { reply: Reply; selection: Author };
type Answers = { answers: Answer[]; latest?: Author };
type Stretch = { first: number; last: number; reply: Reply; handoff?: Handoff };

/** What pi's entries leave out. */
interface Unrecorded {
	/** The model that the session was opened with, and its last entry then. */
	opening?: { selection: Author; afterId: string };
	/** Whether pi finishes a run on the model that began it. */
	keepsModelInRun?: boolean;
	/** Whether an extension registered this provider with a stream of its own. By default, any provider may have one. */
	hasOwnStream?: (provider: string) => boolean;
	/** Whether the `model` of this reply may be the server's name for the requested model. */
	mayHoldServedName?: (reply: Reply) => boolean;
}

interface Handoff {
	/** The first two are picks, and told at once. The others are a router's or a server's doing, and told afterwards. */
	kind: "selected" | "continues" | "passed" | "answered";
	from: Author;
	to: Author;
	/** The index of the message that its note precedes, or Infinity while it waits for the next prompt. */
	at: number;
	/** The first reply after it, once there is one. */
	reply?: Reply;
	/** Where `to` answered for `from`: the handoff that led to `from`. */
	cause?: Handoff;
}

// ---- Rules: who wrote what ----

function keyOf({ provider, model }: Author): string {
	return `${provider}/${model}`.toLowerCase();
}

function same(a: Author, b: Author): boolean {
	return (a.model === b.model && a.provider === b.provider) || keyOf(a) === keyOf(b);
}

function askedOf({ provider, model }: Author): Author {
	return { provider, model };
}

/** An id without what servers vary for one model: a vendor prefix, a date or tag, punctuation and word order. */
function plainName(id: string): string {
	const name = id.toLowerCase()
		.replace(/^.*\/|^(\w+\.)?anthropic\./, "")
		.replace(/[-@](20\d\d-?\d\d-?\d\d|\d\d-?\d\d|00\d|latest|v\d:0)\b|:[a-z]+$|\.gguf$/g, "")
		.replace(/[-.]0$/, "");
	return [name.match(/\p{L}+/gu)?.sort(), name.match(/\d+/g)].join();
}

function isOneName(a: Author, b: Author): boolean {
	return a.provider === b.provider && plainName(a.model) === plainName(b.model);
}

/** Some servers open a stream with a filler chunk, whose name pi keeps. It says nothing about who wrote the reply. */
function isUnnamed({ responseModel }: Author): boolean {
	return responseModel !== undefined && /keep.?alive/i.test(responseModel);
}

/** Whether the server named another model than the one asked, and not just another spelling of it. */
function isStandIn(author: Author): author is Required<Author> {
	const { model, responseModel } = author;
	return !!responseModel && !isUnnamed(author) && plainName(responseModel) !== plainName(model);
}

/** Who really wrote a reply. */
function writerOf(author: Author): Author {
	return isStandIn(author) ? { provider: author.provider, model: author.responseModel } : author;
}

/** Ids that were asked for must match exactly, but a server may spell one model in several ways. */
function isOneWriter(a: Author, b: Author): boolean {
	if (!isStandIn(a) && !isStandIn(b)) return same(a, b);
	return isOneName(writerOf(a), writerOf(b));
}

/** Each writer among `authors` once, in order. An unnamed reply goes with the first named one from its id. */
function distinctWriters(authors: Author[]): Author[] {
	const names = [...new Map(authors.map((author) => [`${keyOf(author)} ${author.responseModel}`, author])).values()];
	const known = names.map((a) => isUnnamed(a) ? names.find((b) => same(a, b) && !isUnnamed(b)) ?? a : a);
	return known.filter((author, index) => known.findIndex((other) => isOneWriter(author, other)) === index);
}

/** `message` as most releases of pi store it: under the id that was asked, with the server's name beside that. */
function asAsked(message: Message, { askedIds }: Pick<History, "askedIds">): Message {
	if (message.role !== "assistant" || !askedIds?.size) return message;
	const model = askedIds.get(`${message.timestamp} ${message.model}`);
	return model ? { ...message, model, responseModel: message.model } : message;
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

/** What a router or a server did between `from` and `reply`, if anything. `latest` is the handoff before. */
function changeOf(from: Reply, reply: Reply, latest?: Handoff): Handoff | undefined {
	const wasJustPicked = latest?.reply === reply;
	const isFirstName = wasJustPicked || (isUnnamed(from) && same(from, reply));
	if (!isFirstName) {
		return isOneWriter(from, reply) ? undefined : { kind: "passed", from, to: reply, at: Infinity, reply };
	}
	// The first name that an id's replies bear is no change, but it corrects a note that named the id.
	if (latest && isStandIn(reply)) {
		return { kind: "answered", from: askedOf(reply), to: reply, at: Infinity, reply, cause: latest };
	}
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
		const carriesOn = from && same(from, reply) && (from.responseModel === reply.responseModel || isUnnamed(reply));
		if (carriesOn || !isReply(reply)) continue;
		if (from && hasAuthor(reply)) {
			const picked = history.routed.has(reply.timestamp) ? undefined : pickOf(messages, index, from, askedOf(reply));
			if (picked) handoffs.push(picked);
			const change = changeOf(from, reply, handoffs.at(-1));
			if (change) {
				handoffs.push(change);
				waiting.push(change);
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

/** The model that a request for `selection` reaches. Behind a router, that is not known yet. */
function recipientOf(selection: Author | undefined, { routers }: History): Author | undefined {
	return selection && !routers?.has(keyOf(selection)) ? selection : undefined;
}

// ---- Rules: the notes ----

function nameOf(author: Author): string {
	return printable(`${author.provider}/${writerOf(author).model}`);
}

function handoffText({ kind, from, to }: Handoff): string {
	if (kind === "passed") {
		return `[Model handoff: during the previous turn, replies passed from ${nameOf(from)} to ${nameOf(to)}.]`;
	}
	if (kind === "answered") {
		return `[Model handoff: during the previous turn, requests for ${nameOf(from)} were answered by ${nameOf(to)}.]`;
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
function silencingGroup({ from, to, cause }: Omit<Handoff, "kind" | "at">, config: Config): string[] | undefined {
	const fits = (glob: string, name: Author) => matchesGlob(glob, glob.includes("/") ? keyOf(name) : name.model);
	const isIn = (group: string[], author: Author) =>
		group.some((pattern) => fits(pattern, writerOf(author)) || (!same(from, to) && fits(pattern, author)));
	const group = config.silentModelGroups.value.find((group) => isIn(group, from) && isIn(group, to));
	return group ?? (cause && silencingGroup(cause, config));
}

function isPick({ kind }: Handoff): boolean {
	return kind === "selected" || kind === "continues";
}

/** The notes for the handoffs that share a place: the changes of the turn before, and then any pick. */
function notesFor(handoffs: Handoff[], config: Config): string[] {
	const told = handoffs.filter((handoff) => !silencingGroup(handoff, config));
	const picks = told.filter(isPick);
	if (told.length - picks.length <= MAX_SEPARATE_CHANGES) return told.map(handoffText);
	const changes = handoffs.filter((handoff) => !isPick(handoff));
	const authors = changes.flatMap(({ kind, from, to }) => kind === "answered" ? [to] : [from, to]);
	const text = "[Model handoff: during the previous turn, replies passed several times between " +
		`${listOf(distinctWriters(authors))}. The last was authored by ${nameOf(authors.at(-1)!)}.]`;
	return [text, ...picks.map(handoffText)];
}

/** Whether a summary of `authors` hides a model that `reader` would be told about. */
function isNews(authors: Author[], reader: Author | undefined, config: Config): boolean {
	const models = !reader || authors.some((author) => same(author, reader)) ? authors : [...authors, reader];
	return models.some((from) => models.some((to) => !isOneWriter(from, to) && !silencingGroup({ from, to }, config)));
}

function wasRoutedTo(model: Author, since: number, messages: Message[], { routed }: History): boolean {
	return messages.some((m) => routed.has(m.timestamp) && m.timestamp >= since && isReply(m) && same(m, model));
}

function summaryNotes(messages: Message[], recipient: Author | undefined, config: Config, history: History): Note[] {
	return messages.filter(isSummary).flatMap((summary) => {
		const { authors = [], last = authors.at(-1) } = history.summaries.get(`${summary.role} ${summary.timestamp}`) ?? {};
		const carrier = messages.indexOf(summary);
		// A router's choice is unknown, so it is judged as the last model to reply. Whoever got it that way keeps it so.
		const isRouted = !recipient || wasRoutedTo(recipient, summary.timestamp, messages, history);
		const text = `[Model history: the summary above covers replies authored by ${listOf(authors)}.]`;
		return isNews(authors, isRouted ? last : recipient, config) ? { at: carrier + 1, carrier, text } : [];
	});
}

function handoffNotes(messages: Message[], recipient: Author | undefined, config: Config, history: History): Note[] {
	const handoffs = findHandoffs(messages, recipient, history).filter(({ at }) => at < Infinity);
	return [...groupBy(handoffs, ({ at }) => at)].flatMap(([at, group]) => {
		const precedesPrompt = isPrompt(messages[at], "user") || isPrompt(messages[at], "custom");
		return notesFor(group, config).map((text) => ({ at, carrier: precedesPrompt ? at : at - 1, text }));
	});
}

/** Node 20 has no `Map.groupBy`. */
function groupBy<T>(items: T[], placeOf: (item: T) => number): Map<number, T[]> {
	const groups = new Map<number, T[]>(items.map((item) => [placeOf(item), []]));
	for (const item of items) groups.get(placeOf(item))!.push(item);
	return groups;
}

/** Whether a request that ends at `end` gets its notes. */
function takesNotes(messages: Message[], end: number, config: Config): boolean {
	let last = end - 1;
	while (messages[last]?.role === "system") last--;
	return config.notesInToolLoops.value || messages[last]?.role !== "toolResult";
}

/** The request without any note that is a message of its own, and the notes that it gets, in order. */
function placeNotes(request: Message[], selection: Author | undefined, config: Config, history: History): Placement {
	if (!takesNotes(request, request.length, config)) return { messages: request, notes: [] };
	const messages = request.some(isNote) ? request.filter((message) => !isNote(message)) : request;
	const asked = history.askedIds?.size ? messages.map((message) => asAsked(message, history)) : messages;
	const recipient = recipientOf(selection, history);
	const notes = history.summaries.size ? summaryNotes(asked, recipient, config, history) : [];
	return { messages, notes: notes.concat(handoffNotes(asked, recipient, config, history)).sort((a, b) => a.at - b.at) };
}

/** `text` with `notes` set apart by blank lines, unless another copy of this file has put them there. */
function joinNotes(text: string, notes: string[], goFirst: boolean): string {
	const missing = notes.filter((note) => !text.includes(note)).join("\n\n");
	if (!text || !missing) return text || missing;
	return goFirst ? `${missing}\n\n${text}` : `${text}\n\n${missing}`;
}

/** A shallow copy of `message` with `notes` in its own text: at the start of a prompt, or at the end of the others. */
function withNotes(message: Message, notes: string[]): Message {
	const field = isSummary(message) ? "summary" : "content";
	const own: string | { type: string; text?: string }[] = Reflect.get(message, field) ?? [];
	const goFirst = message.role === "user" || message.role === "custom";
	if (typeof own === "string") return { ...message, [field]: joinNotes(own, notes, goFirst) };
	const hasText = own.map(({ text = "" }) => /\S/.test(text));
	const index = goFirst ? hasText.indexOf(true) : hasText.lastIndexOf(true);
	const part = own[index] ?? { type: "text" };
	const noted = { ...part, text: joinNotes(part.text ?? "", notes, goFirst) };
	if (index >= 0) return { ...message, [field]: own.with(index, noted) };
	return { ...message, [field]: goFirst ? [noted, ...own] : [...own, noted] };
}

/**
 * The request for `recipient`, which is unknown under a router. Each note is inside the prompt that it precedes, or the
 * tool result or summary that it follows, because some servers refuse or bill another sequence of roles.
 */
export function embedNotes(request: Message[], recipient?: Author, config = DEFAULTS, history = NO_HISTORY): Message[] {
	const { messages, notes } = placeNotes(request, recipient, config, history);
	const noted = notes.length ? messages.slice() : messages;
	for (const [index, carried] of groupBy(notes, ({ carrier }) => carrier)) {
		noted[index] = withNotes(messages[index]!, carried.map(({ text }) => text));
	}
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

/**
 * Each reply with the selection that it answers, and the latest selection. The entries are those of all branches, as a
 * selection outlasts a jump in the tree.
 */
function answersIn(entries: Pi.SessionEntry[], { opening, keepsModelInRun }: Unrecorded): Answers {
	const answers: Answer[] = [];
	const picks: { selection: Author; time: number }[] = [];
	let previous: Reply | undefined;
	let askedAt = 0;
	for (const entry of entries) {
		if (entry.type === "model_change") {
			picks.push({ selection: { provider: entry.provider, model: entry.modelId }, time: Date.parse(entry.timestamp) });
		} else if (entry.type === "message" && entry.message.role === "assistant") {
			const reply = entry.message;
			// A pick made while this reply was under way holds only for the next one, or on an older pi for the next run.
			if (!keepsModelInRun || previous?.stopReason !== "toolUse") askedAt = reply.timestamp;
			const pick = picks.findLast(({ time }) => time <= askedAt);
			if (pick && isReply(reply) && hasAuthor(reply)) answers.push({ reply, selection: pick.selection });
			previous = reply;
		}
		if (entry.id === opening?.afterId) picks.push({ selection: opening.selection, time: 0 });
	}
	return { answers, latest: picks.at(-1)?.selection };
}

/** A router is a virtual model, or a model with an extension's own stream that has never answered under its own id. */
function routingOf(
	{ answers, latest }: Answers,
	isVirtual: (selection: Author) => boolean,
	{ hasOwnStream = () => true, mayHoldServedName }: Unrecorded,
): Routing {
	const routing = { routed: new Set<number>(), routers: new Set<string>(), askedIds: new Map<string, string>() };
	const direct = new Set<string>();
	function holdsServedName({ reply, selection }: Answer): boolean {
		if (same(reply, selection) || reply.provider !== selection.provider) return false;
		if (isOneName(reply, selection)) return true;
		if (hasOwnStream(selection.provider) || isVirtual(selection)) return false;
		return mayHoldServedName?.(reply) ?? false;
	}
	for (const { reply, selection } of answers) {
		const key = keyOf(selection);
		const isRenamed = holdsServedName({ reply, selection });
		if (isRenamed) routing.askedIds.set(`${reply.timestamp} ${reply.model}`, selection.model);
		if (direct.has(key)) continue;
		if ((isRenamed || same(reply, selection)) && !isVirtual(selection)) {
			direct.add(key);
			// A request that was sent as to a router stays one, or its notes would move.
			if (routing.routers.delete(key)) routing.routed.add(reply.timestamp);
		} else if (hasOwnStream(selection.provider) || isVirtual(selection)) {
			routing.routers.add(key);
			routing.routed.add(reply.timestamp);
		}
	}
	const isSteady = latest && answers.at(-1)?.selection === latest && direct.has(keyOf(latest));
	return { ...routing, steady: isSteady ? latest : undefined };
}

/** Who wrote and who summarised what on `branch`. Only the last compaction is still in the conversation. */
function summariesOn(session: Session, branch: Pi.SessionEntry[], routing: Routing): History["summaries"] {
	const omitted = new Set(branch.flatMap((e) => e.type === "context_edit" && !e.replacement ? e.targetId : []));
	function authorsIn(entry: Pi.SessionEntry): Author[] {
		if (entry.type === "branch_summary") return abandonedBy(session, entry).flatMap(authorsIn);
		const message = entry.type === "message" && !omitted.has(entry.id) && asAsked(entry.message, routing);
		return message && isReply(message) && hasAuthor(message) ? [message] : [];
	}
	const summaries: History["summaries"] = new Map();
	function add(role: string, summary: Pi.SessionEntry, covered: Pi.SessionEntry[]): void {
		const earlier = branch.slice(0, branch.indexOf(summary));
		const replied = earlier.findLast((entry) => entry.type === "message" && authorsIn(entry).length > 0);
		const authors = distinctWriters(covered.flatMap(authorsIn));
		summaries.set(`${role} ${Date.parse(summary.timestamp)}`, { authors, last: replied && authorsIn(replied)[0] });
	}
	const compaction = branch.findLast((entry) => entry.type === "compaction");
	for (const entry of branch) {
		if (entry.type === "branch_summary") add("branchSummary", entry, [entry]);
		if (entry !== compaction) continue;
		const kept = branch.findIndex((other) => other === entry || other.id === entry.firstKeptEntryId);
		add("compactionSummary", entry, branch.slice(0, kept));
	}
	return summaries;
}

/** Whether `history` still holds once `entry` is added. */
function outlasts({ steady }: History, entry: Pi.SessionEntry): boolean {
	if (entry.type === "message" && entry.message.role === "assistant") return !!steady && same(entry.message, steady);
	return entry.type !== "model_change" && entry.type !== "compaction" && entry.type !== "branch_summary";
}

/** Gathers from the session what `addNotes` cannot see in a request. An `earlier` result saves time. */
export function readHistory(
	session: Session,
	isVirtual: (selection: Author) => boolean,
	earlier = NO_HISTORY,
	unrecorded: Unrecorded = {},
): History {
	const branch = pathTo(session, session.getLeafId(), earlier.branch);
	const known = earlier.branch.length;
	const hasOnlyGrown = known > 0 && branch[known - 1] === earlier.branch.at(-1);
	if (hasOnlyGrown && branch.slice(known).every((entry) => outlasts(earlier, entry))) return { ...earlier, branch };
	const routing = routingOf(answersIn(session.getEntries(), unrecorded), isVirtual, unrecorded);
	return { branch, ...routing, summaries: summariesOn(session, branch, routing) };
}

// ---- Text ----

/** Joins `pieces` into a line, and goes on in an indented one where the next would not fit. */
function wrap(pieces: string[]): string {
	const lines = ["  "];
	for (const piece of pieces) {
		const line = lines.pop()!;
		const fits = !line.trim() || line.length + piece.trimEnd().length <= WIDTH;
		lines.push(...fits ? [line + piece] : [line, `    ${piece.trimStart()}`]);
	}
	return lines.map((line) => line.trimEnd()).join("\n");
}

/** JSON in pieces, between which a line may break. */
function piecesOf(value: unknown): string[] {
	return printable(JSON.stringify(value)).split(/(?<=,)/);
}

/** `lastNoted` is where the last request that got its notes ended. */
function fateOf(handoff: Handoff | undefined, lastNoted: number, config: Config): string[] {
	if (!handoff) return [];
	const group = silencingGroup(handoff, config);
	if (group) return ["handoff silenced by ", ...piecesOf(group)];
	if (!handoff.reply) return ["handoff will be told"];
	return [handoff.at <= lastNoted ? "handoff told" : "handoff will be told with the next prompt"];
}

/** The stretches of replies that one model wrote, each with the handoff that began it. */
function stretchesOf(replies: Reply[], handoffs: Map<Reply | undefined, Handoff>): Stretch[] {
	const stretches: Stretch[] = [];
	for (const [index, reply] of replies.entries()) {
		const open = stretches.at(-1);
		if (open && !handoffs.has(reply) && hasAuthor(open.reply) === hasAuthor(reply)) {
			open.last++;
			if (isUnnamed(open.reply)) open.reply = reply;
		} else stretches.push({ first: index + 1, last: index + 1, reply, handoff: handoffs.get(reply) });
	}
	return stretches;
}

function describeReplies(selection: Author | undefined, config: Config, history: History): string[] {
	const messages = history.branch.flatMap((entry): Message[] => {
		if (entry.type === "custom_message") return [{ ...entry, role: "custom", timestamp: 0 }];
		return entry.type === "message" ? [asAsked(entry.message, history)] : [];
	});
	const withNextPrompt = messages.concat({ role: "user", content: "next", timestamp: 0 });
	const found = findHandoffs(withNextPrompt, recipientOf(selection, history), history);
	const handoffs = new Map(found.map((handoff) => [handoff.reply, handoff]));
	const stretches = stretchesOf(messages.filter(isReply), handoffs);
	const rows = stretches.slice(-MAX_LISTED_STRETCHES).map(({ first, last, reply, handoff }) => ({
		range: first === last ? `reply ${first}` : `replies ${first}-${last}`,
		name: hasAuthor(reply) ? nameOf(reply) : "unknown author",
		handoff,
	}));
	const next = handoffs.get(undefined);
	if (next) rows.push({ range: "next", name: nameOf(next.to), handoff: next });
	const rangeWidth = Math.max(...rows.map(({ range }) => range.length)) + 2;
	const nameWidth = Math.max(...rows.map(({ name }) => name.length)) + 2;
	const lastNoted = messages.findLastIndex(({ role }, end) =>
		role === "assistant" && takesNotes(messages, end, config)
	);
	const unlisted = stretches.length - MAX_LISTED_STRETCHES;
	return [
		stretches.length ? "who wrote this branch" : "no replies on this branch yet",
		...unlisted > 0 ? [`  (${unlisted} earlier stretches are not listed)`] : [],
		...rows.map(({ range, name, handoff }) =>
			wrap([range.padEnd(rangeWidth), name.padEnd(nameWidth), ...fateOf(handoff, lastNoted, config)])
		),
	];
}

function describe(selection: Author | undefined, config: Config, history: History): string {
	const { silentModelGroups: groups, notesInToolLoops: loops } = config;
	const summaries = [...history.summaries].filter(([, { authors }]) => authors.length).map(([key, { authors }]) =>
		`${key.startsWith("branch") ? "a branch" : "the compaction"} summary covers ${listOf(authors)}`
	);
	return [
		...describeReplies(selection, config, history),
		...summaries.map((text) => wrap(text.split(/(?<= )/))),
		wrap(["silentModelGroups  ", ...piecesOf(groups.value), ` (${groups.source})`]),
		wrap([`notesInToolLoops   ${loops.value}`, ` (${loops.source})`]),
	].join("\n");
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

type Model = Pi.ExtensionContext["model"];

/** What is kept for one session, in memory alone. */
interface State extends Unrecorded {
	config: Config;
	history: History;
	openedAt: number;
	run?: { signal?: AbortSignal; model: Model };
}

function selectionOf(model: Model): Author | undefined {
	return model && model.api !== ROUTER_API ? { provider: model.provider, model: model.id } : undefined;
}

function openState(ctx: Pi.ExtensionContext, config: Config): State {
	try {
		config = projectFiles(ctx).reduce((base, path) => readConfig(path, base), config);
	} catch (error) {
		tell(ctx, (error as Error).message, "error");
	}
	const selection = selectionOf(ctx.model);
	const afterId = ctx.sessionManager.getEntries().at(-1)?.id;
	const opening = selection && afterId ? { selection, afterId } : undefined;
	return { config, history: NO_HISTORY, opening, openedAt: Date.now(), keepsModelInRun: piIsBefore("0.80.3") };
}

function hasOwnStream(registry: Pi.ModelRegistry, provider: string): boolean {
	const registered: Map<string, Pi.ProviderConfig> | undefined = Reflect.get(registry, "registeredProviders");
	if (registered) return !!registered.get(provider)?.streamSimple;
	if (!registry.getRegisteredProviderConfig) return true;
	return !!(registry.getRegisteredProviderConfig(provider)?.streamSimple ??
		registry.getRegisteredNativeProvider?.(provider));
}

function historyOf({ sessionManager, modelRegistry }: Pi.ExtensionContext, state: State): History {
	const isVirtual = ({ provider, model }: Author) => modelRegistry.find(provider, model)?.api === ROUTER_API;
	state.history = readHistory(sessionManager, isVirtual, state.history, {
		...state,
		hasOwnStream: (provider) => hasOwnStream(modelRegistry, provider),
		mayHoldServedName: ({ api, provider, model, timestamp }) =>
			api === "anthropic-messages" && !piIsBefore("0.84.3") && piIsBefore("0.86.0") &&
			(timestamp >= state.openedAt || !modelRegistry.find(provider, model)),
	});
	return state.history;
}

/** Where pi finishes a run on the model that began it, `ctx.model` can already name the next. A run has one signal. */
function requestModel({ signal, model }: Pi.ExtensionContext, state: State): Model {
	if (!state.run || state.run.signal !== signal || !state.keepsModelInRun) state.run = { signal, model };
	return state.run.model;
}

export default function provenance(pi: Pi.ExtensionAPI): void {
	const startup = startupConfig();
	// Sessions that a program starts can share one loaded copy of this file, and may get no `session_start`.
	const states = new WeakMap<object, State>();
	function stateOf(ctx: Pi.ExtensionContext): State {
		if (!states.has(ctx.sessionManager)) states.set(ctx.sessionManager, openState(ctx, startup));
		return states.get(ctx.sessionManager)!;
	}
	function annotate({ messages }: { messages: Message[] }, ctx: Pi.ExtensionContext) {
		const state = stateOf(ctx);
		const noted = embedNotes(messages, selectionOf(requestModel(ctx, state)), state.config, historyOf(ctx, state));
		return noted === messages ? undefined : { messages: noted };
	}

	pi.on("session_start", (_event, ctx) => void stateOf(ctx));
	pi.on("agent_start", (_event, ctx) => void requestModel(ctx, stateOf(ctx)));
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
		handler(_args, ctx) {
			const state = stateOf(ctx);
			return Promise.resolve(tell(ctx, describe(selectionOf(ctx.model), state.config, historyOf(ctx, state)), "info"));
		},
	});
}
