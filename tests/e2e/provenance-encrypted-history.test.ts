// Beside a compactor that keeps the history encrypted, and restores it only in a request without notes.
import { expect } from "bun:test";
import { ROUTER, switchTo, takeSteps, TEST_COMMANDS, withExtensions } from "../support/e2e.ts";
import { covers, notesIn, selected } from "../support/notes.ts";
import { filler } from "../support/server.ts";
import { CLAUDE, dependency, fixture, GPT, PROVENANCE } from "../support/world.ts";

const { onBoth, onCurrent, since } = withExtensions(PROVENANCE, fixture("encrypting-compactor.ts"), TEST_COMMANDS);
const MINI = "resp/gpt-mini";

/** Starts pi, has two Responses models reply, and compacts. The compaction keeps the last prompt and its reply. */
async function startCompacted(world, options, ...firstSteps) {
	world.providers.resp.models.push({ id: "gpt-mini", contextWindow: 1e6 });
	const pi = await world.start({ model: MINI, ...options });
	await takeSteps(pi, ...firstSteps, "one", switchTo(GPT), "two", filler(25_000, "three"));
	await pi.send("compact");
	return pi;
}

function expectHistoryWithoutNotes(request) {
	expect(notesIn(request)).toEqual([]);
	expect(request.raw).toContain('"encrypted_content":"HISTORY"');
}

onBoth("a Responses model gets the encrypted history and no note, also after a switch and a resume", async (world) => {
	const pi = await startCompacted(world);
	world.server.script.push(world.readStep(100));
	await takeSteps(pi, "four", switchTo(MINI), "five");
	await (await world.resume(pi)).prompt("six");
	expect(world.turns.slice(3)).toHaveLength(4);
	world.turns.slice(3).forEach(expectHistoryWithoutNotes);
});

onBoth("a model on another API cannot use that history, and keeps its notes", async (world) => {
	const pi = await startCompacted(world);
	await takeSteps(pi, switchTo(CLAUDE), "four");
	expect(notesIn(world.lastRequest)).toEqual([covers(`${MINI} and ${GPT}`), selected(GPT, CLAUDE)]);
	expect(await pi.command("/provenance")).not.toContain("withheld");
	await takeSteps(pi, switchTo(GPT), "five");
	expectHistoryWithoutNotes(world.lastRequest);
});

onBoth("the notes return after a readable summary, and on a branch from before the compaction", async (world) => {
	const pi = await startCompacted(world);
	await pi.prompt("/compact-with pi", "four", filler(25_000, "five"));
	await pi.send("compact");
	await pi.prompt("six");
	expect(notesIn(world.lastRequest)).toEqual([covers(`${MINI} and ${GPT}`)]);
	await pi.prompt("/do-tree 4", "seven");
	expectHistoryWithoutNotes(world.lastRequest);
	await pi.prompt("/do-tree 2", "eight");
	expect(notesIn(world.lastRequest)).toEqual([selected(MINI, GPT)]);
});

onCurrent("a compactor's summary keeps its note if the details only mention encrypted_content", async (world) => {
	const details = { readFiles: ["encrypted_content"], item: { encrypted_content: null } };
	const pi = await startCompacted(world, {}, `/compact-with ${JSON.stringify(details)}`);
	await pi.prompt("four");
	expect(notesIn(world.lastRequest)).toEqual([covers(`${MINI} and ${GPT}`)]);
});

since("0.99.0")("a virtual model may choose a Responses model, so its requests have no note", async (world) => {
	const pi = await startCompacted(world, { also: [ROUTER] });
	await takeSteps(pi, `/route ${MINI}`, switchTo("router/auto"), "four", "five");
	world.turns.slice(-2).forEach(expectHistoryWithoutNotes);
});

onBoth("a routing provider's requests have no note either, even before it has first replied", async (world) => {
	const pi = await startCompacted(world, { also: [fixture("relay.ts")] });
	await takeSteps(pi, `/relay ${MINI}`, switchTo("relay/auto"), "four", "five");
	world.turns.slice(-2).forEach(expectHistoryWithoutNotes);
});

onCurrent("pi-assistant-provenance's note is withheld too", async (world) => {
	const published = dependency("pi-assistant-provenance/extensions/assistant-provenance/index.ts");
	const pi = await startCompacted(world, { extensions: [published, ...world.extensions] });
	await takeSteps(pi, switchTo(MINI), "four");
	expectHistoryWithoutNotes(world.lastRequest);
});

onBoth("/provenance says that the notes are withheld, and why", async (world) => {
	const pi = await startCompacted(world);
	await pi.select(MINI);
	expect((await pi.command("/provenance")).split("\n").slice(0, -2)).toEqual([
		"provenance: who wrote this branch",
		"  reply 1      resp/gpt-mini",
		"  replies 2-3  resp/gpt-big   note withheld",
		"  next         resp/gpt-mini  note withheld",
		"  the compaction summary covers resp/gpt-mini and resp/gpt-big",
		"  notes are withheld: the last compaction holds encrypted history, and a note",
		"    would keep that history from reaching a Responses model",
	]);
});
