// Generated conversations, checked for three things: notes keep a request's shape, are true, and keep the cache.
import { expect, test } from "bun:test";
import { embedNotes } from "../../provenance.ts";
import { generateRequests, OTHER_PROFILE, RELAY, RELAYS_OWN, ROUTER } from "../support/conversations.ts";
import { findNoteErrors, isCommand, namesIn, sentMessages, textOf } from "../support/note-checker.ts";
import { NOTE, withoutNotes } from "../support/notes.ts";

const MODELS = ["p/a", "p/b", "q/c"];
const generate = (...args) => Array.from({ length: 150 }, (_, seed) => generateRequests(seed + 1, ...args));
// The user either selects models directly, or stays on one router.
const unmixed = [MODELS, [ROUTER], [RELAY]].flatMap((selectable) =>
	[false, true].flatMap((frozenClock) => generate(MODELS, selectable, { frozenClock }))
);
// The user does both. A routed reply is identified by its timestamp, so here no two replies share one.
const mixed = [ROUTER, RELAY].flatMap((router) => generate(MODELS, [...MODELS, router]));
// The server gives keep-alive or dated names. A keep-alive would hide a fallback, so these have no fallbacks.
const renamed = [{ keepalives: 40, fallbacks: 0 }, { storesDatedNames: true }].flatMap((names) =>
	generate(MODELS, MODELS, names)
);
const gateways = generate(MODELS, MODELS, { fallbacks: 70, failures: 5 });
const profiles = generate(MODELS, [MODELS[0], RELAY, OTHER_PROFILE]);
const all = [...unmixed, ...mixed, ...profiles, ...renamed, ...gateways].flat();

const transcript = (messages) => sentMessages(messages).map((m) => `${m.role}: ${textOf(m)}`);

/** The requests that do not extend the last one that their model answered, each with that one. */
function cacheBreaks(requests) {
	const answered = new Map();
	return requests.flatMap((request) => {
		const before = answered.get(`${request.to} ${request.epoch}`);
		if (request.answered) answered.set(`${request.to} ${request.epoch}`, request);
		return before && !extendsRequest(before, request) ? [[before, request]] : [];
	});
}

function extendsRequest(before, after) {
	const later = transcript(after.output);
	return transcript(before.output).every((line, index) => line === later[index]);
}

test("the generator reaches every kind of note, in every kind of message", () => {
	const carriers = all.flatMap(({ output }) => transcript(output)).filter((line) => line.includes("[Model"));
	for (const kind of [/^user.*was selected/s, /^user.*continues/s, /passed/, /history/]) {
		expect(carriers.filter((line) => kind.test(line)).length).toBeGreaterThan(300);
	}
	expect(carriers.filter((line) => /continues.*<\/summary>/s.test(line)).length).toBeGreaterThan(100);
	for (const kind of ["were answered by", "several times"]) {
		expect(carriers.filter((line) => line.includes(kind)).length).toBeGreaterThan(300);
	}
	for (const kind of ["earlier turn, replies", "earlier turn, requests", "earlier turns"]) {
		expect(carriers.filter((line) => line.includes(kind)).length, kind).toBeGreaterThan(100);
	}
});

test("a request differs from pi's own only by the notes' text", () => {
	const shapeOf = ({ role, content }) => `${role} ${Array.isArray(content) && content.length}`;
	const isIntact = ({ input, output }) =>
		String(input.map(shapeOf)) === String(output.map(shapeOf)) &&
		String(transcript(output).map(withoutNotes)) === String(transcript(input));
	expect(all.filter((request) => !isIntact(request)).length).toBe(0);
});

test.each([
	["tool result", ({ role }) => role === "toolResult"],
	["command", (message) => message.role === "user" && isCommand(message)],
])("every %s is pi's own", (_, isOfKind) => {
	const pairs = all.flatMap(({ input, output }) => input.flatMap((m, n) => isOfKind(m) ? [[m, output[n]]] : []));
	expect(pairs.length).toBeGreaterThan(10_000);
	expect(pairs.filter(([own, sent]) => own !== sent).length).toBe(0);
});

