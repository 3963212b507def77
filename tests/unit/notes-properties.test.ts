// Generated conversations, kept by pi's own session manager, and the rules that every request must obey.
import { afterAll, expect, setSystemTime, test } from "bun:test";
import { SessionManager } from "@earendil-works/pi-coding-agent";
import { addNotes, readHistory } from "../../provenance.ts";
import { author, call, custom, failure, reply, result, user } from "../support/messages.ts";
import { seeded } from "../support/random.ts";

const ROUTER = "router/auto";
const MODELS = ["p/a", "p/b", "q/c"];
const keyOf = (message) => `${message.provider}/${message.model}`;
const isNote = (message) => message.customType === "assistant-model-provenance";
const isReply = (message) => message.role === "assistant" && message.stopReason !== "error";
afterAll(() => setSystemTime());

/** Plays one conversation and returns its requests. `epoch` rises whenever pi itself rewrites the conversation. */
function converse(seed, models, selections, { failures = 20, summaries = 15 } = {}) {
	const { below, chance, pick } = seeded(seed);
	const session = SessionManager.inMemory();
	const requests = [];
	/** By summary text, the authors that it hides. */
	const hidden = new Map();
	let [now, epoch, selection, routedTo] = [1e12, 0, undefined, pick(models)];
	let history;
	const tick = () => (setSystemTime(now += 2), String(now));
	const append = (build) => session.appendMessage(build(tick()));
	const select = () => (tick(), session.appendModelChange(...(selection = pick(selections)).split("/")));
	const authorsOf = (entries) =>
		entries.flatMap((e) =>
			e.type === "branch_summary" ? hidden.get(e.summary) : isReply(e.message ?? {}) ? keyOf(e.message) : []
		);

	function send() {
		const routed = selection === ROUTER;
		if (chance(30)) routedTo = pick(models);
		const input = session.buildSessionContext().messages;
		history = readHistory(session, (model) => keyOf(model) === ROUTER, history);
		const output = addNotes(input, routed ? undefined : author(selection), undefined, history);
		const request = {
			to: routed ? routedTo : selection,
			routed,
			input,
			output,
			epoch,
			hidden,
			failed: chance(failures),
		};
		requests.push(request);
		tick();
		const answer = (request.failed ? failure : chance(40) ? call : reply)(request.to);
		if (chance(15)) select();
		return [answer, append(() => answer)];
	}

	function run() {
		if (chance(15)) session.appendCustomMessageEntry("other", tick(), true);
		else append(user);
		for (;;) {
			const [{ stopReason }, id] = send();
			if (stopReason === "stop" || (stopReason === "error" && chance(50))) return;
			if (stopReason === "error") session.appendContextEdit(id, null);
			else append(result), append(result);
			if (chance(15)) append(chance(70) ? user : custom);
		}
	}

	function summarise() {
		const branch = session.getBranch();
		const previous = branch.findLastIndex((entry) => entry.type === "compaction");
		const points = branch.filter((entry, index) => index > previous && entry.message?.role === "assistant");
		if (points.length < 2) return;
		const [text, point] = [tick(), points[below(points.length - 1)]];
		const index = branch.indexOf(point);
		const compacts = point.message.stopReason !== "stop" || chance(50);
		hidden.set(text, authorsOf(compacts ? branch.slice(0, index) : branch.slice(index + 1)));
		if (compacts) session.appendCompaction(text, point.id, 0);
		else session.branchWithSummary(point.id, text), select();
		epoch++;
	}

	select();
	for (let turn = 0; turn < 12; turn++) {
		if (chance(35)) select();
		run();
		if (chance(summaries)) summarise();
	}
	return requests;
}

const generate = (...args) => Array.from({ length: 300 }, (_, seed) => converse(seed + 1, ...args));
const direct = generate(MODELS, MODELS);
const routed = generate(MODELS, [ROUTER]);
const mixed = generate(MODELS, [...MODELS, ROUTER]);
const all = [...direct, ...routed, ...mixed].flat();

