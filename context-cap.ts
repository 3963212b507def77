/**
 * Context cap - gives a model a smaller working window, so that pi's own compaction fires there.
 *
 * pi's meter and compaction see the cap. Requests are still sized by the native window, so no reply or summary is
 * cut short. For that, it wraps the lookup and stream methods of pi's model catalog while a session lasts. It changes
 * no message. The cost it accepts: pi compacts sooner, and each compaction is a summary and a cold prompt cache.
 *
 * Usage: pi -e context-cap.ts [--context-cap SIZE], or copy it into ~/.pi/agent/extensions. MIT licence.
 *
 *   /context-cap          Show the cap, when pi will compact, and the rule responsible
 *   /context-cap SIZE     Cap this session; beats --context-cap, then PI_CONTEXT_CAP, then the files
 *   /context-cap reset    Drop this session's cap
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
 */

import { Buffer } from "node:buffer";
import { readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { setImmediate } from "node:timers";
import * as host from "@mariozechner/pi-coding-agent";
import type {
	ContextEvent,
	ExtensionAPI,
	ExtensionContext,
	InputEvent,
	SessionEntry,
	SettingsManager,
} from "@earendil-works/pi-coding-agent";

const NAME = "context-cap";
const KEYS = ["cap", "appliesOver", "matchPatterns", "models"] as const;
const ROUTER_API = "pi-virtual";
const MIN_COUNT = 1000;
const SIZES = `a count from 1,000 up (200000, "200k", "0.3m"), a share up to 100% ("25%"), "price-tier" or "off"`;
const COMPLETIONS = ["100k", "150k", "200k", "25%", "50%", "price-tier", "off", "reset"];
/** The catalog methods through which pi comes by a model. Each version of pi has some of them. */
const LOOKUPS = ["find", "getAll", "getAvailable", "getAvailableSnapshot", "getModel", "getModels", "getPhysicalModel"];
/** Holds a lowered model's native window. A registered symbol outlives /reload, follows copies and skips JSON. */
const LOWERED = Symbol.for("context-cap.lowered");
const DEFAULTS: Config = {
	cap: { value: 200_000, source: "default" },
	appliesOver: { value: 200_000, source: "default" },
	matchPatterns: { value: ["anthropic", "claude"], source: "default" },
	models: new Map(),
};

type Message = ContextEvent["messages"][number];
type Reply = Extract<Message, { role: "assistant" }>;
type Model = NonNullable<ExtensionContext["model"]> & { [LOWERED]?: { native: number; shown: number } };
type Method = (...args: unknown[]) => unknown;
type Size = number | `${number}%` | "price-tier" | "off";
type Sourced<T> = { value: T; source: string };
/** A size, and the words that tell the user where it came from. */
type Rule = { size: Size; why: string };

interface Config {
	cap: Sourced<Size>;
	appliesOver: Sourced<number>;
	matchPatterns: Sourced<string[]>;
	/** By lower-cased key, earlier files first. */
	models: ReadonlyMap<string, Sourced<Size> & { key: string }>;
}

// ---- Rules ----

/** Reads a size as people write it. `field` names it in the error. */
export function parseSize(value: unknown, field = "the size"): Size {
	const text = typeof value === "string" || typeof value === "number" ? String(value).trim().toLowerCase() : "";
	if (text === "off" || text === "price-tier") return text;
	const [, digits, unit] = /^([1-9]\d{0,2}(?:[,_\s]\d{3})+|\d+(?:\.\d+)?|\.\d+)\s*([km%]?)$/.exec(text) ?? [];
	const amount = Number(digits?.replace(/[,_\s]/g, ""));
	if (unit === "%") return amount > 0 && amount <= 100 ? `${amount}%` : wrong(field, value, SIZES);
	const tokens = Math.round(amount * (unit === "m" ? 1e6 : unit === "k" ? 1e3 : 1));
	if (tokens >= MIN_COUNT && Number.isSafeInteger(tokens)) return tokens;
	return wrong(
		field,
		value,
		!unit && tokens > 0 && tokens < MIN_COUNT ? `${SIZES}. Did you mean "${amount}k"?` : SIZES,
	);
}

function keyOf(model: Model): string {
	return `${model.provider}/${model.id}`;
}

function nativeWindow(model: Model): number {
	const lowered = model[LOWERED];
	return lowered && lowered.shown === model.contextWindow ? lowered.native : model.contextWindow;
}

function setWindow(model: Model, shown: number): Model {
	if (model.contextWindow === shown) return model;
	return Object.assign(model, { [LOWERED]: { native: nativeWindow(model), shown }, contextWindow: shown });
}

/** The window that `size` gives `model`. It is never above the native one. */
export function windowFor(size: Size, model: Model): number {
	const native = nativeWindow(model);
	if (size === "off") return native;
	if (size === "price-tier") return Math.min(native, ...(model.cost?.tiers ?? []).map((tier) => tier.inputTokensAbove));
	return Math.min(native, typeof size === "number" ? size : Math.round(native * parseFloat(size) / 100));
}

/**
 * How specifically `key` names `model`, or 0. An exact provider/id beats an exact id, which beats any glob. Of two
 * globs, the one with more characters beside its stars wins. An id can itself hold a slash.
 */
function specificity(key: string, model: Model): number {
	const byProvider = key.includes("/") && matchesGlob(key, keyOf(model));
	if (!byProvider && !matchesGlob(key, model.id)) return 0;
	return (key.includes("*") ? key.replaceAll("*", "").length : 1e9) + (byProvider ? 1.5 : 1);
}

/** The rule that `config` has for `model`. */
export function ruleFor(model: Model, { cap, appliesOver, matchPatterns, models }: Config): Rule {
	let best;
	let top = 1;
	for (const entry of models.values()) {
		const score = specificity(entry.key, model);
		if (score >= top) [best, top] = [entry, score];
	}
	if (best) return { size: best.value, why: `models[${quote(best.key)}] = ${best.value} (${best.source})` };
	const pattern = matchPatterns.value.find((pattern) =>
		pattern.includes("*") ? specificity(pattern, model) > 0 : model.id.toLowerCase().includes(pattern.toLowerCase())
	);
	if (!pattern) return { size: "off", why: `nothing in matchPatterns fits this model (${matchPatterns.source})` };
	if (nativeWindow(model) <= appliesOver.value) {
		return { size: "off", why: `the window is not above appliesOver = ${appliesOver.value} (${appliesOver.source})` };
	}
	const why = `cap = ${cap.value} (${cap.source})\nas matchPatterns has ${quote(pattern)} (${matchPatterns.source})`;
	return { size: cap.value, why };
}

/**
 * The smallest cap under which a compaction leaves room to work. pi keeps the system prompt and `keepRecentTokens`;
 * half as much again holds the tools, the summary and the next turn.
 */
function smallestCap(reserveTokens: number, keepRecentTokens: number, systemTokens: number): number {
	return Math.ceil((reserveTokens + keepRecentTokens * 1.5 + systemTokens) / 1000) * 1000;
}

function isAnswer(message: Message): message is Reply & { stopReason: "stop" | "length" | "toolUse" } {
	return message.role === "assistant" && message.stopReason !== "error" && message.stopReason !== "aborted";
}

/** A word typed in full is not offered, or Enter would accept the offer instead of running the command. */
function completions(typed: string): { value: string; label: string }[] {
	const values = COMPLETIONS.filter((value) => value.startsWith(typed.toLowerCase()) && value !== typed);
	return values.map((value) => ({ value, label: value }));
}

function count(tokens: number): string {
	return String(tokens).replace(/\B(?=(\d{3})+$)/g, ",");
}

// ---- Config ----

/** Lays a config text over `base`, key by key, and `models` entry by entry. `source` is where the text came from. */
export function parseConfig(text: string, source = "config", base: Config = DEFAULTS): Config {
	const config = { ...base, models: new Map(base.models) };
	source = printable(source);
	for (const [key, value] of settingsOf(text)) {
		if (key === "cap") {
			config.cap = { value: parseSize(value, key), source };
		} else if (key === "appliesOver") {
			const size = value === 0 || value === "0" ? 0 : parseSize(value, key);
			if (typeof size !== "number") wrong(key, value, `a token count like "200k", or 0 for any window`);
			config.appliesOver = { value: size, source };
		} else if (key === "matchPatterns") {
			config.matchPatterns = { value: patternsOf(value, key, `a list like ["claude", "gpt-5*"]`), source };
		} else {
			for (const [id, size] of entriesOf(value, key, `{ "claude-opus-4-6": "150k" }`)) {
				const entry = { key: id.trim(), value: parseSize(size, `models[${quote(id)}]`), source };
				config.models.delete(entry.key.toLowerCase());
				config.models.set(entry.key.toLowerCase(), entry);
			}
		}
	}
	return config;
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

/** Puts `wrapper` around a method, if this pi has it. Returns the undoing. */
function wrap(target: object, name: string, wrapper: (original: Method, args: unknown[]) => unknown): () => void {
	const original: unknown = Reflect.get(target, name);
	if (typeof original !== "function") return () => {};
	const wrapped = (...args: unknown[]) => wrapper(original.bind(target), args);
	Reflect.set(target, name, wrapped);
	return () => void (Reflect.get(target, name) === wrapped && Reflect.set(target, name, original));
}

function isModel(value: unknown): value is Model {
	return typeof (value as Model | undefined)?.contextWindow === "number";
}

function copyWith(model: Model, window: number): Model {
	return model.contextWindow === window ? model : setWindow({ ...model }, window);
}

/** What `pick` first finds, from the newest entry of the branch backwards. */
function findBack<T>({ sessionManager: session }: ExtensionContext, pick: (entry: SessionEntry) => T | false) {
	for (let entry = session.getLeafEntry(); entry; entry = session.getEntry(entry.parentId ?? "")) {
		const found = pick(entry);
		if (found) return found;
	}
}

/** The conversation's tokens, with a `newest` message not yet stored, and those of its last request. 0 if unknown. */
function weigh(ctx: ExtensionContext, newest?: Message): { tokens: number; lastRequest: number } {
	let unsent = 0;
	let lastRequest: number | undefined;
	function add(message: Message) {
		if (message.role !== "assistant") return void (unsent += host.estimateTokens(message as never));
		if (!message.usage) return;
		lastRequest ??= message.usage.input + message.usage.cacheRead + message.usage.cacheWrite;
		const counted = isAnswer(message) && host.calculateContextTokens(message.usage);
		if (counted) return { tokens: counted + unsent, lastRequest };
	}
	const unknown = { tokens: 0, lastRequest: 0 };
	return (newest && add(newest)) ?? findBack(ctx, (entry) => {
		if (entry.type === "custom_message") return add({ role: "user", content: entry.content, timestamp: 0 });
		return entry.type === "message" ? add(entry.message) : entry.type === "compaction" && unknown;
	}) ?? unknown;
}

/** The cap of one session. Hooks change a field and call `reconcile`. */
class SessionCap {
	private pi: ExtensionAPI;
	private ctx: ExtensionContext;
	/** Where pi itself gets models from: the registry, or from 0.80.8 the runtime behind it. */
	private catalog: object;
	private config = DEFAULTS;
	private launchRule?: Rule;
	private sessionRule?: Rule;
	private settings!: SettingsManager;
	private settingsWritten?: number;
	private systemTokens: number;
	/** Tokens that the user has sent and pi has not yet put into the conversation. */
	private incoming: { prompt?: number; steer?: number; followUp?: number } = {};
	/** What pi is shown for a moment in place of the cap. */
	private instead?: number | "native";
	private active?: Model;
	private said = new Set<string>();
	private undo: (() => void)[] = [];
	private closed = false;
	/** True where pi fits output limits to the window and offers no stream method to wrap (0.80.3 to 0.80.7). */
	readonly exposed: boolean;

	constructor(pi: ExtensionAPI, ctx: ExtensionContext) {
		[this.pi, this.ctx] = [pi, ctx];
		for (const path of [globalFile(), ...projectFiles(ctx)]) {
			this.guard(() => this.config = readConfig(path, this.config));
		}
		this.launchRule = this.ruleFrom(pi.getFlag(NAME), `--${NAME}`) ??
			this.ruleFrom(process.env.PI_CONTEXT_CAP || undefined, "PI_CONTEXT_CAP");
		this.systemTokens = ctx.getSystemPrompt().length / 4;
		this.readSettings();
		this.catalog = Reflect.get(ctx.modelRegistry, "runtime") ?? ctx.modelRegistry;
		this.exposed = !EARLY_PI && !("streamSimple" in this.catalog);
		this.wrapCatalog();
	}

	/** pi replaces the session's model without any event, and looks up a router's choice afresh each time. */
	private wrapCatalog(): void {
		const { catalog } = this;
		const capped = (found: unknown): unknown => {
			if (found instanceof Promise) return found.then(capped);
			if (Array.isArray(found)) return found.map(capped);
			if (!isModel(found) || this.instead === "native") return found;
			return this.guard(() => copyWith(found, this.plan(found).window)) ?? found;
		};
		const uncapped = (arg: unknown) => isModel(arg) ? copyWith(arg, nativeWindow(arg)) : arg;
		this.undo = [
			...LOOKUPS.map((name) => wrap(catalog, name, (call, args) => capped(call(...args)))),
			wrap(catalog, "streamSimple", (call, args) => call(...args.map(uncapped))),
			// The one sign that a prompt got past every input hook: pi checks its key, then at once whether to compact.
			wrap(catalog, "hasConfiguredAuth", (call, args) => {
				this.guard(() => this.incoming.prompt !== undefined && this.makeRoom(this.incoming.prompt) && this.soonBack());
				return call(...args);
			}),
		];
	}

	close(): void {
		this.guard(() => this.reconcile("native"));
		this.closed = true;
		for (const step of this.undo) step();
	}

	/** Runs `action`, and reports a fault rather than let it reach pi. */
	private guard<T>(action: () => T): T | undefined {
		try {
			return this.closed ? undefined : action();
		} catch (error) {
			this.sayOnce((error as Error).message, "error");
		}
	}

	private sayOnce(text: string, level: "warning" | "error"): void {
		if (!this.said.has(text)) tell(this.ctx, text, level);
		this.said.add(text);
	}

	private ruleFrom(value: unknown, source: string): Rule | undefined {
		const size = value === undefined || value === null ? undefined : this.guard(() => parseSize(value, source));
		return size ? { size, why: `${size} (${source})` } : undefined;
	}

	/** Older pi does not hand out its settings, so they come from its files, again whenever /settings has written. */
	private readSettings(): void {
		const { pi, ctx } = this;
		const manager = host.SettingsManager as unknown as typeof SettingsManager;
		if (pi.getSettings) return void (this.settings = manager.inMemory(pi.getSettings()));
		const written = statSync(join(host.getAgentDir(), "settings.json"), { throwIfNoEntry: false })?.mtimeMs ?? 0;
		if (written === this.settingsWritten) return;
		this.settings = manager.create(ctx.cwd, host.getAgentDir(), { projectTrusted: projectFiles(ctx).length > 0 });
		this.settingsWritten = written;
	}

	/** The session's own size is the last `context-cap` entry on its branch; `{ size: null }` is a reset. */
	readBranch(): void {
		const data = findBack(this.ctx, (entry) => entry.type === "custom" && entry.customType === NAME && entry.data);
		this.sessionRule = this.ruleFrom((data as { size?: unknown } | undefined)?.size, `/${NAME} in this session`);
		this.reconcile();
	}

	private plan(model: Model) {
		const selected = this.ctx.model;
		const routed = selected?.api === ROUTER_API;
		const active = routed || (model.provider === selected?.provider && model.id === selected.id);
		const rule = (active && (this.sessionRule ?? this.launchRule)) || ruleFor(model, this.config);
		const { enabled, reserveTokens, keepRecentTokens } = this.settings.getCompactionSettings(routed ? selected : model);
		const native = nativeWindow(model);
		const asked = windowFor(rule.size, model);
		const window = Math.min(native, Math.max(asked, smallestCap(reserveTokens, keepRecentTokens, this.systemTokens)));
		return { enabled, reserveTokens, keepRecentTokens, rule, native, asked, window };
	}

	/** The model whose window counts. Under a router, that is the one that answered last. */
	private limitingModel(): Model | undefined {
		const { model, modelRegistry } = this.ctx;
		const reply = model?.api === ROUTER_API &&
			findBack(this.ctx, (e) => e.type === "message" && isAnswer(e.message) && e.message);
		return (reply && modelRegistry.find(reply.provider, reply.model)) || model;
	}

	/** Gives the session's model its window: the cap, unless `instead` is given. Idempotent. */
	reconcile(instead?: number | "native"): void {
		const { model, mode } = this.ctx;
		if (!isModel(model)) return;
		const window = instead === "native" ? nativeWindow(model) : instead ?? this.plan(model).window;
		if (mode === "tui" && typeof instead !== "number" && window !== model.contextWindow) this.renew(model);
		if (this.active) setWindow(this.active, nativeWindow(this.active));
		this.active = setWindow(this.ctx.model ?? model, window);
		this.instead = instead;
	}

	/**
	 * pi's footer keeps its figures until the model object changes. pi looks that object up anew after a provider is
	 * unregistered, so this goes through that motion with nothing to unregister and a copy as the answer.
	 */
	private renew(model: Model): void {
		const undo = [
			wrap(this.catalog, "unregisterProvider", () => {}),
			wrap(this.catalog, "getModel", () => ({ ...model })),
		];
		this.guard(() => this.pi.unregisterProvider(NAME));
		for (const step of undo) step();
	}

	/** Returns to the cap once pi has had its look, for moments after which no event is sure to come. */
	soonBack(): void {
		const { instead } = this;
		setImmediate(() => this.guard(() => this.instead === instead && this.reconcile()));
	}

	/**
	 * pi decides on compaction from what it already holds. If `tokens` more would cross its threshold, this shows it a
	 * window that is exactly full. Any smaller would be an overflow, to which pi 0.73.1 can lose the last reply.
	 * Under a router pi counts the new messages itself.
	 */
	makeRoom(tokens: number, newest?: Message): boolean {
		const { model } = this.ctx;
		if (!model || model.api === ROUTER_API) return false;
		const { enabled, native, window, reserveTokens, keepRecentTokens } = this.plan(model);
		if (!(enabled && window < native)) return false;
		const used = weigh(this.ctx, newest);
		if (used.tokens <= keepRecentTokens || used.tokens + tokens <= window - reserveTokens) return false;
		this.reconcile(Math.max(1, used.lastRequest));
		return true;
	}

	onInput({ text, images = [], streamingBehavior: lane }: InputEvent): void {
		const tokens = host.estimateTokens({ role: "user", content: [{ type: "text", text }, ...images], timestamp: 0 });
		if (!this.ctx.hasPendingMessages()) this.incoming = {};
		this.incoming[lane ?? "prompt"] = tokens + (lane ? this.incoming[lane] ?? 0 : 0);
		this.readSettings();
		if (!lane) this.reconcile();
	}

	/** Queued messages join the conversation just after pi's check between turns, so room is made before it. */
	onMessage(message: Message): void {
		const { steer = 0, followUp = 0 } = this.incoming;
		if (message.role === "user") {
			const tokens = host.estimateTokens(message);
			this.incoming = steer
				? { steer: Math.max(0, steer - tokens), followUp }
				: { followUp: Math.max(0, followUp - tokens) };
		} else if (steer + followUp > 0 && this.ctx.hasPendingMessages()) {
			if (message.role === "toolResult") this.makeRoom(steer, message);
			if (message.role === "assistant" && message.stopReason !== "toolUse") this.makeRoom(steer || followUp, message);
		}
	}

	warn(): void {
		const model = this.limitingModel();
		if (!model) return;
		const { enabled, native, asked, window, reserveTokens, keepRecentTokens } = this.plan(model);
		if (window > asked) {
			this.sayOnce(
				`a cap of ${count(asked)} leaves no room to work beside pi's reserveTokens (${count(reserveTokens)}) and ` +
					`keepRecentTokens (${count(keepRecentTokens)}), so it is raised to ${count(window)}. ` +
					`For a smaller cap, lower those under "compaction" in settings.json.`,
				"warning",
			);
		}
		if (window < native && !enabled) {
			this.sayOnce("auto-compaction is off, so the cap cannot act. Turn it on in /settings.", "warning");
		}
	}

	announce(): void {
		const { model, modelRegistry, hasUI } = this.ctx;
		if (!hasUI) return;
		const models = modelRegistry.getAll().concat(model ?? []);
		const total = new Set(models.filter((m) => m.contextWindow < nativeWindow(m)).map(keyOf)).size;
		if (total > 0) tell(this.ctx, `capped ${total} model(s)`, "info");
	}

	private describe(): string {
		const model = this.limitingModel();
		if (!model) return "no model is selected";
		const { enabled, rule, native, asked, window, reserveTokens } = this.plan(model);
		const used = this.ctx.getContextUsage()?.tokens;
		const all = this.ctx.modelRegistry.getAll().concat(model);
		const unused = [...this.config.models.values()].filter(({ key }) => !all.some((m) => specificity(key, m)));
		const raised = window > asked ? `, raised from ${count(asked)} to fit reserveTokens and keepRecentTokens` : "";
		const known = native > 0;
		return [
			printable(keyOf(model)),
			`native window  ${known ? count(native) : "unknown until the router has picked a model"}`,
			`cap            ${window < native ? count(window) : "none"}${raised}`,
			...known ? [`compacts at    ${enabled ? count(window - reserveTokens) : "never: auto-compaction is off"}`] : [],
			`used so far    ${typeof used === "number" ? count(used) : "unknown until the next reply"}`,
			`rule           ${rule.why.replace("\n", "\n".padEnd(18))}`,
			...unused.map(({ key, source }) => `unused key     models[${quote(key)}] matches no model (${source})`),
		].join("\n  ");
	}

	command(argument: string): void {
		if (argument) {
			try {
				const size = argument.toLowerCase() === "reset" ? null : parseSize(argument);
				this.pi.appendEntry(NAME, { size });
			} catch (error) {
				return tell(this.ctx, `${(error as Error).message}\nUsage: /${NAME} [SIZE | reset]`, "error");
			}
		}
		this.readSettings();
		this.readBranch();
		tell(this.ctx, this.describe(), "info");
		this.warn();
	}
}

export default function contextCap(pi: ExtensionAPI): void {
	let cap: SessionCap | undefined;
	const reconcile = () => cap?.reconcile();
	const reconcileAndWarn = () => void (cap?.reconcile(), cap?.warn());

	pi.on("session_start", (_event, ctx) => {
		if (cap) return; // pi 0.73.1 starts a session twice in RPC mode.
		cap = new SessionCap(pi, ctx);
		cap.readBranch();
		cap.announce();
		cap.warn();
		if (!cap.exposed) return;
		// With no stream method to wrap, pi is shown the native window for as long as it sizes a request or a summary.
		pi.on("context", () => cap?.reconcile("native"));
		pi.on("before_provider_request", reconcile);
		pi.on("session_compact", reconcile);
	});
	pi.on("session_shutdown", () => cap = void cap?.close());
	pi.on("session_tree", () => cap?.readBranch());
	pi.on("model_select", reconcileAndWarn);
	pi.on("input", (event) => cap?.onInput(event));
	pi.on("before_agent_start", reconcileAndWarn);
	pi.on("turn_start", reconcile);
	pi.on("tool_execution_start", reconcile);
	// Not turn_end: pi rebuilds the whole conversation twice for any extension that listens to it.
	pi.on("message_end", (event) => cap?.onMessage(event.message));
	pi.on("agent_end", () => {
		reconcileAndWarn();
		if (cap?.makeRoom(0)) cap.soonBack();
	});
	pi.on("session_before_compact", () => cap?.reconcile(cap.exposed ? "native" : undefined));
	// pi drops from a branch summary whatever does not fit the window.
	pi.on("session_before_tree", () => {
		cap?.reconcile("native");
		if (!cap?.exposed) cap?.soonBack();
	});

	pi.registerFlag(NAME, { type: "string", description: "Cap the active model's window: 150k, 25%, price-tier or off" });
	pi.registerCommand(NAME, {
		description: "Show the context cap, or set it for this session (150k, 25%, price-tier, off, reset)",
		getArgumentCompletions: completions,
		handler: (args) => Promise.resolve(cap?.command(args.trim())),
	});
}
