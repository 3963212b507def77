// Generated conversations, kept by pi's own session manager, with each request as provenance.ts leaves it.
import { setSystemTime } from "bun:test";
import { SessionManager } from "@earendil-works/pi-coding-agent";
import { embedNotes, readHistory } from "../../provenance.ts";
import { author, call, custom, empty, failure, keyOf, reply, result, user } from "./messages.ts";
import { seeded } from "./random.ts";

/** A virtual model, which pi knows to be a router. */
export const ROUTER = "router/auto";
/** A provider that passes requests on, which shows only in its answers. */
export const RELAY = "relay/auto";

/**
 * Plays one conversation and returns its requests. Each reply that pi will send again has its true author as `writer`.
 * `epoch` rises whenever pi itself rewrites the conversation.
 * Messages share a timestamp unless an answer or a summary lies between them; with `frozen`, answers do too.
 * `keepalives` is the share of replies with only a filler's name. With `respells`, pi stores a dated name as the id.
 */
export function converse(seed, models, selections, options = {}) {
	const { failures = 25, fallbacks = 15, summaries = 15, keepalives = 0, respells, frozen } = options;
	const { below, chance, pick } = seeded(seed);
	const session = SessionManager.inMemory();
	const requests = [];
	/** By summary text, the authors that it hides. */
	const hidden = new Map();
	let [now, epoch, serial, selection, routedTo] = [1e12, 0, 0, undefined, pick(models)];
	let history;
	let isRelayKnown = false;
	const tick = () => setSystemTime(++now);
	const append = (build) => session.appendMessage(build(`text ${++serial}`));
	const select = () => session.appendModelChange(...(selection = pick(selections)).split("/"));
	const authorsOf = (entries) =>
		entries.flatMap((e) => e.type === "branch_summary" ? hidden.get(e.summary) : e.message?.writer ?? []);

	function answerOf(to, routed) {
		if (chance(failures)) return pick([failure, failure, empty])(to);
		const { provider, model } = author(to);
		const build = chance(40) ? call : reply;
		if (respells) return { ...build(`${to}-20260101`), writer: to, routed };
		if (keepalives && chance(keepalives)) return { ...build(to), responseModel: "keepalive", writer: to, routed };
		const fallback = chance(fallbacks) ? pick(["x", "y", "b"].filter((id) => id !== model)) : undefined;
		const alias = chance(20) ? pick([`${fallback ?? model}-20260101`, `Vendor/${fallback ?? model}`]) : undefined;
		const writer = `${provider}/${fallback ?? model}`;
		return { ...build(to), responseModel: alias ?? fallback, writer, routed };
	}

	function send() {
		const routed = selection === ROUTER || selection === RELAY;
		if (chance(30)) routedTo = pick(models);
		const to = routed ? routedTo : selection;
		const input = session.buildSessionContext().messages;
		history = readHistory(session, (model) => keyOf(model) === ROUTER, history);
		const args = [selection === ROUTER ? undefined : author(selection), undefined, history];
		const output = embedNotes(input, ...args);
		const answer = answerOf(to, routed);
		// Until it has answered, nothing shows what the relay is. Those requests are the stated exception to the rules.
		const isExempt = selection === RELAY && !isRelayKnown;
		if (!isExempt) requests.push({ to, routed, input, args, output, epoch, hidden, answered: !!answer.writer });
		if (isExempt && answer.writer) isRelayKnown = true;
		const picksMeanwhile = chance(15);
		if (picksMeanwhile || (answer.writer && !frozen)) tick();
		if (picksMeanwhile) select();
		return [answer, append(() => answer)];
	}

	function run() {
		if (chance(15)) session.appendCustomMessageEntry("other", `text ${++serial}`, true);
		else append(user);
		for (;;) {
			const [{ stopReason }, id] = send();
			if (stopReason === "stop" || (stopReason === "error" && chance(50))) return;
			if (stopReason === "error") session.appendContextEdit(id, null);
			else append(result), append(result);
			if (stopReason === "error" && chance(50)) select();
			if (chance(15)) append(chance(70) ? user : custom);
		}
	}

	function summarise() {
		const branch = session.getBranch();
		const previous = branch.findLastIndex((entry) => entry.type === "compaction");
		const points = branch.filter((entry, index) => index > previous && entry.message?.writer);
		if (points.length < 2) return;
		const [text, point] = [`text ${++serial}`, points[below(points.length - 1)]];
		const index = branch.indexOf(point);
		const compacts = point.message.stopReason !== "stop" || chance(50);
		hidden.set(text, authorsOf(compacts ? branch.slice(0, index) : branch.slice(index + 1)));
		tick();
		if (compacts) session.appendCompaction(text, point.id, 0);
		else session.branchWithSummary(point.id, text), select();
		epoch++;
	}

	tick();
	select();
	for (let turn = 0; turn < 12; turn++) {
		if (chance(35)) select();
		run();
		if (chance(summaries)) summarise();
	}
	setSystemTime();
	return requests;
}
