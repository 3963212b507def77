/**
 * Provenance 1.1.0 - tells the model which earlier replies another model wrote.
 *
 * A handoff is a point in the conversation where the replying model changes. There the request gets a note such as:
 *
 *   [Model handoff: previous assistant reply was authored by A. Current assistant model B continues from here.]
 *
 * A summary that hides another model's replies gets a note too. Notes are never stored or shown. Each is added to the
 * text of a prompt or a summary, so the request keeps its sequence of roles. It stays in that place in later requests,
 * so the prompt cache holds. With one model, the request is untouched. The cost: about 45 input tokens a handoff.
 * A note sends the provider's name and the last part of the model's id: "outputs/alice/step-500" becomes "step-500".
 * An ARN and a fine-tune's "ft:" id lose their account's name too. See `publicId`, and `splitId` for two exceptions.
 * Notes are withheld where they would cost the model a compactor's encrypted history: see `withholdsNotes`.
 *
 * Usage: pi -e provenance.ts, or copy it into ~/.pi/agent/extensions. MIT licence.
 *
 *   /provenance    Show which model wrote which replies on this branch, which handoffs get a note, and the config
 *
 * Config is optional: config.json beside this file, then provenance.json in ~/.pi/agent/extensions, then in a trusted
 * project's .pi/extensions. A pattern with "/" matches provider/id, one without matches the id; only * is special.
 *
 *   {
 *     "silentModelGroups": [["*claude-*"], ["gpt-5*"]], // no note between two models of one group
 *     "notesInToolLoops": true // false leaves notes out of requests that end in a tool result, which costs the cache
 *   }
 *
 * It reads its config files, writes none, and opens no connection. The sections, in order:
 *
 *   Rules             Pure functions: who wrote a reply, where the handoffs are, and which notes a request gets
 *   History           What the session's entries add to that: routers, and the authors behind a summary
 *   Text              The answer to /provenance
 *   Config, Shared    Reading the config files
 *   The extension     The hooks, which are all that it does to a session. Start here to audit it
 */

import { existsSync, readFileSync, statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";
import * as host from "@mariozechner/pi-coding-agent";
import type * as Pi from "@earendil-works/pi-coding-agent";

const NAME = "provenance";
const KEYS = ["silentModelGroups", "notesInToolLoops"];
/** Each setting keeps its `source`, the file that set it, so that /provenance can name that file. */
export const DEFAULTS = {
	silentModelGroups: { value: [] as string[][], source: "default" },
	notesInToolLoops: { value: true, source: "default" },
	warnings: [] as string[],
	/** Why each invalid config file cannot be used. It may have been meant to silence notes, so there are none. */
	errors: [] as string[],
};
/** The `api` of a virtual model, which is pi's own kind of router (from 0.99.0). */
const VIRTUAL_API = "pi-virtual";
/** The hook `context_with_system`, which leaves system messages in place, came in 0.87.0 with this export. */
const HAS_CONTEXT_WITH_SYSTEM = "buildSessionProjection" in host;

type Config = typeof DEFAULTS;
type Message = Pi.ContextEvent["messages"][number];
type Reply = Extract<Message, { role: "assistant" }>;
type VisibleReply = Reply & { stopReason: "stop" | "length" | "toolUse" };

// ---- Rules: who wrote a reply ----

/**
 * A model, as pi records it on a reply. `model` is the requested model: the id in the request. `responseModel` is the
 * served model: the name in the server's response, which pi records only if it differs.
 */
type Author = Pick<Reply, "provider" | "model" | "responseModel">;

function keyOf({ provider, model }: Author): string {
	return `${provider}/${model}`.toLowerCase();
}

/** Compares the requested models, ignoring case. The exact comparison comes first because it is faster. */
function hasSameId(a: Author, b: Author): boolean {
	return (a.model === b.model && a.provider === b.provider) || keyOf(a) === keyOf(b);
}

function requestedModel({ provider, model }: Author): Author {
	return { provider, model };
}

/** The last part of an AWS ARN, after its account number. */
const ARN = /\barn:aws[^:]*(?::[^:]*){3}:(?:.*\/)?(.+)/;
/** The start of a fine-tuned model's id, "ft:BASE:ORGANISATION:SUFFIX:ID". */
const FINE_TUNE = /(?:^|[/:])(ft:[^:]+):/;
/** A date in a model's name, as 2025-07-25 or 07-25, or any four digits, which may be a date or a training step. */
const DATES = /(?<=[-@])(?:20\d\d-?\d\d-?\d\d|\d\d-?\d\d)\b/g;
/** A month and day, then a year and month: "0725,2507" may be one date. */
const TWO_FORMS = /^(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01]),2\d(0[1-9]|1[0-2])$/;
/** A name that a server gives any model, such as "default_model", "model.gguf" or "ggml-model-Q4_K_M.gguf". */
const PLACEHOLDER = /^(default([-_]model)?|(ggml-)?model(-(i?q\d\w*|b?f\d\d|\d+-of-\d+))?(\.gguf)?)$/i;

/** The name is an id's last part, except in "gpt://FOLDER/NAME/VERSION" and "models--OWNER--NAME/snapshots/VERSION". */
function splitId(id: string): { name: string; version?: string } {
	const [last = id, second = "", third = "", fourth] = id.split(/[\\/]/).filter(Boolean).reverse();
	if (second === "snapshots" && third.startsWith("models--")) return { name: third.split("--").pop()!, version: last };
	return fourth === "gpt:" ? { name: second, version: last } : { name: last };
}

/** An id as a note shows it. The rest can name a folder, an owner or an account. */
function publicId(id: string): string {
	return splitId((ARN.exec(id) ?? FINE_TUNE.exec(id))?.[1] ?? id).name;
}

/** Whether what a note leaves out of two ids conflicts, as with "alice/" and "bob/". A prefix added to one does not. */
function ownersDiffer(...ids: [string, string]): boolean {
	const [a, b] = ids.map((id) => {
		const at = id.lastIndexOf(publicId(id));
		return (id.slice(0, at) + id.slice(at + publicId(id).length)).toLowerCase();
	});
	return !!a && !!b && !`/${a}`.endsWith(`/${b}`) && !`/${b}`.endsWith(`/${a}`);
}

/**
 * Removes what servers vary in one model's name: a vendor prefix, a date or tag, punctuation and word order. So
 * "claude-sonnet-4.5" and "anthropic/claude-4.5-sonnet-20250929" give the same result.
 */
function normaliseName(id: string): string {
	const name = splitId(id).name.toLowerCase()
		// Claude on Bedrock is "us.anthropic.claude-opus-4-6-v1", and a gateway can add the window, as in "[1m]".
		// Without its bound, the lookbehind takes quadratic time on Node.
		.replace(/^([\w-]+\.)?anthropic\.|(?<=claude.{0,40}\d)-v\d(?![:.\w])|\[\d+[km]\]$/g, "")
		.replace(/[-@](20\d\d-?\d\d-?\d\d|\d\d-?\d\d|00\d|latest|v\d:0)\b|:[a-z]+$|\.gguf$/g, "")
		// Some hosts write "5.3" as "5p3", and Llama's "3.1" as "v3p1".
		.replace(/(?<=\d)p(?=\d)|(?<=llama-)v(?=\d)/g, ".")
		.replace(/[-.]0$/, "");
	return [name.match(/\p{L}+/gu)?.sort(), name.match(/\d+/g)].join();
}

/** Whether two ids have different versions or dates. Only dates in the same form can be compared. */
function datesDiffer(...ids: [string, string]): boolean {
	const [a, b] = [splitId(ids[0]), splitId(ids[1])];
	if (a.version && b.version && a.version !== b.version) return true;
	const undashed = (date: string) => date.length > "07-25".length ? date.replaceAll("-", "") : date;
	const [first, second] = [a, b].map(({ name }) => name.match(DATES)?.map(undashed));
	const differ = (x: string, y = "") => x.length === y.length && x !== y && !TWO_FORMS.test([x, y].sort().join());
	return !!first?.some((date, n) => differ(date, second?.[n]));
}

function isSameName(a: string, b: string): boolean {
	return normaliseName(a) === normaliseName(b) && !datesDiffer(a, b);
}

/**
 * Some servers start a stream with a keep-alive chunk, and pi records that chunk's name as the served model. The real
 * served model is then unknown.
 */