test("every request-only message is as its extension wrote it", () => {
	const requests = all.filter(({ requestOnly }) => requestOnly);
	expect(requests.length).toBeGreaterThan(10_000);
	expect(requests.filter(({ output }) => transcript(output).at(-1).includes("goal")).length).toBe(0);
});

test("with one model, embedNotes returns the very list that it was given", () => {
	const requests = [
		...[0, 40].flatMap((keepalives) => generate(["p/a"], ["p/a", ROUTER, RELAY], { fallbacks: 0, keepalives })),
		...["p/a", RELAY].flatMap((selection) => generate(["p/a"], [selection], { storesDatedNames: true })),
	].flat();
	expect(requests.filter(({ input, output }) => input !== output).length).toBe(0);
});

test("the notes attribute every reply to the model that wrote it", () => {
	expect(all.flatMap(findNoteErrors).slice(0, 5)).toEqual([]);
});

test("a summary's note names the authors that it hides", () => {
	const summaries = all.flatMap(({ output, hidden }) =>
		output.filter((m) => m.summary?.includes("[Model history")).map(({ summary }) => {
			const truth = [...new Set(hidden.get(withoutNotes(summary)))];
			return [namesIn(summary.match(NOTE)[0]), truth.slice(0, truth.length > 4 ? 3 : 4)];
		})
	);
	expect(summaries.filter(([named, truth]) => String(named) !== String(truth)).slice(0, 5)).toEqual([]);
});

test("each request to a model extends the last one that it answered", () => {
	expect([...unmixed, ...renamed, ...gateways].flatMap(cacheBreaks).length).toBe(0);
	expect(generate(MODELS, [...MODELS, ROUTER, RELAY], { summaries: 0 }).flatMap(cacheBreaks).length).toBe(0);
});

test("each request extends the last one where a provider has two routers and a model that is none", () => {
	const selectable = [MODELS[0], RELAY, OTHER_PROFILE, RELAYS_OWN];
	expect(generate(MODELS, selectable, { summaries: 0 }).flatMap(cacheBreaks).length).toBe(0);
	expect(generate(MODELS, selectable).flatMap(cacheBreaks).filter(([, request]) => !request.routed).length).toBe(0);
});

test("when routers, switches and summaries mix, each request that is not routed extends the last one", () => {
	expect(mixed.flatMap(cacheBreaks).filter(([, request]) => !request.routed).length).toBe(0);
});

test("prompting a model again after its failure leaves the notes where they were", () => {
	// `all` leaves out the requests to a relay that is not known yet, so a reply can lie between two neighbours.
	const hasReplyBetween = (failed, next) => next.input.slice(failed.input.length).some(({ writer }) => writer);
	const retries = all.slice(1).map((request, index) => [all[index], request]).filter(([failed, next]) =>
		!failed.answered && !failed.routed && !next.routed && failed.to === next.to && failed.epoch === next.epoch &&
		next.input[failed.input.length]?.role === "assistant" && !hasReplyBetween(failed, next)
	);
	expect(retries.length).toBeGreaterThan(300);
	expect(retries.filter((pair) => !extendsRequest(...pair)).length).toBe(0);
});

test("embedNotes copies only the messages that take a note, and adds none twice", () => {
	const hasNote = (value) => JSON.stringify(value).includes("[Model");
	const copiesNeedlessly = ({ input, output }) => output.some((m, index) => m !== input[index] && !hasNote(m));
	const changesInput = ({ input }) => hasNote(input);
	const addsTwice = ({ args, output }) =>
		String(transcript(embedNotes(output, ...args))) !== String(transcript(output));
	for (const fault of [copiesNeedlessly, changesInput, addsTwice]) {
		expect(mixed.flat().filter(fault).length, fault.name).toBe(0);
	}
});
