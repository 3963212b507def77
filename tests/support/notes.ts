// The fixed wording of the notes, and what a request means to a prompt cache.
import { sharedParts, tokensOf } from "./server.ts";

export const selected = (from, to) =>
	`[Model handoff: previous assistant reply was authored by ${from}. Current assistant model ${to} was selected before the following user message.]`;
export const continues = (from, to) =>
	`[Model handoff: previous assistant reply was authored by ${from}. Current assistant model ${to} continues from here.]`;
export const passed = (from, to) => `[Model handoff: during the previous turn, replies passed from ${from} to ${to}.]`;
export const answered = (asked, by) =>
	`[Model handoff: during the previous turn, requests for ${asked} were answered by ${by}.]`;
export const several = (authors, last) =>
	`[Model handoff: during the previous turn, replies passed several times between ${authors}. The last was authored by ${last}.]`;
export const covers = (authors) => `[Model history: the summary above covers replies authored by ${authors}.]`;

export const NOTE = /\[Model (?:handoff|history):.*?\.\]/g;
export const notesIn = (request) => request.parts.flatMap(({ text }) => text.match(NOTE) ?? []);

/** A text without its notes and the line breaks that set them off. */
export const withoutNotes = (text) =>
	text.replace(new RegExp(`(\\n*${NOTE.source})+(?=\\n?</summary>|$)|${NOTE.source}\\n*`, "g"), "");

export const partsWithoutNotes = (request) =>
	request.parts.map(({ role, text }) => ({ role, text: withoutNotes(text) })).filter(({ text }) => text);

/** A request in brief, in the order in which it is read: notes and short prompts as they are, the rest by its kind. */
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
