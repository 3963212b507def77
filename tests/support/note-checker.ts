// Checks that the handoff notes in a generated request are true. It knows only the notes' wording and the true author
// of each reply, and shares no code with provenance.ts.
//
// For example, suppose that a, a, b and b wrote the replies since a note that named a. The true sequence of authors is
// then "a, b", and the notes at the next prompt must name just that sequence, as "replies passed from a to b" does.
import { convertToLlm } from "@earendil-works/pi-coding-agent";
import { COMMANDS } from "./conversations.ts";
import { author, keyOf } from "./messages.ts";
import { NOTE } from "./notes.ts";

export const textOf = ({ content }) =>
	typeof content === "string" ? content : content.map((part) => part.text).join("\n");

/** The messages that reach the model. pi leaves out failed and empty replies. */
export const sentMessages = (messages) => convertToLlm(messages).filter((m) => m.role !== "assistant" || m.writer);

/** The models that a note names, in order, without the vendor prefix or date that a server may have added. */
export const namesIn = (note) =>
	note.match(/\w+\/(Vendor\/)?[\w-]+/g).map((name) => name.replace(/Vendor\/|-\d{8}/g, ""));

export const handoffNotesIn = (message) =>
	(textOf(message).match(NOTE) ?? []).filter((note) => note.startsWith("[Model handoff"));

const requestedId = (reply) => keyOf(reply).replace(/-\d{8}/, "");
const withoutRepeats = (names) => names.filter((name, index) => name && name !== names[index - 1]);
export const isSwitchNote = (note) => note.includes("Current assistant");
export const isCommand = (message) => COMMANDS.some((word) => textOf(message).startsWith(word));
const isMergedNote = (note) => note.includes("several times");

/** The extensions' messages that start a turn: each is the first after a reply, and no user's message joins it. */
function turnStarters(output) {
	// One letter for each message: a for assistant, c for custom, s for summary, t for tool result and u for user.
	const roles = output.map(({ role }) => role.endsWith("Summary") ? "s" : role[0]).join("");
	return [...roles.matchAll(/(?<=as*)c(?![^a]*u)/g)].map(({ index }) => output[index]);
}

/** The texts of the messages that must carry the notes that are due. A summary needs to carry only a switch's note. */
function promptTexts(output) {
	const prompts = output.filter((message) => message.role === "user" && !isCommand(message));
	return new Set([...prompts, ...turnStarters(output)].map(textOf));
}

/**
 * Reads a request from the top, and returns a checkpoint for each message that has notes, or is among `promptTexts`:
 *
 *   notes, isUserPrompt   The handoff notes in that message, and whether the user typed it
 *   lastNamed             The model that the previous note named last, if there was a note
 *   trueAuthors           That model, and then the true authors of the replies since that note, without repeats
 *   turnsAgo              For each change in `trueAuthors`, how many turns ago it was. 1 is the previous turn
 *
 * It also returns the last model that any note named, and the replies after that note.
 */
function readCheckpoints(output) {
	const checkpoints = [];
	const prompts = promptTexts(output);
	let lastNamed;
	let replies = [];
	// A turn begins with a reply that follows a user message, as the model sees the request.
	let [turn, isPrompted] = [0, false];
	const turnOf = new Map();
	for (const message of sentMessages(output)) {
		if (message.writer && isPrompted) [turn, isPrompted] = [turn + 1, false];
		if (message.writer) replies.push(message), turnOf.set(message, turn);
		if (message.role === "user") isPrompted = true;
		const notes = handoffNotesIn(message);
		// convertToLlm keeps the user's own message objects, and makes new ones for summaries and extensions' messages.
		const isUserPrompt = message.role === "user" && output.includes(message) && !isCommand(message);
		if (!prompts.has(textOf(message)) && !notes.length) continue;
		const trueAuthors = withoutRepeats([lastNamed, ...replies.map((reply) => reply.writer)]);
		const takeovers = replies.filter(({ writer }, n) => writer !== (replies[n - 1]?.writer ?? lastNamed ?? writer));
		const turnsAgo = takeovers.map((reply) => turn - turnOf.get(reply) + 1);
		checkpoints.push({ notes, isUserPrompt, lastNamed, trueAuthors, turnsAgo });
		if (!notes.length) continue;
		lastNamed = namesIn(notes.at(-1)).at(-1);
		replies = [];
	}
	return { checkpoints, lastNamed, unnotedReplies: replies };
}