function hasKeepAliveName({ responseModel }: Author): boolean {
	return responseModel !== undefined && /keep.?alive/i.test(responseModel);
}

/** Whether the server named another model than the requested one: not a placeholder, a version or another spelling. */
function wasServedByOther(author: Author): author is Required<Author> {
	const { model, responseModel } = author;
	if (!responseModel || hasKeepAliveName(author)) return false;
	const { name } = splitId(responseModel);
	return !PLACEHOLDER.test(name) && name !== splitId(model).version && !isSameName(responseModel, model);
}

/** The model that really wrote a reply. */
function servedModel(author: Author): Author {
	return wasServedByOther(author) ? { provider: author.provider, model: author.responseModel } : author;
}

/** Whether one model wrote both. Requested ids must match exactly, but a server may spell one model in several ways. */
function isSameAuthor(a: Author, b: Author): boolean {
	if (datesDiffer(a.responseModel ?? a.model, b.responseModel ?? b.model)) return false;
	if (!wasServedByOther(a) && !wasServedByOther(b)) return hasSameId(a, b);
	const [first, second] = [servedModel(a).model, servedModel(b).model];
	// Many models have the same last part, such as tuned.gguf or step-500. So across a switch, the rest counts too.
	if (!hasSameId(a, b) && ownersDiffer(first, second)) return false;
	return a.provider === b.provider && isSameName(first, second);
}

/** One author for each name that pi recorded, in order. */
function distinctNames(authors: Author[]): Author[] {
	return [...new Map(authors.map((author) => [`${keyOf(author)} ${author.responseModel}`, author])).values()];
}

/** Each author once, in order. A reply with a keep-alive's name counts as the first other reply with the same id. */
function distinctAuthors(authors: Author[]): Author[] {
	const names = distinctNames(authors);
	const known = names.map((author) => {
		if (!hasKeepAliveName(author)) return author;
		return names.find((other) => hasSameId(author, other) && !hasKeepAliveName(other)) ?? author;
	});
	return known.filter((author, index) => known.findIndex((other) => isSameAuthor(author, other)) === index);
}

/** Whether pi sends this message to the model. White space alone is left out. Reasoning counts if `sendsReasoning`. */
function hasContent({ content }: Extract<Message, { content: unknown }>, sendsReasoning = false): boolean {
	if (!Array.isArray(content)) return content?.trim() !== "";
	return content.some((part) => {
		if (part.type === "thinking") return sendsReasoning && !part.redacted && /\S/.test(part.thinking);
		return part.type !== "text" || hasText(part);
	});
}

/** Whether later requests contain this reply. pi leaves out failed, aborted and empty ones, so they need no note. */
function isVisibleReply(message: Message, facts: Pick<History, "sendsReasoning">): message is VisibleReply {
	if (message.role !== "assistant" || message.stopReason === "error" || message.stopReason === "aborted") return false;
	return hasContent(message, facts.sendsReasoning);
}

/** Whether a reply names the physical model that wrote it. */
function hasAuthor({ provider, model, api }: Reply): boolean {
	return typeof provider === "string" && typeof model === "string" && !!provider && !!model && api !== VIRTUAL_API;
}

/** A message's content, in pi's form or in that of a wire API. */
type Content = string | { type?: string; text?: string }[] | null;

function hasText({ text = "" }: { text?: string }): boolean {
	return /\S/.test(text);
}

function firstText(content: Content): string {
	return typeof content === "string" ? content : content?.find(hasText)?.text ?? "";
}

/** A first word such as /force-model or $fm. A gateway can take it for a command, unless a note stands before it. */
const COMMAND = /^\s*[/$][a-z][\w:+-]*(\s|$)/i;

/**
 * Whether an extension's message at `index` starts a turn: it is the first after a reply, and no user's message joins
 * it. Any other may be request-only, and then gone from the next request. Only its position can tell, since pi 0.73.1
 * has not yet stored the message that starts a turn when the context hooks run.
 */
function startsTurn(messages: Message[], index: number): boolean {
	function nearest(step: number, roles: string[]): string | undefined {
		let at = index + step;
		while (messages[at] && !roles.includes(messages[at]!.role)) at += step;
		return messages[at]?.role;
	}
	const before = nearest(-1, ["assistant", "user", "custom", "toolResult"]);
	return before === "assistant" && nearest(1, ["assistant", "user"]) !== "user";
}

/** Whether the message at `index` is a prompt, the user's or an extension's, that can carry a note. */
function takesNote(messages: Message[], index: number): boolean {
	const message = messages[index]!;
	const isPrompt = message.role === "user" || (message.role === "custom" && startsTurn(messages, index));
	return isPrompt && hasContent(message) && !COMMAND.test(firstText(message.content));
}

function isSummary(message: Message): message is Extract<Message, { summary: string }> {
	return message.role === "compactionSummary" || message.role === "branchSummary";
}

// ---- Rules: where the handoffs are ----

/** What the rules need to know that a request's messages do not show. `readHistory` gets it from the session. */
interface History {
	/** The entries of the current branch. */
	branch: Pi.SessionEntry[];
	/** By "role timestamp" of a summary: the authors that it covers, and who wrote the last reply before it. */
	summaries: Map<string, { authors: Author[]; last?: Author }>;
	/** The entries that each /tree summary covers. They never change, so each history hands them on to the next. */
	abandoned: WeakMap<Pi.BranchSummaryEntry, Pi.SessionEntry[]>;
	/** The timestamps of the replies whose model a router chose. */
	routed: Set<number>;
	/** By "provider/id": each selected model that counts as a router. */
	routers: Map<string, Author>;
	/** By "timestamp model" of a reply that pi stored under the served model's name: the id that was requested. */
	askedIds: Map<string, string>;
	/** The selected model, if it is no router and was asked last. Its own replies change none of the three above. */
	steady?: Author;
	/** Whether pi gives other models a reply's reasoning as text, as it does before 1.3.0. */
	sendsReasoning: boolean;
	/** Whether the branch's last compaction holds encrypted history. See `withholdsNotes`. */
	isEncrypted: boolean;
}

interface Handoff {
	/**
	 * Each kind is named after a word in its note. The first two are switches, made by the user or an extension, and
	 * their note is sent at once. The others are reroutes, made by a router or the server. A reroute shows only in the
	 * reply, so its note is sent with the next prompt.
	 *
	 *   selected    A switch before a user message
	 *   continues   A switch before an extension's prompt, or after a summary
	 *   passed      A reroute between two replies, or a switch whose request had no message to carry a note
	 *   answered    The first reply after a switch came from another model than the requested one
	 */
	kind: "selected" | "continues" | "passed" | "answered";
	from: Author;
	to: Author;
	/** The index of the message that carries the note, or Infinity while the note waits for the next prompt. */
	at: number;
	/** The first reply after the handoff, once there is one. */
	reply?: Reply;
	/** For "answered": the handoff whose note named the requested model. If that one is silenced, so is this one. */
	cause?: Handoff;
}

function isSwitch({ kind }: Handoff): boolean {
	return kind === "selected" || kind === "continues";
}

/**
 * The switch to `to`, if there was one, in the request that holds the messages before index `end`. Its note goes into
 * the user's message, or else an extension's prompt, or else a summary. A tool result never carries it, since a model
 * would take the note for the tool's output. With no carrier, `findReroute` finds the handoff once `to` has replied.
 */
function findSwitch(messages: Message[], end: number, from: Author, to: Author, history: History): Handoff | undefined {
	if (hasSameId(from, to) || isSameAuthor(from, to)) return;
	const reply = messages[end] as Reply | undefined;
	let start = end;
	while (messages[start - 1]!.role !== "toolResult" && !isVisibleReply(messages[start - 1]!, history)) start--;
	for (let stop = start + 1; stop <= end; stop++) {
		// If a failed request to `to` already had the note, keep it there, or the cache would miss. So try each in turn.
		const next = messages[stop];
		if (stop < end && !(next?.role === "assistant" && hasSameId(next, to))) continue;
		const sent = messages.slice(start, stop);
		const promptBy = (role: string) => sent.findIndex((m, n) => m.role === role && takesNote(messages, start + n));
		const user = promptBy("user");
		if (user >= 0) return { kind: "selected", from, to, at: start + user, reply };
		const custom = promptBy("custom");
		const other = custom >= 0 ? custom : sent.findLastIndex(isSummary);
		if (other >= 0) return { kind: "continues", from, to, at: start + other, reply };
	}
}

