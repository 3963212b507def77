// What /provenance says of each handoff, beside the request that the next prompt makes.
import { expect, test } from "bun:test";
import { SessionManager } from "@earendil-works/pi-coding-agent";
import { describeBranch, readHistory } from "../../provenance.ts";
import { generateRequests, RELAY, ROUTER } from "../support/conversations.ts";
import { author, call, reply, result, user } from "../support/messages.ts";
import { handoffNotesIn, isSwitchNote, namesIn, sentMessages } from "../support/note-checker.ts";
import { parseProvenance, RUNTIME } from "../support/rules.ts";

const MODELS = ["p/a", "p/b", "q/c"];
const PROMISE = /gets a note|will be sent/;

/** The rows of a status. `reply` is the first in a row's range, or "next". */
function rowsOf({ status }) {
	const [, , { branch }] = status;
	const replies = branch.flatMap(({ message }) => message?.writer ? message : []);
	const rows = describeBranch(...status, false).matchAll(/^ {2}(?:next|repl\w+ (\d+)\S*) +\S+ *(.*)$/gm);
	return [...rows].map(([, number, words]) => ({ reply: number ? replies[number - 1] : "next", words }));
}

/** The replies in a request whose handoff has a note, and "next" if a note names the model that it goes to. */
function notedReplies({ output }) {
	const noted = new Set();
	let [previous, rerouted, followsSwitchNote] = [undefined, [], false];
	for (const message of sentMessages(output)) {
		const notes = handoffNotesIn(message);
		const names = notes.filter((note) => !isSwitchNote(note)).flatMap(namesIn);
		const hasUnnamed = notes.join().includes("other models");
		for (const reply of rerouted) if (hasUnnamed || names.includes(reply.writer)) noted.add(reply);
		if (notes.length) [rerouted, followsSwitchNote] = [[], notes.some(isSwitchNote)];
		if (!message.writer) continue;
		if (followsSwitchNote) noted.add(message);
		else if (previous && previous.writer !== message.writer) rerouted.push(message);
		[previous, followsSwitchNote] = [message, false];
	}
	return followsSwitchNote ? noted.add("next") : noted;
}

test("on generated conversations with summaries, a row promises a note exactly if the next request has it", () => {
	const requests = [MODELS, [...MODELS, ROUTER, RELAY]].flatMap((selectable) =>
		Array.from({ length: 150 }, (_, seed) => generateRequests(seed + 1, MODELS, selectable, { summaries: 40 }))
	).flat().filter(({ status }) => status);
	const rows = requests.flatMap((request) => {
		const noted = notedReplies(request);
		return rowsOf(request).map(({ reply, words }) => ({ words, isNoted: noted.has(reply) }));
	});
	expect(rows.filter(({ words, isNoted }) => PROMISE.test(words) !== isNoted).slice(0, 5)).toEqual([]);
	for (
		const words of [
			"gets a note",
			"note will be sent",
			"note will be sent with the next prompt",
			"no note: the handoff was compacted",
		]
	) {
		expect(rows.filter((row) => row.words === words).length, words).toBeGreaterThan(200);
	}
});

/** The rows of /provenance under the model `selected`, for the session that `write` makes. */
function rowsFor(selected, write, silentModelGroups = []) {
	const session = SessionManager.inMemory();
	write(session, (...messages) => messages.map((message) => session.appendMessage(message)));
	const config = parseProvenance(JSON.stringify({ silentModelGroups }));
	const lines = describeBranch(author(selected), config, readHistory(session, RUNTIME), false).split("\n");
	return lines.filter((line) => /^ {2}(repl|next)/.test(line)).map((line) => line.trim().replace(/ +/g, " "));
}

test("describeBranch promises no note for a switch if the compaction has kept no reply", () => {
	const rows = rowsFor("p/b", (session, append) => {
		session.appendCompaction("summary", append(reply("p/a"), user("a"))[1], 0);
	});
	expect(rows).toEqual(["reply 1 p/a", "next p/b no note: the handoff was compacted"]);
});

test("describeBranch finds a note that a /tree summary carries", () => {
	const rows = rowsFor("p/b", (session, append) => {
		session.branchWithSummary(append(call("p/a"), result(), reply("p/a"))[1], "summary");
		append(user("/force-model b"), reply("p/b"));
	});
	expect(rows).toEqual(["reply 1 p/a", "reply 2 p/b gets a note"]);
});

test("describeBranch shows a switch's note even if the note for that reply's fallback is silenced", () => {
	const write = (_, append) => append(reply("p/a"), user("a"), reply("p/auto", { responseModel: "x" }));
	expect(rowsFor("p/auto", write, [["auto", "x"]])).toEqual(["reply 1 p/a", "reply 2 p/x gets a note"]);
});
