// The fixed wording of the notes, and helpers that read notes and cache misses from the requests.
import { sharedParts, tokensOf } from "./server.ts";
import { GPT } from "./world.ts";

// Each function is named after a word in its note.
export const selected = (from, to) =>
	`[Model handoff: previous assistant reply was authored by ${from}. Current assistant model ${to} was selected before the following user message.]`;
export const continues = (from, to) =>
	`[Model handoff: previous assistant reply was authored by ${from}. Current assistant model ${to} continues from here.]`;
export const passed = (from, to) => `[Model handoff: during the previous turn, replies passed from ${from} to ${to}.]`;
export const answered = (asked, by) =>
	`[Model handoff: during the previous turn, requests for ${asked} were answered by ${by}.]`;
export const several = (authors, last) =>
	`[Model handoff: during the previous turn, replies passed several times between ${authors}. The last was authored by ${last}.]`;
/** One of the three notes above, for a handoff that is older than the previous turn. */
export const earlier = (note) =>
	note.replace("during the previous turn", note.includes("several times") ? "in earlier turns" : "in an earlier turn");
export const covers = (authors) => `[Model history: the summary above covers replies authored by ${authors}.]`;

export const NOTE = /\[Model (?:handoff|history):.*?\.\]/g;
export const notesIn = (request) => request.parts.flatMap(({ text }) => text.match(NOTE) ?? []);

/** A text without its notes and the line breaks that set them off. */
export const withoutNotes = (text) =>
	text.replace(new RegExp(`(\\n*${NOTE.source})+(?=\\n?</summary>|$)|${NOTE.source}\\n*`, "g"), "");

export const partsWithoutNotes = (request) =>
	request.parts.map(({ role, text }) => ({ role, text: withoutNotes(text) })).filter(({ text }) => text);

/**
 * A request as a short list, in reading order. Notes appear whole, a prompt without its filler, and anything else as
 * its kind. For example: ["summary", "one", "call", "result", "assistant", "[Model handoff: …]", "two"].
 */
export function outline(request) {
	return request.parts.filter(({ role }) => role !== "system").flatMap(({ role, text }) => {
		const notes = text.match(NOTE) ?? [];
		if (role !== "user") return [role, ...notes];
		if (text.includes("<summary>")) return ["summary", ...notes];
		return [...notes, withoutNotes(text).split(" lorem")[0]].filter(Boolean);
	});
}

const earlierTo = (requests, index) => requests.slice(0, index).filter(({ model }) => model === requests[index].model);

/** The tokens that miss a perfect cache, which holds every prefix ever sent to a model. */
export function uncachedIn(requests) {
	const sizeOf = (parts) => parts.reduce((sum, { text }) => sum + tokensOf(text), 0);
	return requests.reduce((sum, request, index) => {
		const hits = earlierTo(requests, index).map((other) => sizeOf(sharedParts(other, request)));
		return sum + request.tokens - Math.max(0, ...hits);
	}, 0);
}

/** The positions of the requests that do not extend the previous one to their model. */
export function cacheBreaks(requests) {
	return requests.flatMap((request, index) => {
		const previous = earlierTo(requests, index).at(-1);
		return previous && sharedParts(previous, request).length < sharedParts(previous, previous).length ? index : [];
	});
}

/** Starts pi, prompts one model and then another, and returns the notes in the last request. */
export async function promptAcrossSwitch(world, options) {
	const pi = await world.start(options);
	await pi.prompt("one");
	await pi.select(GPT);
	await pi.prompt("two");
	return { pi, notes: notesIn(world.lastRequest) };
}
