// Generated conversations, kept by pi's own session manager, with each request as provenance.ts leaves it.
import { setSystemTime } from "bun:test";
import { SessionManager } from "@earendil-works/pi-coding-agent";
import { DEFAULTS, embedNotes, readHistory } from "../../provenance.ts";
import { author, call, custom, empty, failure, keyOf, reply, result, user } from "./messages.ts";
import { seeded } from "./random.ts";
import { RUNTIME } from "./rules.ts";

/** A virtual model, which pi knows to be a router. */
export const ROUTER = "router/auto";
/** A provider that passes requests on, which is recognised only by its replies. */
export const RELAY = "relay/auto";
/** Two more models of that provider. The first is a router too, and the second answers as itself. */
export const [OTHER_PROFILE, RELAYS_OWN] = ["relay/deep", "relay/own"];
/** The words that start a prompt which is a gateway's command. */
export const COMMANDS = ["/force-model", "$fm"];

/**
 * What embedNotes makes of `input` if a request-only message follows it. Its extension keeps that message out of the
 * cached prefix, but can do so only if it finds the message unchanged. So only a changed one is part of the result.
 */
function embedBeside(requestOnly, input, args) {
	const request = [...input, requestOnly];
	const output = embedNotes(request, ...args);
	return output === request ? input : output.filter((message) => message !== requestOnly);
}

/**
 * Generates one conversation of 12 runs, and returns its requests. The user selects among `selectable`, and routers
 * choose among `models`.
 *
 * Each reply that later requests contain has two extra fields: `writer` is its true author, and `routed` says whether a
 * router chose it. Each request has:
 *
 *   to, routed, answered   The model that it reached, whether a router chose it, and whether it got a usable reply
 *   input, args, output    What embedNotes took and returned, without `requestOnly` if that came back unchanged
 *   requestOnly            In every third conversation, the message with which an extension ends each request
 *   status                 If the request is for a prompt that is no command: the arguments for /provenance before it
 *   epoch                  A number that rises whenever pi rewrites the conversation with a summary
 *   hidden                 By summary text, the true authors behind that summary
 *
 * The options `failures`, `fallbacks`, `summaries` and `keepalives` are percentages. With `storesDatedNames`, pi stores
 * the server's dated name as the model. Messages share a timestamp unless a reply or a summary lies between them, and
 * with `frozenClock` replies share one too.
 */
export function generateRequests(seed, models, selectable, options = {}) {
	const { failures = 25, fallbacks = 15, summaries = 15, keepalives = 0, storesDatedNames, frozenClock } = options;
	const { below, chance, pick } = seeded(seed);
	const session = SessionManager.inMemory();
	const runtime = { ...RUNTIME, apiOf: (model) => keyOf(model) === ROUTER ? "pi-virtual" : undefined };
	const requests = [];
	const hidden = new Map();
	let [now, epoch, serial, selected, routedTo] = [1e12, 0, 0, undefined, pick(models)];
	let history;
	let isRelayKnown = false;
	const tick = () => setSystemTime(++now);
	const append = (build) => session.appendMessage(build(`text ${++serial}`));
	const prompt = (text) => user(chance(12) ? `${pick(COMMANDS)} ${text}` : text);
	const select = () => session.appendModelChange(...(selected = pick(selectable)).split("/"));
	const authorsOf = (entries) =>
		entries.flatMap((e) => e.type === "branch_summary" ? hidden.get(e.summary) : e.message?.writer ?? []);

	function answerOf(to, routed) {
		if (chance(failures)) return pick([failure, failure, empty])(to);
		const { provider, model } = author(to);
		const build = chance(40) ? call : reply;
		if (storesDatedNames) return { ...build(`${to}-20260101`), writer: to, routed };
		if (keepalives && chance(keepalives)) return { ...build(to), responseModel: "keepalive", writer: to, routed };
		const fallback = chance(fallbacks) ? pick(["x", "y", "b"].filter((id) => id !== model)) : undefined;
		const alias = chance(20) ? pick([`${fallback ?? model}-20260101`, `Vendor/${fallback ?? model}`]) : undefined;
		const writer = `${provider}/${fallback ?? model}`;
		return { ...build(to), responseModel: alias ?? fallback, writer, routed };
	}

	function readArgs() {
		history = readHistory(session, runtime, history);
		return [selected === ROUTER ? undefined : author(selected), DEFAULTS, history];
	}

	function send(status) {
		const isRelayed = selected === RELAY || selected === OTHER_PROFILE;
		const routed = selected === ROUTER || isRelayed;
		if (chance(30)) routedTo = pick(models);
		const to = routed ? routedTo : selected;
		const input = session.buildSessionContext().messages;
		const args = readArgs();
		const requestOnly = seed % 3 === 0 ? custom(`goal ${++serial}`) : undefined;
		const output = requestOnly ? embedBeside(requestOnly, input, args) : embedNotes(input, ...args);
		const answer = answerOf(to, routed);
		// Until it has answered, nothing shows what the relay is. Those requests are the stated exception to the rules.
		const isExempt = isRelayed && !isRelayKnown;
		if (!isExempt) {
			requests.push({ to, routed, input, args, output, requestOnly, status, epoch, hidden, answered: !!answer.writer });
		}
		if (isExempt && answer.writer) isRelayKnown = true;
		const switchesMeanwhile = chance(15);
		if (switchesMeanwhile || (answer.writer && !frozenClock)) tick();
		if (switchesMeanwhile) select();
		return [answer, append(() => answer)];
	}

	function run() {
		const before = readArgs();
		if (chance(15)) session.appendCustomMessageEntry("other", `text ${++serial}`, true);
		else append(prompt);
		const isPlainPrompt = session.getLeafEntry().message?.content[0].text.startsWith("text");
		for (let status = isPlainPrompt ? before : undefined;; status = undefined) {
			const [{ stopReason }, id] = send(status);
			if (stopReason === "stop" || (stopReason === "error" && chance(50))) return;
			if (stopReason === "error") session.appendContextEdit(id, null);
			else append(result), append(result);
			if (stopReason === "error" && chance(50)) select();
			if (chance(15)) append(chance(70) ? prompt : custom);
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