/** The reroute between the replies `from` and `reply`, if there was one. `latest` is the newest handoff so far. */
function findReroute(from: Reply, reply: Reply, latest?: Handoff): Handoff | undefined {
	const followsSwitch = latest?.reply === reply;
	const followsKeepAlive = hasKeepAliveName(from) && hasSameId(from, reply);
	if (!followsSwitch && !followsKeepAlive) {
		return isSameAuthor(from, reply) ? undefined : { kind: "passed", from, to: reply, at: Infinity, reply };
	}
	// This is the first reply to show which model the server really uses. That is not a second change of model, but if
	// the last note named the requested model, a new note must correct it.
	if (latest && wasServedByOther(reply)) {
		return { kind: "answered", from: requestedModel(reply), to: reply, at: Infinity, reply, cause: latest };
	}
}

/**
 * Every handoff in `messages`, in order, including the switch to `recipient`, the model that this request goes to.
 * For example, in a request to C:
 *
 *   0  user
 *   1  reply, requested from A
 *   2  user                                    at 2: "selected", from A to B
 *   3  reply, requested from B, served by X
 *   4  user                                    at 4: "answered", from B to X; then "selected", from X to C
 *
 * The server's use of X shows only in message 3, which is why that note waits for message 4. Every later request finds
 * these handoffs at the same indexes, so the prompt cache holds.
 */
function findHandoffs(messages: Message[], recipient: Author | undefined, history: History): Handoff[] {
	const handoffs: Handoff[] = [];
	const awaitingPrompt: Handoff[] = [];
	let from: Reply | undefined;
	for (let index = 0; index < messages.length; index++) {
		const message = messages[index]!;
		while (awaitingPrompt.length && takesNote(messages, index)) awaitingPrompt.pop()!.at = index;
		if (message.role !== "assistant") continue;
		const isUnchanged = from && hasSameId(from, message) &&
			(from.responseModel === message.responseModel || hasKeepAliveName(message));
		if (isUnchanged || !isVisibleReply(message, history)) continue;
		if (from && hasAuthor(message)) {
			const wasRouted = history.routed.has(message.timestamp);
			const switched = wasRouted ? undefined : findSwitch(messages, index, from, requestedModel(message), history);
			if (switched) handoffs.push(switched);
			const reroute = findReroute(from, message, handoffs.at(-1));
			if (reroute) {
				handoffs.push(reroute);
				awaitingPrompt.push(reroute);
			}
		}
		from = hasAuthor(message) ? message : undefined;
	}
	const next = from && recipient && findSwitch(messages, messages.length, from, recipient, history);
	if (next) handoffs.push(next);
	// Notes keep the order of their handoffs. So if a switch comes before the next prompt, a reroute's note goes with it.
	for (let n = handoffs.length - 2; n >= 0; n--) handoffs[n]!.at = Math.min(handoffs[n]!.at, handoffs[n + 1]!.at);
	return handoffs;
}

/** The model that the next request goes to. If the `selected` model is a router, that is not known yet. */
function recipientOf(selected: Author | undefined, { routers }: History): Author | undefined {
	return selected && !routers.has(keyOf(selected)) ? selected : undefined;
}

/**
 * An extension's own stream can store the served model's name in `model`, as pi's Anthropic adapter does from 0.84.3 to
 * 0.85.1. This returns such a reply in the usual form: the requested id in `model`, the served name in `responseModel`.
 */
function restoreRequestedId(message: Message, { askedIds }: Pick<History, "askedIds">): Message {
	if (message.role !== "assistant" || !askedIds.size) return message;
	const model = askedIds.get(`${message.timestamp} ${message.model}`);
	return model ? { ...message, model, responseModel: message.model } : message;
}

// ---- Rules: which notes a request gets ----

const MAX_NAMED_AUTHORS = 4;
/** If more reroutes than this wait for one prompt, they share one note. */
const MAX_SEPARATE_REROUTES = 2;

/** Gives the names for the authors in one note. */
type Namer = (authors: Author[]) => string[];

/**
 * Names the models of one request. If `publicId` gives two of them the same name, the second to be named becomes
 * "chat/model.gguf (2)". The notes are written in reading order, so a number is the same in every later request.
 */
function createNamer(): Namer {
	/** The models that share each name. pi can record one model under several ids, so each is a map of those. */
	const modelsByName = new Map<string, Map<string, Author>[]>();
	function nameOf(author: Author, id: string): string {
		const name = printable(`${author.provider}/${publicId(id)}`);
		const ids = `${author.model} ${id}`;
		const models = modelsByName.get(name) ?? [];
		const model = models.find((model) => model.has(ids)) ??
			models.find((model) => [...model.values()].every((other) => isSameAuthor(author, other))) ?? new Map();
		model.set(ids, author);
		if (!models.includes(model)) models.push(model);
		modelsByName.set(name, models);
		return models[0] === model ? name : `${name} (${models.indexOf(model) + 1})`;
	}
	return (authors) =>
		authors.map((author) => {
			// Where one requested id was served under two dates, only the served names show the difference.
			const served = author.responseModel;
			const needsDate = served &&
				authors.some((other) => hasSameId(author, other) && datesDiffer(served, other.responseModel ?? ""));
			return nameOf(author, needsDate ? served : servedModel(author).model);
		});
}

/** The last turn's replies before index `end`. A model reads any extension's message as the user's, and a new turn. */
function previousTurn(messages: Message[], end: number, history: History): Reply[] {
	const replies: Reply[] = [];
	for (let index = end - 1; index >= 0; index--) {
		const message = messages[index]!;
		if (isVisibleReply(message, history)) replies.push(message);
		else if (replies.length && (message.role === "user" || message.role === "custom")) break;
	}
	return replies;
}

function handoffText({ kind, from, to, reply }: Handoff, turn: Reply[], namesOf: Namer): string {
	const [earlier, later] = namesOf([from, to]);
	const when = turn.includes(reply!) ? "during the previous turn" : "in an earlier turn";
	if (kind === "passed") return `[Model handoff: ${when}, replies passed from ${earlier} to ${later}.]`;
	if (kind === "answered") return `[Model handoff: ${when}, requests for ${earlier} were answered by ${later}.]`;
	const where = kind === "selected" ? "was selected before the following user message" : "continues from here";
	return `[Model handoff: previous assistant reply was authored by ${earlier}. ` +
		`Current assistant model ${later} ${where}.]`;
}

function mergedText(reroutes: Handoff[], turn: Reply[], namesOf: Namer): string {
	// In an "answered" handoff, `from` was only requested and wrote nothing.
	const authors = reroutes.flatMap(({ kind, from, to }) => kind === "answered" ? [to] : [from, to]);
	const names = namesOf([...distinctAuthors(authors), authors.at(-1)!]);
	const when = turn.includes(reroutes[0]!.reply!) ? "during the previous turn" : "in earlier turns";
	return `[Model handoff: ${when}, replies passed several times between ` +
		`${listNames(names.slice(0, -1))}. The last was authored by ${names.at(-1)}.]`;
}

/** British English puts no comma before "and". */
function listNames(names: string[]): string {
	const unnamed = names.length - MAX_NAMED_AUTHORS + 1;
	const items = unnamed > 1 ? [...names.slice(0, -unnamed), `${unnamed} other models`] : names;
	return new Intl.ListFormat("en-GB").format(items);
}

/** A pattern can match the whole id, or the part of it that the notes show. */
function matchesModel(glob: string, provider: string, model: string): boolean {
	const prefix = glob.includes("/") ? `${provider}/` : "";
	return [model, publicId(model)].some((id) => matchesGlob(glob, prefix + id));
}

/**
 * The group in `silentModelGroups` that holds both models of a handoff, if there is one. A pattern may match the served
 * model. It may also match the requested one, except for a fallback within one id: it would hide every such fallback.
 */
function silencingGroup({ from, to, cause }: Omit<Handoff, "kind" | "at">, config: Config): string[] | undefined {
	function isIn(group: string[], author: Author): boolean {
		const served = author.responseModel && !hasKeepAliveName(author) ? [author.responseModel] : [];
		const ids = wasServedByOther(author) && hasSameId(from, to) ? served : [...served, author.model];
		return group.some((glob) => ids.some((id) => matchesModel(glob, author.provider, id)));
	}
	const group = config.silentModelGroups.value.find((group) => isIn(group, from) && isIn(group, to));
	return group ?? (cause && silencingGroup(cause, config));
}

