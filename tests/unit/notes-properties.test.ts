// The three rules that every request obeys: same shape, true and cached.
import { expect, test } from "bun:test";
import { convertToLlm } from "@earendil-works/pi-coding-agent";
import { addNotes, embedNotes } from "../../provenance.ts";
import { converse, RELAY, ROUTER } from "../support/conversations.ts";
import { author, keyOf } from "../support/messages.ts";
import { NOTE, withoutNotes } from "../support/notes.ts";

const MODELS = ["p/a", "p/b", "q/c"];
const generate = (...args) => Array.from({ length: 150 }, (_, seed) => converse(seed + 1, ...args));
const unmixed = [MODELS, [ROUTER], [RELAY]].flatMap((picks) =>
	[false, true].flatMap((frozen) => generate(MODELS, picks, { frozen }))
);
// A routed answer is known by its timestamp, so here no two answers share one.
const mixed = [ROUTER, RELAY].flatMap((router) => generate(MODELS, [...MODELS, router]));
// Behind a keep-alive a fallback cannot be seen, so these have none.
const renamed = [{ keepalives: 40, fallbacks: 0 }, { respells: true }].flatMap((names) =>
	generate(MODELS, MODELS, names)
);
const gateways = generate(MODELS, MODELS, { fallbacks: 70, failures: 5 });
const all = [...unmixed, ...mixed, ...renamed, ...gateways].flat();

const textOf = ({ content }) => typeof content === "string" ? content : content.map((part) => part.text).join("\n");
/** What reaches the model: pi leaves out failed and empty replies. */
const wire = (messages) => convertToLlm(messages).filter((m) => m.role !== "assistant" || m.writer);
const transcript = (messages) => wire(messages).map((m) => `${m.role}: ${textOf(m)}`);
const namesIn = (note) => note.match(/\w+\/(Vendor\/)?[\w-]+/g).map((name) => name.replace(/Vendor\/|-\d{8}/g, ""));
const idOf = (reply) => keyOf(reply).replace(/-\d{8}/, "");
const stretches = (names) => names.filter((name, index) => name && name !== names[index - 1]);

/**
 * A reader who knows only the notes' wording. Between two places that hold notes, the authors that the notes name must
 * be the true ones, in their order. Past two changes, one note names them all and who wrote last.
 * Returns what it got wrong.
 */
function misreadings({ output, to, routed }) {
	const wrong = [];
	let current;
	let replies = [];
	for (const message of wire(output)) {
		if (message.writer) replies.push(message);
		const notes = (textOf(message).match(NOTE) ?? []).filter((note) => note.startsWith("[Model handoff"));
		// pi hands on the user's own messages as they are, and rebuilds the others.
		const isTyped = message.role === "user" && output.includes(message);
		const truth = stretches([current, ...replies.map((reply) => reply.writer)]);
		if (isTyped && !notes.length && truth.length > 1) wrong.push(`${truth} is untold at the next prompt`);
		if (!notes.length) continue;
		const told = notes.flatMap(namesIn);
		const isPick = (note) => note.includes("Current assistant");
		const past = isPick(notes.at(-1)) ? told.slice(0, -1) : told;
		const changes = notes.filter((note) => !isPick(note));
		const inBrief = (names) => `${[...new Set(names)].slice(0, 3)} and last ${names.at(-1)}`;
		const read = changes[0]?.includes("several") ? inBrief : String;
		// An id that another model answered for wrote nothing.
		const known = changes[0]?.includes("several") && past[0] !== current ? truth.slice(current ? 1 : 0) : truth;
		const heard = stretches(known === truth ? [current, ...past] : past);
		if (read(heard) !== read(known)) wrong.push(`told ${past}, but it was ${truth}`);
		if (changes.length > 2 || (read === inBrief && truth.length < 4)) wrong.push(`${changes} for ${truth}`);
		for (const note of changes.filter((note) => note.includes("passed from"))) {
			const [from] = namesIn(note);
			if (!output.some(({ writer }) => writer === from)) wrong.push(`${from} passed on, but wrote nothing`);
		}
		if (notes.at(-1).includes("user message") && !isTyped) wrong.push("no user message follows");
		current = told.at(-1);
		replies = [];
	}
	// What is left untold must be the doing of a router, or of a server behind one id.
	const unnoted = [...replies, ...routed ? [] : [author(to)]];
	const everyReply = output.filter((message) => message.writer);
	for (const [index, reply] of unnoted.entries()) {
		const previous = everyReply[everyReply.length - replies.length + index - 1];
		if (!previous || reply.routed) continue;
		const expected = [idOf(previous), index ? previous.writer : current ?? previous.writer];
		if (!expected.includes(idOf(reply))) wrong.push(`the pick of ${keyOf(reply)} is untold`);
	}
	return wrong;
}

