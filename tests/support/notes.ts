// The fixed wording of the notes, and what a request means to a prompt cache.
import { tokensOf } from "./server.ts";

export const selected = (from, to) =>
	`[Model handoff: previous assistant reply was authored by ${from}. Current assistant model ${to} was selected before the following user message.]`;
export const continues = (from, to) =>
	`[Model handoff: previous assistant reply was authored by ${from}. Current assistant model ${to} continues from here.]`;
export const passed = (from, to) => `[Model handoff: during the previous turn, replies passed from ${from} to ${to}.]`;
export const covers = (authors) => `[Model history: the summary above covers replies authored by ${authors}.]`;

export const isNote = (text) => /^\[Model (handoff|history):/.test(text);
export const notesIn = (request) => request.parts.map((part) => part.text).filter(isNote);

/** A request in brief: notes and short prompts as they are, and everything else by its kind. */
export function outline(request) {
	return request.parts.filter(({ role }) => role !== "system").map(({ role, text }) => {
		if (role !== "user") return role;
		return text.includes("<summary>") ? "summary" : isNote(text) ? text : text.split(" lorem")[0];
	});
}

const partsOf = (request) => [{ role: "tools", text: request.tools }, ...request.parts];
const earlierTo = (requests, index) => requests.slice(0, index).filter(({ model }) => model === requests[index].model);

function sharedParts(a, b) {
	const [first, second] = [partsOf(a), partsOf(b)];
	const index = first.findIndex(({ role, text }, n) => role !== second[n]?.role || text !== second[n].text);
	return index < 0 ? first.length : index;
}

/** The tokens that miss a perfect cache, which holds every prefix ever sent to a model. */
export function uncachedIn(requests) {
	return requests.flatMap((request, index) =>
		partsOf(request).slice(Math.max(0, ...earlierTo(requests, index).map((other) => sharedParts(other, request))))
	).reduce((sum, { text }) => sum + tokensOf(text), 0);
}

/** The positions of the requests that do not extend the previous one to their model. */
export function cacheBreaks(requests) {
	return requests.flatMap((request, index) => {
		const previous = earlierTo(requests, index).at(-1);
		return previous && sharedParts(previous, request) < partsOf(previous).length ? index : [];
	});
}