/** The notes for the handoffs that one message carries: first the reroutes, then any switch. See `previousTurn`. */
function handoffNotes(handoffs: Handoff[], turn: Reply[], config: Config, namesOf: Namer): string[] {
	const textOf = (handoff: Handoff) => handoffText(handoff, turn, namesOf);
	const unsilenced = handoffs.filter((handoff) => !silencingGroup(handoff, config));
	const switches = unsilenced.filter(isSwitch);
	if (unsilenced.length - switches.length <= MAX_SEPARATE_REROUTES) return unsilenced.map(textOf);
	return [mergedText(handoffs.filter((handoff) => !isSwitch(handoff)), turn, namesOf), ...switches.map(textOf)];
}

/**
 * The authors that a summary's note names, or none if it needs no note. It needs one if any two models, among its
 * authors and the `recipient`, would get one at a handoff.
 */
function authorsToName(
	summary: Message,
	messages: Message[],
	recipient: Author | undefined,
	config: Config,
	history: History,
): Author[] {
	const { authors = [], last = authors.at(-1) } = history.summaries.get(`${summary.role} ${summary.timestamp}`) ?? {};
	// A router's choice is not known yet, so assume the model that replied last before the summary. A model that was
	// reached through a router keeps that assumption. Otherwise its notes would change and its cache would miss.
	const isRoutedSince = ({ timestamp }: Message) => history.routed.has(timestamp) && timestamp >= summary.timestamp;
	const isRouted = !recipient ||
		messages.some((m) => isRoutedSince(m) && isVisibleReply(m, history) && hasSameId(m, recipient));
	const reader = isRouted ? last : recipient;
	const models = !reader || authors.some((author) => hasSameId(author, reader)) ? authors : [...authors, reader];
	const isNoted = (from: Author, to: Author) => !isSameAuthor(from, to) && !silencingGroup({ from, to }, config);
	return models.some((from) => models.some((to) => isNoted(from, to))) ? authors : [];
}

/** Whether `notesInToolLoops` allows notes in the request that holds the messages before index `end`. */
function allowsNotes(messages: Message[], end: number, config: Config): boolean {
	let last = end - 1;
	while (messages[last]?.role === "system") last--;
	return config.notesInToolLoops.value || messages[last]?.role !== "toolResult";
}

/** `content` with `text` in place of its first text. If it has none, `text` becomes a part of its own. */
function withFirstText(content: Content, text: string): Content {
	if (typeof content === "string") return text;
	const parts = content ?? [];
	const index = parts.findIndex(hasText);
	if (index >= 0) return parts.with(index, { ...parts[index], text });
	// The Responses API has "input_text" beside "input_image". On the Gemini and Bedrock APIs, parts have no type.
	const { type } = parts[0] ?? { type: "text" };
	return [{ type: type && (type.startsWith("input_") ? "input_text" : "text"), text }, ...parts];
}

/** A shallow copy of a prompt with `notes` before its text, or of a summary with `notes` after it. */
function withNotes(message: Message, notes: string[]): Message {
	const { content } = message as { content: Content };
	const text = isSummary(message) ? message.summary : firstText(content);
	// A second copy of this file may have added them already.
	const missing = notes.filter((note) => !text.includes(note));
	const paragraphs = (...texts: string[]) => texts.filter(Boolean).join("\n\n");
	if (isSummary(message)) return { ...message, summary: paragraphs(text, ...missing) };
	return { ...message, content: withFirstText(content, paragraphs(...missing, text)) } as Message;
}

/**
 * The request with its notes. `selected` is `undefined` under a virtual model. With no note, this returns `request`.
 * If the request `isInDoubt`, it may go to another model than `selected`, so no new note calls either of them current.
 *
 * Each note is inside the prompt that it precedes, or the summary that it follows. A message of its own would change
 * the sequence of roles, which some servers refuse, and GitHub Copilot bills as a new request.
 */
export function embedNotes(
	request: Message[],
	selected: Author | undefined,
	config: Config,
	history: History,
	isInDoubt = false,
): Message[] {
	if (!allowsNotes(request, request.length, config)) return request;
	const messages = history.askedIds.size ? request.map((message) => restoreRequestedId(message, history)) : request;
	const recipient = recipientOf(selected, history);
	// The handoffs that each message carries, by its index. A summary can need a note although it carries none.
	const carriers = new Map<number, Handoff[]>();
	if (history.summaries.size) messages.forEach((message, index) => isSummary(message) && carriers.set(index, []));
	for (const handoff of findHandoffs(messages, isInDoubt ? undefined : recipient, history)) {
		if (handoff.at === Infinity) continue;
		if (!carriers.has(handoff.at)) carriers.set(handoff.at, []);
		carriers.get(handoff.at)!.push(handoff);
	}
	const namesOf = createNamer();
	let noted: Message[] | undefined;
	for (const [index, handoffs] of [...carriers].sort(([a], [b]) => a - b)) {
		const message = request[index]!;
		const names = isSummary(message) ? namesOf(authorsToName(message, messages, recipient, config, history)) : [];
		const notes = names.length
			? [`[Model history: the summary above covers replies authored by ${listNames(names)}.]`]
			: [];
		notes.push(...handoffNotes(handoffs, previousTurn(messages, index, history), config, namesOf));
		if (!notes.length) continue;
		noted ??= request.slice();
		noted[index] = withNotes(message, notes);
	}
	return noted ?? request;
}

// ---- Rules: keeping a note from a router ----
//
// A router that is a provider gets the request after the context hooks, and may choose a model by the last prompt. So
// the context hook holds that prompt's note back, and `before_provider_request` adds it to the chosen model's payload.

interface HeldNote {
	/** The prompt's text without its note, and with it. */
	typed: string;
	noted: string;
	/** The text of each prompt in the request, and where this one is among those with the same text: -1 for the last. */
	texts: string[];
	position: number;
}

/** The text of a user message on any wire API, or `undefined` for anything else. Some send tool results as the user. */
function promptText(message: unknown): string | undefined {
	const { role, type, content, parts = content } = Object(message);
	if (role !== "user" && type !== "user_input") return;
	const isPrompt = Array.isArray(parts)
		? !parts.some((part) => part.type === "tool_result" || part.toolResult || part.functionResponse)
		: typeof parts === "string";
	// pi's adapters drop half of a surrogate pair.
	if (isPrompt) return firstText(parts).replace(/\p{Surrogate}/gu, "");
}

function promptTexts(messages: Message[]): string[] {
	return host.convertToLlm(messages as never).flatMap((m) =>
		m.role === "user" && hasContent(m) ? promptText(m) ?? "" : []
	);
}

/** Takes the last note out of the `noted` form of `request` again, unless a newer prompt or command follows it. */
export function holdBackNote(request: Message[], noted: Message[]): { messages: Message[]; held?: HeldNote } {
	const index = noted.findLastIndex((m, n) => m !== request[n] || m.role === "user" || takesNote(request, n));
	if (noted[index] === request[index]) return { messages: noted };
	const messages = noted.with(index, request[index]!);
	const [typed = "", ...later] = promptTexts(request.slice(index));
	const position = -1 - later.filter((text) => text === typed).length;
	return { messages, held: { typed, noted: promptTexts([noted[index]!])[0]!, texts: promptTexts(messages), position } };
}

/** A payload's list of `messages` with the held note, or `undefined` if it is not certain which of them takes it. */
function withHeldNoteIn(messages: object[], { typed, noted, texts, position }: HeldNote): object[] | undefined {
	const prompts = messages.filter((message) => promptText(message) !== undefined);
	const matches = prompts.filter((message) => promptText(message) === typed);
	// A router may drop old messages. If it or a second copy of this file has rewritten the prompt, an older one with
	// that text must not get the note.
	const isRewritten = matches.length !== texts.slice(-prompts.length).filter((text) => text === typed).length;
	// A router can first send the prompt alone to a classifier, which must not read the note either.
	const isForClassifier = prompts.length === 1 && texts.length > 1;
	const prompt = matches.at(position);
	if (!prompt || isRewritten || isForClassifier) return;
	const field = "parts" in prompt ? "parts" : "content";
	const content = withFirstText(Reflect.get(prompt, field), noted);
	return messages.with(messages.lastIndexOf(prompt), { ...prompt, [field]: content });
}