/** The authors that notes name for past replies. The model that a switch leads to has not written yet. */
function namedAuthors(notes) {
	const names = notes.flatMap(namesIn);
	return isSwitchNote(notes.at(-1)) ? names.slice(0, -1) : names;
}

/** A prompt may go without notes only if the author has not changed since the last note. */
function* checkPromptWithoutNotes({ trueAuthors }) {
	if (trueAuthors.length > 1) yield `the authors were ${trueAuthors}, but the next prompt has no note`;
}

/** Separate notes name exactly the true sequence of authors. */
function* checkSeparateNotes({ notes, lastNamed, trueAuthors }) {
	const named = withoutRepeats([lastNamed, ...namedAuthors(notes)]);
	if (String(named) !== String(trueAuthors)) yield `the notes name ${named}, but the authors were ${trueAuthors}`;
}

/** A merged note stands for at least three reroutes. It names the first three distinct authors, and the last author. */
function* checkMergedNote({ notes, lastNamed, trueAuthors }) {
	const brief = (names) => `${[...new Set(names)].slice(0, 3)} and last ${names.at(-1)}`;
	const named = namedAuthors(notes);
	// The previous note may have named a model that was only requested, and wrote nothing. A merged note leaves it out.
	const writers = lastNamed && named[0] !== lastNamed ? trueAuthors.slice(1) : trueAuthors;
	if (brief(named) !== brief(writers)) yield `the merged note names ${named}, but the authors were ${trueAuthors}`;
	if (trueAuthors.length < 4) yield `a merged note stands for only ${trueAuthors}`;
}

/** What each note's own wording claims must hold. */
function* checkWording({ notes, isUserPrompt }, output) {
	const reroutes = notes.filter((note) => !isSwitchNote(note));
	if (reroutes.length > 2) yield `more than two reroutes were not merged: ${reroutes}`;
	for (const note of reroutes.filter((note) => note.includes("passed from"))) {
		const [from] = namesIn(note);
		if (!output.some(({ writer }) => writer === from)) yield `replies passed from ${from}, which wrote nothing`;
	}
	if (notes.at(-1).includes("user message") && !isUserPrompt) yield "no user message follows a note that says so";
}

/** A note says "during the previous turn" exactly if its reroute was then. A merged note goes by its first reroute. */
function* checkTime({ notes, turnsAgo }) {
	for (const [index, note] of notes.filter((note) => !isSwitchNote(note)).entries()) {
		const words = turnsAgo[index] === 1 ? /during the previous turn/ : /in (an )?earlier turn/;
		if (!words.test(note)) yield `the reroute was ${turnsAgo[index]} turns ago, but its note is ${note}`;
	}
}

/** Whether a prompt that is no command, or a summary, comes after the reply `previous` and before the next reply. */
function hasPlaceForNote(output, previous) {
	const later = sentMessages(output.slice(output.indexOf(previous) + 1));
	const end = later.findIndex((message) => message.writer);
	const prompts = promptTexts(output);
	return later.slice(0, end < 0 ? Infinity : end).map(textOf).some((text) =>
		prompts.has(text) || /<summary>/.test(text)
	);
}

/** A switch gets its note at once. It may wait only if its request has no place for it. */
function* checkNoSwitchIsMissing({ output, to, routed }, lastNamed, unnotedReplies) {
	const allReplies = output.filter((message) => message.writer);
	let previous = allReplies[allReplies.length - unnotedReplies.length - 1];
	let knownAuthor = lastNamed ?? previous?.writer;
	// This request counts as one more reply, by the model that it goes to.
	for (const reply of [...unnotedReplies, { ...author(to), routed }]) {
		const isSwitch = previous && !reply.routed && ![requestedId(previous), knownAuthor].includes(requestedId(reply));
		if (isSwitch && hasPlaceForNote(output, previous)) yield `the switch to ${keyOf(reply)} has no note`;
		previous = reply;
		knownAuthor = reply.writer;
	}
}

/** Describes each way in which the handoff notes of `request` are false or missing. */
export function findNoteErrors(request) {
	const { checkpoints, lastNamed, unnotedReplies } = readCheckpoints(request.output);
	const errors = checkpoints.flatMap((checkpoint) => {
		if (!checkpoint.notes.length) return [...checkPromptWithoutNotes(checkpoint)];
		const checkAuthors = isMergedNote(checkpoint.notes[0]) ? checkMergedNote : checkSeparateNotes;
		return [...checkAuthors(checkpoint), ...checkWording(checkpoint, request.output), ...checkTime(checkpoint)];
	});
	return [...errors, ...checkNoSwitchIsMissing(request, lastNamed, unnotedReplies)];
}