/** The requests that do not extend the last one that their model answered, each with that one. */
function cacheBreaks(requests) {
	const answered = new Map();
	return requests.flatMap((request) => {
		const before = answered.get(`${request.to} ${request.epoch}`);
		if (request.answered) answered.set(`${request.to} ${request.epoch}`, request);
		return before && !extend(before, request) ? [[before, request]] : [];
	});
}

function extend(before, after) {
	const later = transcript(after.output);
	return transcript(before.output).every((line, index) => line === later[index]);
}

test("the generator reaches every kind of note, in every kind of message", () => {
	const carriers = all.flatMap(({ output }) => transcript(output)).filter((line) => line.includes("[Model"));
	for (const kind of [/^user.*was selected/s, /^user.*continues/s, /^toolResult.*continues/s, /passed/, /history/]) {
		expect(carriers.filter((line) => kind.test(line)).length).toBeGreaterThan(300);
	}
	for (const kind of ["were answered by", "several times"]) {
		expect(carriers.filter((line) => line.includes(kind)).length).toBeGreaterThan(300);
	}
});

test("same shape: a request differs from pi's own only by the notes' text", () => {
	const shapeOf = ({ role, content }) => `${role} ${Array.isArray(content) && content.length}`;
	const isIntact = ({ input, output }) =>
		String(input.map(shapeOf)) === String(output.map(shapeOf)) &&
		String(transcript(output).map(withoutNotes)) === String(transcript(input));
	expect(all.filter((request) => !isIntact(request)).length).toBe(0);
});

test("same shape: with one model, the request is the very list that came in", () => {
	const requests = [
		...[0, 40].flatMap((keepalives) => generate(["p/a"], ["p/a", ROUTER, RELAY], { fallbacks: 0, keepalives })),
		...["p/a", RELAY].flatMap((selection) => generate(["p/a"], [selection], { respells: true })),
	].flat();
	expect(requests.filter(({ input, output }) => input !== output).length).toBe(0);
});

test("true: a reader of the notes gives every reply to the model that wrote it", () => {
	expect(all.flatMap(misreadings).slice(0, 5)).toEqual([]);
});

test("true: a summary's note names the authors that it hides", () => {
	const summaries = all.flatMap(({ output, hidden }) =>
		output.filter((m) => m.summary?.includes("[Model history")).map(({ summary }) => {
			const truth = [...new Set(hidden.get(withoutNotes(summary)))];
			return [namesIn(summary.match(NOTE)[0]), truth.slice(0, truth.length > 4 ? 3 : 4)];
		})
	);
	expect(summaries.filter(([told, truth]) => String(told) !== String(truth)).slice(0, 5)).toEqual([]);
});

test("cached: each request to a model extends the last one that it answered", () => {
	expect([...unmixed, ...renamed, ...gateways].flatMap(cacheBreaks).length).toBe(0);
	expect(generate(MODELS, [...MODELS, ROUTER, RELAY], { summaries: 0 }).flatMap(cacheBreaks).length).toBe(0);
});

test("cached: so it does after a summary when routing and picking mix, but for routed requests", () => {
	expect(mixed.flatMap(cacheBreaks).filter(([, request]) => !request.routed).length).toBe(0);
});

test("cached: prompting a model again after its failure leaves the notes where they were", () => {
	const retries = all.slice(1).map((request, index) => [all[index], request]).filter(([failed, next]) =>
		!failed.answered && !failed.routed && !next.routed && failed.to === next.to && failed.epoch === next.epoch &&
		next.input[failed.input.length]?.role === "assistant"
	);
	expect(retries.length).toBeGreaterThan(300);
	expect(retries.filter((pair) => !extend(...pair)).length).toBe(0);
});

test("embedNotes copies only the messages that take a note, and adds none twice", () => {
	const isThrifty = ({ input, args, output }) =>
		output.every((m, index) => m === input[index] || JSON.stringify(m).includes("[Model")) &&
		!JSON.stringify(input).includes("[Model") &&
		String(transcript(embedNotes(output, ...args))) === String(transcript(output));
	expect(mixed.flat().filter((request) => !isThrifty(request)).length).toBe(0);
});

test("addNotes has the same text in the same order, and leaves pi's messages uncopied", () => {
	const lines = (messages) =>
		wire(messages).flatMap((m) => textOf(m).replace("</summary>", "").split("\n")).filter(Boolean);
	const agrees = ({ input, args, output }) => {
		const noted = addNotes(input, ...args);
		const rest = noted.filter((m) => m.customType !== "assistant-model-provenance");
		return rest.length === input.length && rest.every((m, index) => m === input[index]) &&
			String(lines(noted)) === String(lines(output));
	};
	expect(mixed.flat().filter((request) => !agrees(request)).length).toBe(0);
});