/** A copy of `payload` with the held note, or `undefined`. Each wire API keeps its messages in another place. */
export function withHeldNote(payload: unknown, held: HeldNote): object | undefined {
	if (Array.isArray(payload)) return withHeldNoteIn(payload, held);
	if (typeof payload !== "object" || !payload) return;
	for (const [key, value] of Object.entries(payload)) {
		const noted = withHeldNote(value, held);
		if (noted) return { ...payload, [key]: noted };
	}
}

// ---- History: routers ----

/** What the running pi knows and the session's entries do not record. */
interface RuntimeFacts extends Pick<History, "sendsReasoning"> {
	/**
	 * The model that was selected when the session was opened, and the id of its last entry at that time. pi writes no
	 * `model_change` entry for `--model` on a resume.
	 */
	opening?: { selection: Author; afterId: string };
	/** When the session was opened. Only for older replies can the entries name the wrong selected model. */
	openedAt: number;
	/** Whether pi finishes a run on the model that began it, as it does before 0.80.3. */
	keepsModelInRun: boolean;
	/** Whether pi's Anthropic adapter stores the served model's name in `model`. See `restoreRequestedId`. */
	storesServedName: boolean;
	/** Whether an extension registered this provider with a stream of its own. */
	hasOwnStream: (provider: string) => boolean;
	/** The `api` of a model in pi's catalog, or `undefined` if the user could not have selected it. */
	apiOf: (model: Author) => string | undefined;
}

/** A reply, and the model that was selected when it was requested, according to the entries. */
type Exchange = { reply: Reply; selected: Author };
type ExchangeLog = { exchanges: Exchange[]; lastSelected?: Author };
type Routing = Omit<History, "branch" | "summaries" | "abandoned" | "isEncrypted">;

/** Pairs each reply with its selected model. Pass the entries of all branches: a model stays selected across /tree. */
function readExchanges(entries: Pi.SessionEntry[], runtime: RuntimeFacts): ExchangeLog {
	const { opening, keepsModelInRun } = runtime;
	const exchanges: Exchange[] = [];
	const switches: { selected: Author; time: number }[] = [];
	const selectedAt = (at: number) => switches.findLast(({ time }) => time <= at)?.selected;
	/** The message with the latest timestamp so far. If it is a tool result, the next reply is part of a tool loop. */
	let newestMessage: Message | undefined;
	let modelReadAt = 0;
	for (const entry of entries) {
		if (entry.type === "model_change") {
			const selected = { provider: entry.provider, model: entry.modelId };
			switches.push({ selected, time: Date.parse(entry.timestamp) });
		} else if (entry.type === "message" && entry.message.role === "assistant") {
			const reply = entry.message;
			// A reply's timestamp is the start of its request, so a switch while it streams counts only for the next one.
			// Before 0.80.3, a switch in a tool loop waits for a new run, which a prompt or the new model's reply reveals.
			const selectedInLoop = keepsModelInRun && newestMessage?.role === "toolResult" && selectedAt(reply.timestamp);
			const staysOnRunModel = selectedInLoop && !hasSameId(reply, selectedInLoop);
			if (!staysOnRunModel) modelReadAt = reply.timestamp;
			const selected = selectedAt(modelReadAt);
			if (selected && isVisibleReply(reply, runtime) && hasAuthor(reply)) exchanges.push({ reply, selected });
		}
		// A steer does not end a run. Unlike a new prompt, it is older than the tool result before it.
		if (entry.type === "message" && entry.message.timestamp >= (newestMessage?.timestamp ?? 0)) {
			newestMessage = entry.message;
		}
		if (entry.id === opening?.afterId) switches.push({ selected: opening.selection, time: 0 });
	}
	return { exchanges, lastSelected: switches.at(-1)?.selected };
}

/**
 * Whether `reply` is the `selected` model's own, stored under the served model's name. See `restoreRequestedId`.
 * `ownReply` is the last reply before it that the selected model gave as itself.
 */
function holdsServedName(reply: Reply, selected: Author, ownReply: Reply | undefined, runtime: RuntimeFacts): boolean {
	if (hasSameId(reply, selected) || reply.provider !== selected.provider) return false;
	// In an older reply, the id of another catalog model may come from a switch that pi did not record.
	const mayBeSwitch = reply.timestamp < runtime.openedAt && runtime.apiOf(reply);
	const isOwnStream = runtime.hasOwnStream(selected.provider);
	const isAnthropic = reply.api === "anthropic-messages";
	if (!isSameName(reply.model, selected.model)) {
		return !mayBeSwitch && !isOwnStream && isAnthropic && runtime.storesServedName;
	}
	// A dated id counts as such a switch only if pi had stored the selected model's own replies under the requested id.
	if (mayBeSwitch && ownReply?.model === selected.model) return false;
	return isOwnStream || isAnthropic;
}

/**
 * Finds the routers, and the replies whose model they chose. Only two kinds of model can be a router: a virtual model,
 * and a model whose provider has an extension's own stream. The second kind is a router once another model has replied
 * for it. For example, where only the provider `relay` has its own stream:
 *
 *   Selected     Reply from
 *   relay/opus   relay/opus   So far, relay/opus is no router
 *   relay/opus   lab/big      It has failed over. It is a router, and this reply was routed
 *   relay/opus   relay/opus   It has recovered, but stays a router
 *   relay/mini   (none yet)   Its provider holds a router, so it counts as one until it has replied as itself
 *   lab/small    other/big    lab/small cannot be a router, so its entry is out of date
 *
 * The last case is common, because pi records no switch for a /tree jump, and /clone drops those of other branches. So
 * a reply from before the session was opened is no proof: it counts only for a model that never replies as itself.
 */
function routingOf(entries: Pi.SessionEntry[], runtime: RuntimeFacts): Routing {
	const { sendsReasoning, openedAt, hasOwnStream, apiOf } = runtime;
	const isVirtual = (model: Author) => apiOf(model) === VIRTUAL_API;
	const { exchanges, lastSelected } = readExchanges(entries, runtime);
	const routing: Routing = { routed: new Set(), routers: new Map(), askedIds: new Map(), sendsReasoning };
	/** For each selected model that has replied as itself, the last such reply. */
	const ownReplies = new Map<string, Reply>();
	const provenRouters = new Set<string>();
	/** Whether a model has yet to reply as itself, and its provider's stream is known to route for another. */
	const mayBeRouterToo = (model: Author) =>
		!ownReplies.has(keyOf(model)) &&
		[...routing.routers.values()].some((router) => router.provider === model.provider && !isVirtual(router));
	for (const [index, { reply, selected }] of exchanges.entries()) {
		const key = keyOf(selected);
		const isRenamed = holdsServedName(reply, selected, ownReplies.get(key), runtime) && !isVirtual(selected);
		if (isRenamed) routing.askedIds.set(`${reply.timestamp} ${reply.model}`, selected.model);
		const isRecent = reply.timestamp >= openedAt;
		if ((isRenamed || hasSameId(reply, selected)) && !isVirtual(selected) && !provenRouters.has(key)) {
			// If the model still counted as a router when this request went out, the reply must count as routed too.
			// Otherwise the notes before it would move.
			const countedAsRouter = routing.routers.delete(key) || mayBeRouterToo(selected);
			if (countedAsRouter) routing.routed.add(reply.timestamp);
			ownReplies.set(key, reply);
		} else if ((isRecent || !ownReplies.has(key)) && (hasOwnStream(selected.provider) || isVirtual(selected))) {
			routing.routers.set(key, selected);
			routing.routed.add(reply.timestamp);
			// One more reply from the same model is no lasting proof, since pi may be finishing a run on that model.
			if (isRecent && !hasSameId(reply, exchanges[index - 1]?.reply ?? selected)) provenRouters.add(key);
		}
	}
	if (lastSelected && mayBeRouterToo(lastSelected)) routing.routers.set(keyOf(lastSelected), lastSelected);
	const isSteady = lastSelected && exchanges.at(-1)?.selected === lastSelected &&
		!routing.routers.has(keyOf(lastSelected));
	return { ...routing, steady: isSteady ? lastSelected : undefined };
}

