// What readHistory finds in a session, and how much of it it reads.
import { expect, setSystemTime, spyOn, test } from "bun:test";
import { SessionManager } from "@earendil-works/pi-coding-agent";
import { readHistory } from "../../provenance.ts";
import { keyOf, reply, user } from "../support/messages.ts";
import { RUNTIME } from "../support/rules.ts";

/** A session with two branches by two models, in which the user has jumped between their ends with a summary each time. */
function sessionWithJumps(jumps) {
	const session = SessionManager.inMemory();
	const root = session.appendMessage(user("start"));
	const ends = ["lab/a", "lab/b"].map((model) => {
		session.branch(root);
		return session.appendMessage(reply(model));
	});
	for (let jump = 0; jump < jumps; jump++) {
		setSystemTime(1e12 + jump);
		ends[jump % 2] = session.branchWithSummary(ends[jump % 2], `summary ${jump}`);
	}
	setSystemTime();
	return session;
}

test("readHistory finds an encrypted_content of any type in a compactor's details", () => {
	for (const encrypted_content of ["HISTORY", { chunks: ["HISTORY"] }]) {
		const session = SessionManager.inMemory();
		session.appendCompaction("placeholder", session.appendMessage(user("a")), 1, [{ encrypted_content }], true);
		expect(readHistory(session, RUNTIME).isEncrypted).toBe(true);
	}
});

test("readHistory stops taking a provider's other models for routers once its supposed router replies as itself", () => {
	const session = SessionManager.inMemory();
	function isRouterAfter(answer) {
		session.appendModelChange("own", "a");
		session.appendMessage(reply(answer));
		session.appendModelChange("own", "b");
		return readHistory(session, RUNTIME).routers.has("own/b");
	}
	expect(isRouterAfter("lab/big")).toBe(true);
	expect(isRouterAfter("own/a")).toBe(false);
});

test("after forty /tree jumps, readHistory walks each summary's branches once, and finds both authors", () => {
	const session = sessionWithJumps(40);
	// A summary has two branches: the one that was left, and its own. Each has about half of the entries.
	const limit = 40 * session.getEntries().length;
	let reads = 0;
	const getEntry = session.getEntry.bind(session);
	session.getEntry = (id) => {
		if (++reads > limit) throw new Error(`read more than ${limit} entries`);
		return getEntry(id);
	};
	const summaries = [...readHistory(session, RUNTIME).summaries.values()];
	expect(summaries.map(({ authors }) => authors.map(keyOf))).toEqual(Array(20).fill(["lab/a", "lab/b"]));
});

test("after a router's reply, readHistory walks no abandoned branch again, and finds the same authors", () => {
	const session = sessionWithJumps(40);
	session.appendModelChange("own", "router");
	const earlier = readHistory(session, RUNTIME);
	session.appendMessage(reply("lab/a"));
	const getEntry = spyOn(session, "getEntry");
	const history = readHistory(session, RUNTIME, earlier);
	expect(history.routers.has("own/router")).toBe(true);
	expect(getEntry.mock.calls.length).toBeLessThan(5);
	expect(history.summaries).toEqual(earlier.summaries);
});
