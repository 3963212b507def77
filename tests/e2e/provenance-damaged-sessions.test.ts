// A session file whose entries refer to each other in a circle. Bare pi runs it if the current branch is whole.
import { expect } from "bun:test";
import { readFileSync, writeFileSync } from "node:fs";
import { switchTo, takeSteps, TEST_COMMANDS, withExtensions } from "../support/e2e.ts";
import { covers, notesIn, selected } from "../support/notes.ts";
import { CHAT, CLAUDE, CONTEXT_CAP, GEMINI, GPT, PROVENANCE } from "../support/world.ts";

const { onBoth } = withExtensions(PROVENANCE, CONTEXT_CAP, TEST_COMMANDS);

/**
 * Each damage changes this session, and is listed with the authors that the summary's note can still name:
 *
 *   one, Claude's reply ─┬─ two, `left` (GPT's reply), three, `end` (Gemini's reply)
 *                        └─ `summary`, four, `later` (Claude's reply), five, Kimi's reply
 */
const DAMAGES = {
	"an abandoned entry is its own parent": [({ end }) => end.parentId = end.id, GEMINI],
	"an abandoned entry is its own ancestor": [({ left, end }) => left.parentId = end.id, `${GPT} and ${GEMINI}`],
	"a summary's fromId is that summary": [({ summary }) => summary.fromId = summary.id],
	"a summary's fromId is a later reply": [({ summary, later }) => summary.fromId = later.id],
	"the abandoned branch starts from its summary": [
		({ left, summary }) => left.parentId = summary.id,
		`${GPT} and ${GEMINI}`,
	],
};

for (const [name, [damage, authors]] of Object.entries(DAMAGES)) {
	onBoth(`if ${name}, the session runs with the notes that can still be worked out`, async (world) => {
		const first = await world.start();
		await takeSteps(first, "one", switchTo(GPT), "two", switchTo(GEMINI), "three", "/do-tree 1 summarize");
		await takeSteps(first, switchTo(CLAUDE), "four", switchTo(CHAT), "five");
		const file = await first.sessionFile();
		const entries = Bun.JSONL.parse(readFileSync(file, "utf8"));
		const [, left, end, later] = entries.filter(({ message }) => message?.role === "assistant");
		damage({ left, end, later, summary: entries.find(({ type }) => type === "branch_summary") });
		writeFileSync(file, entries.map((entry) => `${JSON.stringify(entry)}\n`).join(""));

		// With little memory, an endless walk ends soon.
		const pi = await world.resume(first, { env: { NODE_OPTIONS: "--max-old-space-size=256" } });
		await pi.prompt("six");
		expect(world.lastRequest.parts.at(-1).text).toBe("six");
		expect(notesIn(world.lastRequest)).toEqual([...authors ? [covers(authors)] : [], selected(CLAUDE, CHAT)]);
		expect(await pi.command("/provenance")).toContain("who wrote this branch");
	});
}