// ---- History: the authors behind a summary ----

type Session = Pick<Pi.ExtensionContext["sessionManager"], "getLeafId" | "getEntry" | "getEntries">;

/**
 * The entries from the root to `id`. It is faster than `getBranch` when `id` continues a `known` path. In a damaged
 * file an entry can be its own ancestor, and the path then has no root and may repeat entries.
 */
function pathTo(session: Session, id: string | null | undefined, known: Pi.SessionEntry[] = []): Pi.SessionEntry[] {
	const path: Pi.SessionEntry[] = [];
	let entry = session.getEntry(id ?? "");
	// In a circle, the walk soon meets the entry that it passed halfway (Floyd's method). That is cheaper than a Set.
	while (entry && entry !== known.at(-1) && entry !== path[path.length >> 1]) {
		path.push(entry);
		entry = session.getEntry(entry.parentId ?? "");
	}
	return (entry === known.at(-1) ? known : []).concat(path.reverse());
}

/**
 * The entries that a /tree summary covers: those of the branch that the user left. It can cover only what was written
 * before it. A damaged file may say otherwise, and so lead from a summary back to itself.
 */
function abandonedEntries(session: Session, summary: Pi.BranchSummaryEntry): Pi.SessionEntry[] {
	const entries = session.getEntries();
	const older = entries.slice(0, entries.indexOf(summary));
	// Before 0.84.3, pi stores the jump's target in `fromId`. The branch that was left then ends in the entry that was
	// written just before the summary.
	const leaf = summary.fromId === (summary.parentId ?? "root") ? older.at(-1)?.id : summary.fromId;
	const kept = pathTo(session, summary.parentId);
	const left = new Set(pathTo(session, leaf).filter((entry, depth) => entry !== kept[depth]));
	return older.filter((entry) => left.has(entry));
}

/** The entries that the last compaction on `branch` has replaced with its summary. */
function compactedEntries(branch: Pi.SessionEntry[]): Pi.SessionEntry[] {
	const last = host.getLatestCompactionEntry(branch as never);
	return last ? branch.slice(0, branch.findIndex(({ id }) => id === last.id || id === last.firstKeptEntryId)) : [];
}

/** The authors behind each /tree summary on `branch`, and behind its last compaction, which replaces earlier ones. */
function readSummaries(session: Session, history: Omit<History, "summaries">): History["summaries"] {
	const { branch, abandoned } = history;
	const omitted = new Set(branch.flatMap((e) => e.type === "context_edit" && !e.replacement ? e.targetId : []));
	// A /tree summary can cover earlier ones, which cover each other. Reading each only once avoids exponential time.
	const known = new Map<string, Author[]>();
	function authorsBehind(summary: Pi.BranchSummaryEntry): Author[] {
		if (!abandoned.has(summary)) abandoned.set(summary, abandonedEntries(session, summary));
		const authors = known.get(summary.id) ?? distinctNames(abandoned.get(summary)!.flatMap(authorsIn));
		known.set(summary.id, authors);
		return authors;
	}
	function authorsIn(entry: Pi.SessionEntry): Author[] {
		if (entry.type === "branch_summary") return authorsBehind(entry);
		const message = entry.type === "message" && !omitted.has(entry.id) && restoreRequestedId(entry.message, history);
		return message && isVisibleReply(message, history) && hasAuthor(message) ? [message] : [];
	}
	const summaries: History["summaries"] = new Map();
	function add(role: string, summary: Pi.SessionEntry, covered: Pi.SessionEntry[]): void {
		const earlier = branch.slice(0, branch.indexOf(summary));
		const lastReply = earlier.findLast((entry) => entry.type === "message" && authorsIn(entry).length > 0);
		const authors = distinctAuthors(covered.flatMap(authorsIn));
		summaries.set(`${role} ${Date.parse(summary.timestamp)}`, { authors, last: lastReply && authorsIn(lastReply)[0] });
	}
	const compaction = host.getLatestCompactionEntry(branch as never);
	for (const entry of branch) {
		if (entry.type === "branch_summary") add("branchSummary", entry, [entry]);
		if (entry === compaction) add("compactionSummary", entry, compactedEntries(branch));
	}
	return summaries;
}

/** Whether `value` holds, at any depth, the `encrypted_content` in which OpenAI returns a compacted conversation. */
function holdsEncryptedContent(value: unknown): boolean {
	if (typeof value !== "object" || !value) return false;
	return !!Reflect.get(value, "encrypted_content") || Object.values(value).some(holdsEncryptedContent);
}

/** Whether a history has to be read again once `entry` is added to its branch. */
function changesHistory(entry: Pi.SessionEntry, { steady }: History): boolean {
	if (entry.type === "message" && entry.message.role === "assistant") {
		return !steady || !hasSameId(entry.message, steady);
	}
	return entry.type === "model_change" || entry.type === "compaction" || entry.type === "branch_summary";
}

/** Reads a session's `History`. The `earlier` result is kept if the entries since then cannot have changed it. */
export function readHistory(session: Session, runtime: RuntimeFacts, earlier: History | undefined): History {
	const known = earlier?.branch ?? [];
	const branch = pathTo(session, session.getLeafId(), known);
	const hasOnlyGrown = earlier && known.length > 0 && branch[known.length - 1] === known.at(-1);
	const isStillValid = hasOnlyGrown && !branch.slice(known.length).some((entry) => changesHistory(entry, earlier));
	if (isStillValid) return { ...earlier, branch };
	const routing = routingOf(session.getEntries(), runtime);
	const compaction = host.getLatestCompactionEntry(branch as never);
	const isEncrypted = !!compaction?.fromHook && holdsEncryptedContent(compaction.details);
	const history = { ...routing, branch, isEncrypted, abandoned: earlier?.abandoned ?? new WeakMap() };
	return { ...history, summaries: readSummaries(session, history) };
}

// ---- Text: the answer to /provenance ----

const MAX_LISTED_RANGES = 20;
/** The columns that pi leaves for text in an 80-column terminal. */
const WIDTH = 78;
const WITHHELD = "notes are withheld: the last compaction holds encrypted history, and a note would keep that " +
	"history from reaching a Responses model";

/** Consecutive replies by one model, numbered from 1, with one of those replies and the handoff before the first. */
type ReplyRange = { first: number; last: number; reply: Reply; handoff?: Handoff };

/** Joins `pieces` into a line. A piece that does not fit starts a new, indented line. */
function wrap(pieces: string[]): string {
	const lines = ["  "];
	for (const piece of pieces) {
		const line = lines.pop()!;
		const fits = !line.trim() || line.length + piece.trimEnd().length <= WIDTH;
		lines.push(...fits ? [line + piece] : [line, `    ${piece.trimStart()}`]);
	}
	return lines.map((line) => line.trimEnd()).join("\n");
}

/** A value as JSON, split after each comma so that `wrap` can break it there. */
function jsonPieces(value: unknown): string[] {
	return printable(JSON.stringify(value)).split(/(?<=,)/);
}

/**
 * Whether a handoff is `noted` in the next prompt's request, and whether its note is `waiting` for that prompt. Nothing
 * records whether this file was loaded for earlier requests, so this never says that a note was sent.
 */
function describeNote(handoff: Handoff | undefined, noted: Handoff[], waiting: Handoff[], config: Config): string[] {
	if (!handoff) return [];
	const group = silencingGroup(handoff, config);
	if (group) return ["note silenced by ", ...jsonPieces(group)];
	if (!noted.includes(handoff)) return ["no note: the handoff was compacted"];
	if (waiting.includes(handoff)) return ["note will be sent with the next prompt"];
	return [handoff.reply ? "gets a note" : "note will be sent"];
}

function replyRanges(replies: Reply[], handoffByReply: Map<Reply | undefined, Handoff>): ReplyRange[] {
	const ranges: ReplyRange[] = [];
	for (const [index, reply] of replies.entries()) {
		const open = ranges.at(-1);
		if (open && !handoffByReply.has(reply) && hasAuthor(open.reply) === hasAuthor(reply)) {
			open.last++;
			if (hasKeepAliveName(open.reply)) open.reply = reply;
		} else ranges.push({ first: index + 1, last: index + 1, reply, handoff: handoffByReply.get(reply) });
	}
	return ranges;
}

