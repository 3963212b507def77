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

/**
 * For each request, the tokens that miss a perfect prefix cache of that model's previous request, and the least that
 * could: those that the previous request did not hold at all.
 */
export function cacheMisses(requests) {
	const previous = new Map();
	return requests.map((request) => {
		const parts = [{ role: "tools", text: request.tools }, ...request.parts];
		const before = previous.get(request.model) ?? [];
		previous.set(request.model, parts);
		const equal = (a, b) => a?.role === b?.role && a?.text === b?.text;
		const sum = (list) => list.reduce((total, { text }) => total + tokensOf(text), 0);
		const shared = before.findIndex((part, index) => !equal(part, parts[index]));
		const unmatched = [...before];
		const fresh = parts.filter((part) => {
			const index = unmatched.findIndex((old) => equal(old, part));
			return index < 0 || !unmatched.splice(index, 1);
		});
		return { extends: shared < 0, uncached: sum(parts.slice(shared < 0 ? before.length : shared)), least: sum(fresh) };
	});
}

/** The positions of the requests that do not extend the previous one to their model. */
export const cacheBreaks = (requests) => cacheMisses(requests).flatMap((miss, index) => miss.extends ? [] : index);