/** Each pair of successive requests to one model in which the second, as the wire shows it, does not extend the first. */
function brokenCaches(requests) {
	const last = new Map();
	return requests.flatMap(({ to, epoch, routed, output }) => {
		const sent = output.filter((m) => m.stopReason !== "error").map((m) => isNote(m) ? m.content : m.timestamp).join(
			"\n",
		);
		const before = last.get(`${to} ${epoch}`);
		last.set(`${to} ${epoch}`, { sent, routed });
		return !before || sent.startsWith(before.sent) ? [] : [[before, { sent, routed }]];
	});
}

function isTrue({ output, to, hidden, routed }, index) {
	const text = output[index].content;
	const [from, next] = text.match(/\w+\/\w+/g);
	const [before, after] = [output.slice(0, index), output.slice(index + 1).filter((m) => !isNote(m))];
	if (text.includes("router") || after[0]?.role === "toolResult") return false;
	if (text.includes("history")) {
		return text.match(/\w+\/\w+/g).join() === [...new Set(hidden.get(before.at(-1).summary))].join();
	}
	const authors = before.filter(isReply).map(keyOf);
	if (text.includes("passed")) {
		const turn = Math.max(0, before.findLastIndex((m) => m.role === "user"));
		const since = authors.slice(Math.max(0, before.slice(0, turn).filter(isReply).length - 1));
		return after[0].role === "user" && since.join().includes(`${from},${next}`);
	}
	const answer = after.find(isReply);
	const isNamed = (answer && keyOf(answer) === next) || (!routed && to === next);
	return from === authors.at(-1) && from !== next && isNamed &&
		(!text.includes("user message") || after[0].role === "user");
}

test("the generator reaches every kind of note", () => {
	const notes = all.flatMap(({ output }) => output.filter(isNote).map((note) => note.content));
	for (const kind of ["was selected", "continues from", "passed from", "Model history"]) {
		expect(notes.filter((note) => note.includes(kind)).length).toBeGreaterThan(1000);
	}
});

test("every note is true and names physical models only", () => {
	expect(all.flatMap((request) => request.output.filter((m, index) => isNote(m) && !isTrue(request, index)))).toEqual(
		[],
	);
});

test("a model that takes over by selection is told so", () => {
	const untold = all.filter(({ to, routed, output }) => {
		const last = output.findLastIndex(isReply);
		const told = output.slice(last).filter((m) => isNote(m) && m.content.includes(`Current assistant model ${to}`));
		return told.length !== Number(!routed && last >= 0 && keyOf(output[last]) !== to);
	});
	expect(untold.length).toBe(0);
});

test("each request to a model extends the previous one", () => {
	expect([...direct, ...routed].flatMap(brokenCaches)).toEqual([]);
});

test("so it does when routing and picking mix, but for routed requests after a failure or a summary", () => {
	expect(generate(MODELS, [...MODELS, ROUTER], { failures: 0, summaries: 0 }).flatMap(brokenCaches)).toEqual([]);
	expect(mixed.flatMap(brokenCaches).filter((pair) => !pair.some(({ routed }) => routed))).toEqual([]);
});

test("picking a model that the router has used keeps its cache, after a summary too", () => {
	const broken = generate(MODELS, [...MODELS, ROUTER, ROUTER], { failures: 0, summaries: 40 }).flatMap(brokenCaches);
	expect(broken.filter(([, second]) => !second.routed)).toEqual([]);
});

test("with one model, the request is the very list that came in", () => {
	expect(generate(["p/a"], ["p/a", ROUTER]).flat().filter(({ input, output }) => input !== output).length).toBe(0);
});

test("taking the notes out gives back the input, uncopied", () => {
	const intact = ({ input, output }) => {
		const rest = output.filter((message) => !isNote(message));
		return rest.length === input.length && rest.every((message, index) => message === input[index]);
	};
	expect(all.filter((request) => !intact(request)).length).toBe(0);
});