function describeReplies(
	selected: Author | undefined,
	config: Config,
	history: History,
	isWithheld: boolean,
	namesOf: Namer,
): string[] {
	const restore = (message: Message) => restoreRequestedId(message, history);
	const kept = host.buildSessionContext(history.branch as never).messages as Message[];
	// An imaginary next prompt reveals a switch that no request has followed yet. That handoff has no reply.
	const request = kept.map(restore).concat({ role: "user", content: "next", timestamp: 0 });
	const compacted = compactedEntries(history.branch).flatMap((e) => e.type === "message" ? restore(e.message) : []);
	const messages = compacted.concat(request);
	const handoffsIn = (list: Message[]) => findHandoffs(list, recipientOf(selected, history), history);
	const noted = handoffsIn(request).filter((handoff) => !silencingGroup(handoff, config));
	// The whole branch has the handoffs that the summary hides, too. Where a reply has several, a noted one wins.
	const handoffByReply = new Map([...handoffsIn(messages), ...noted].map((handoff) => [handoff.reply, handoff]));
	const replies = messages.filter((message) => isVisibleReply(message, history));
	const ranges = replyRanges(replies, handoffByReply);
	const listed = ranges.slice(-MAX_LISTED_RANGES);
	const names = namesOf(listed.map(({ reply }) => reply).filter(hasAuthor));
	const rows = listed.map(({ first, last, reply, handoff }) => ({
		range: first === last ? `reply ${first}` : `replies ${first}-${last}`,
		name: hasAuthor(reply) ? names.shift()! : "unknown author",
		handoff,
	}));
	const next = handoffByReply.get(undefined);
	if (next) rows.push({ range: "next", name: namesOf([next.to])[0]!, handoff: next });
	const rangeWidth = Math.max(...rows.map(({ range }) => range.length)) + 2;
	const nameWidth = Math.max(...rows.map(({ name }) => name.length)) + 2;
	const requestedUpTo = request.findLastIndex(({ role }, n) => role === "assistant" && allowsNotes(request, n, config));
	const isInToolLoop = replies.at(-1)?.stopReason === "toolUse";
	const waiting = noted.filter(({ reply, at }) => reply ? at > requestedUpTo : isInToolLoop);
	const unlisted = ranges.length - MAX_LISTED_RANGES;
	return [
		ranges.length ? "who wrote this branch" : "no replies on this branch yet",
		...unlisted > 0 ? [`  (${unlisted} earlier ranges of replies are not listed)`] : [],
		...rows.map(({ range, name, handoff }) => {
			const note = handoff && isWithheld ? ["note withheld"] : describeNote(handoff, noted, waiting, config);
			return wrap([range.padEnd(rangeWidth), name.padEnd(nameWidth), ...note]);
		}),
	];
}

export function describeBranch(
	selected: Author | undefined,
	config: Config,
	history: History,
	isWithheld: boolean,
): string {
	const { silentModelGroups: groups, notesInToolLoops: loops } = config;
	const namesOf = createNamer();
	const replies = describeReplies(selected, config, history, isWithheld, namesOf);
	const summaries = [...history.summaries].filter(([, { authors }]) => authors.length).map(([key, { authors }]) =>
		`${key.startsWith("branch") ? "a branch" : "the compaction"} summary covers ${listNames(namesOf(authors))}`
	);
	return [
		...replies,
		...summaries.concat(isWithheld ? WITHHELD : []).map((text) => wrap(text.split(/(?<= )/))),
		wrap(["silentModelGroups  ", ...jsonPieces(groups.value), ` (${groups.source})`]),
		wrap([`notesInToolLoops   ${loops.value}`, ` (${loops.source})`]),
	].join("\n");
}

/** A line for each pattern in a silent group that matches no model of pi's `catalog`, and no name on this branch. */
function describeUnusedPatterns(config: Config, { branch, summaries }: History, catalog: Author[]): string {
	const replies = branch.flatMap((e) => e.type === "message" && e.message.role === "assistant" ? e.message : []);
	const covered = [...summaries.values()].flatMap(({ authors }) => authors);
	const known = distinctNames([...catalog, ...replies.filter(hasAuthor), ...covered]);
	const isUsed = (glob: string) =>
		known.some(({ provider, model, responseModel }) =>
			matchesModel(glob, provider, model) || (responseModel && matchesModel(glob, provider, responseModel))
		);
	return [...new Set(config.silentModelGroups.value.flat())].filter((glob) => !isUsed(glob)).map((glob) => {
		const wider = `*${glob}*`.replace(/\*+/g, "*");
		return `\n  ${quote(glob)} matches no known model${isUsed(wider) ? `; did you mean ${quote(wider)}?` : ""}`;
	}).join("");
}

// ---- Config ----

/** `base` with the settings in `text` applied, key by key. `source` names the file that the text came from. */
export function parseConfig(text: string, source: string, base: Config): Config {
	const settings = parseSettings(text);
	const config = { ...base, warnings: base.warnings.concat(repeatWarnings(settings.map(([key]) => key), source)) };
	for (const [key, value] of new Map(settings)) {
		if (key === "notesInToolLoops") {
			const word = typeof value === "object" ? "" : String(value).trim().toLowerCase();
			if (word !== "true" && word !== "false") rejectValue(key, value, "true or false");
			config[key] = { value: word === "true", source };
		} else if (key === "silentModelGroups") {
			const wanted = `a list of patterns for each group, as in "${key}": [["claude-*"], ["gpt-5*", "o3*"]]`;
			if (!Array.isArray(value)) rejectValue(key, value, wanted);
			config[key] = { value: value.map((group, index) => parsePatterns(group, `${key}[${index}]`, wanted)), source };
		} else throw new TypeError(describeUnknownKey(key));
	}
	return config;
}

/** This file may share its folder with other extensions, so a config.json beside it may belong to one of them. */
function isProvenanceConfig(path: string): boolean {
	if (basename(dirname(path)).toLowerCase().includes(NAME)) return true;
	try {
		// Without its NULs, a UTF-16 file shows its keys too, and so gets its error.
		const text = readText(path).replaceAll("\0", "").toLowerCase();
		return KEYS.some((key) => text.includes(key.toLowerCase()));
	} catch {
		return false;
	}
}

/** Set on `globalThis` once pi has a session. It outlasts /reload, which loads this file again. */
const HAS_STARTED = Symbol.for(`${NAME}.hasStarted`);

/**
 * The config without the project's file, which cannot be read until a session has started. An error stops pi from
 * starting. Later, as at /reload, a throw would only drop this extension and its command, with no error in sight.
 */
function readStartupConfig(): Config {
	const beside = join(dirname(fileURLToPath(import.meta.url)), "config.json");
	try {
		return readConfig(globalFile(), isProvenanceConfig(beside) ? readConfig(beside, DEFAULTS) : DEFAULTS);
	} catch (error) {
		// Raw mode shows a running terminal, even if this /reload is the first to load this file.
		if (!(HAS_STARTED in globalThis) && !process.stdin.isRaw) throw error;
		return { ...DEFAULTS, errors: [(error as Error).message] };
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

// ---- The extension ----

type Model = Pi.ExtensionContext["model"];
/** The selected model and the branch's last entry as a turn started, in the run that has this abort signal. */
type TurnStart = { signal?: AbortSignal; model: Model; leafId: string | null };

/** What the extension remembers about one session. None of it is stored. */
interface SessionState extends Omit<RuntimeFacts, "hasOwnStream" | "apiOf"> {
	config: Config;
	history?: History;
	turn?: TurnStart;
	/** The note that the last request kept from a router. It outlasts that request, which pi repeats to warm the cache. */
	held?: HeldNote;
}

/** `model` as the rules take it. A virtual model gives `undefined`, since it never writes a reply itself. */
function asAuthor(model: Model): Author | undefined {
	return model && model.api !== VIRTUAL_API ? { provider: model.provider, model: model.id } : undefined;
}

function showErrors(screen: Screen, { errors }: Config): void {
	show(screen, [...errors, "There are no notes until you correct that and run /reload."].join("\n"), "error");
}

function createState(ctx: Pi.ExtensionContext, config: Config): SessionState {
	Reflect.set(globalThis, HAS_STARTED, true);
	try {
		config = trustedFiles(ctx).reduce((base, path) => readConfig(path, base), config);
	} catch (error) {
		config = { ...config, errors: [...config.errors, (error as Error).message] };
	}
	if (config.errors.length) showErrors(ctx, config);
	for (const warning of config.warnings) show(ctx, warning, "warning");
	const selection = asAuthor(ctx.model);
	const afterId = ctx.sessionManager.getEntries().at(-1)?.id;
	const opening = selection && afterId ? { selection, afterId } : undefined;
	const storesServedName = !piIsBefore("0.84.3") && piIsBefore("0.86.0");
	const piBehaviour = { keepsModelInRun: piIsBefore("0.80.3"), sendsReasoning: piIsBefore("1.3.0"), storesServedName };
	return { config, opening, openedAt: Date.now(), ...piBehaviour };
}

/** Whether an extension registered `provider` with a stream of its own. If pi offers no way to find out, assume so. */
function hasOwnStream(registry: Pi.ModelRegistry, provider: string): boolean {
	// pi 0.73.1 has only this private field. By 0.84.2, the two methods below have replaced it.
	const registered: Map<string, Pi.ProviderConfig> | undefined = Reflect.get(registry, "registeredProviders");
	if (registered) return !!registered.get(provider)?.streamSimple;
	if (!registry.getRegisteredProviderConfig) return true;
	const config = registry.getRegisteredProviderConfig(provider);
	return !!config?.streamSimple || !!registry.getRegisteredNativeProvider?.(provider);
}

function updateHistory({ sessionManager, modelRegistry }: Pi.ExtensionContext, state: SessionState): History {
	// Each `find` rebuilds the provider's catalog, which is too slow to do for every reply.
	const apis = new Map<string, string | undefined>();
	function apiOf(author: Author): string | undefined {
		if (!apis.has(keyOf(author))) apis.set(keyOf(author), modelRegistry.find(author.provider, author.model)?.api);
		return apis.get(keyOf(author));
	}
	const runtime = { ...state, apiOf, hasOwnStream: (provider: string) => hasOwnStream(modelRegistry, provider) };
	state.history = readHistory(sessionManager, runtime, state.history);
	return state.history;
}

/** The start of the current turn. The first call in a run remembers it, until `onTurnStart` renews it. */
function turnStart({ signal, model, sessionManager }: Pi.ExtensionContext, state: SessionState): TurnStart {
	if (!signal || state.turn?.signal !== signal) state.turn = { signal, model, leafId: sessionManager.getLeafId() };
	return state.turn;
}

/** Before 0.80.3, pi reads the model once for a run, so the run's start stands for that of each turn. */
function onTurnStart({ signal, model, sessionManager }: Pi.ExtensionContext, state: SessionState): void {
	if (!state.keepsModelInRun) state.turn = { signal, model, leafId: sessionManager.getLeafId() };
}

/**
 * The models that this request may go to, in the order of their selection. From 0.87.0, pi reads the model some time
 * after it has stored the turn's new messages, and nothing shows when. So a later switch may or may not count.
 */
function possibleModels(ctx: Pi.ExtensionContext, state: SessionState, { branch }: History): Model[] {
	const { model, leafId } = turnStart(ctx, state);
	const models = [model];
	if (!HAS_CONTEXT_WITH_SYSTEM) return models;
	for (const entry of branch.slice(branch.findLastIndex(({ id }) => id === leafId) + 1)) {
		if (entry.type === "model_change") models.push(ctx.modelRegistry.find(entry.provider, entry.modelId));
		if (entry.type === "message" || entry.type === "custom_message") models.splice(0, models.length - 1);
	}
	// The last is the selected model, which need not be in the catalog.
	return models.with(-1, ctx.model);
}

/**
 * Whether a request to `model` must go without notes. Some compactors keep OpenAI's encrypted history, and store only a
 * placeholder as the summary. They put that history into a request on the Responses API, but only if the request
 * matches the session's messages. With a note it does not match, and the model would get the placeholder alone.
 */
function withholdsNotes(model: Model, { isEncrypted }: History, registry: Pi.ModelRegistry): boolean {
	if (!isEncrypted || !model) return false;
	const mayBeRouter = model.api === VIRTUAL_API || hasOwnStream(registry, model.provider);
	return model.api.includes("responses") || mayBeRouter;
}

/** Whether pi-assistant-provenance has added this message. Our notes replace its notes. */
function isOthersNote(message: Message): boolean {
	return message.role === "custom" && message.customType === "assistant-model-provenance";
}

/** The messages to send in place of `request`. A note that must wait for their payload is kept in `state`. */
function noteRequest(request: Message[], ctx: Pi.ExtensionContext, state: SessionState): Message[] {
	const history = updateHistory(ctx, state);
	const models = possibleModels(ctx, state, history);
	const authors = models.map(asAuthor);
	const isInDoubt = new Set(authors.map((author) => author && keyOf(author))).size > 1;
	const isWithheld = state.config.errors.length || models.some((m) => withholdsNotes(m, history, ctx.modelRegistry));
	const noted = isWithheld ? request : embedNotes(request, authors[0], state.config, history, isInDoubt);
	// A virtual model has chosen before the context hooks, so only a router that is a provider can read a note.
	const mayBeRead = authors.some((author) => author && !recipientOf(author, history));
	const split = mayBeRead ? holdBackNote(request, noted) : undefined;
	state.held = split?.held;
	return split?.messages ?? noted;
}

function runCommand(args: string, ctx: Pi.ExtensionContext, state: SessionState): void {
	if (state.config.errors.length) return showErrors(ctx, state.config);
	if (args) {
		const remedy = `set "silentModelGroups": [["*"]] in ${printable(globalFile())}, then run /reload`;
		return show(ctx, `/${NAME} takes no argument, but got ${quote(args)}. To turn notes off, ${remedy}.`, "error");
	}
	const history = updateHistory(ctx, state);
	const isWithheld = withholdsNotes(ctx.model, history, ctx.modelRegistry);
	const catalog = ctx.modelRegistry.getAll().map(({ provider, id }) => ({ provider, model: id }));
	const status = describeBranch(asAuthor(ctx.model), state.config, history, isWithheld);
	show(ctx, status + describeUnusedPatterns(state.config, history, catalog) + describeUntrustedFile(ctx), "info");
}

export default function provenance(pi: Pi.ExtensionAPI): void {
	const startupConfig = readStartupConfig();
	// Sessions that an SDK program starts can share one loaded copy of this file, and may get no `session_start`.
	const states = new WeakMap<object, SessionState>();
	function stateOf(ctx: Pi.ExtensionContext): SessionState {
		if (!states.has(ctx.sessionManager)) states.set(ctx.sessionManager, createState(ctx, startupConfig));
		return states.get(ctx.sessionManager)!;
	}
	function annotate(event: { messages: Message[] }, ctx: Pi.ExtensionContext) {
		const request = event.messages.some(isOthersNote) ? event.messages.filter((m) => !isOthersNote(m)) : event.messages;
		const messages = noteRequest(request, ctx, stateOf(ctx));
		return messages === event.messages ? undefined : { messages };
	}

	pi.on("session_start", (_event, ctx) => void stateOf(ctx));
	pi.on("agent_start", (_event, ctx) => void turnStart(ctx, stateOf(ctx)));
	pi.on("turn_start", (_event, ctx) => onTurnStart(ctx, stateOf(ctx)));
	pi.on("before_provider_request", ({ payload }, ctx) => {
		const { held } = stateOf(ctx);
		return held && withHeldNote(payload, held);
	});
	// From 0.87.0, changing the messages in `context` makes pi merge its system messages, which breaks the prompt cache.
	if (HAS_CONTEXT_WITH_SYSTEM) pi.on("context_with_system", annotate);
	else {
		pi.on("context", annotate);
		// `abandonedEntries` needs the branch that the user leaves to end in the session's last entry. If it does not, an
		// empty entry makes it so.
		pi.on("session_before_tree", ({ preparation }, { sessionManager }) => {
			const isLast = sessionManager.getEntries().at(-1)?.id === preparation.oldLeafId;
			if (preparation.userWantsSummary && !isLast) pi.appendEntry("branch-end");
		});
	}

	pi.registerCommand(NAME, {
		description: "Show which model wrote which replies, and which handoffs get a note",
		handler: (args, ctx) => Promise.resolve(runCommand(args.trim(), ctx, stateOf(ctx))),
	});
}
