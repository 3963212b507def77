// Real pi with both extensions, against the model server on loopback: a switch, a compaction, and what a cap saves.
import { enableBilling, WORK } from "./support/bills.ts";
import { notesIn } from "./support/notes.ts";
import { filler } from "./support/server.ts";
import { CLAUDE, CONTEXT_CAP, CURRENT, GPT, PROVENANCE, World } from "./support/world.ts";

const CAP = 100_000;
const WIDTH = 40;

await using world = new World(CURRENT, [PROVENANCE, CONTEXT_CAP]);
enableBilling(world);
const pi = await world.start({ model: GPT, args: ["--context-cap", String(CAP)] });
await pi.prompt(filler(48_900, "Draft a plan from these notes."));
await pi.select(CLAUDE);
world.server.script.push(...Array(3).fill(world.readStep(12_000)));
await pi.prompt("Check the plan against the code.");

console.log(`${CURRENT.name}, native window 1,000k, cap ${await pi.footerWindow() / 1000}k. One bar for each request:`);
const summaries = world.server.requests.filter(({ isSummary }) => isSummary);
let known = [];
for (const request of world.server.requests) {
	const bar = "█".repeat(Math.round(request.tokens / CAP * WIDTH)).padEnd(WIDTH, "·");
	const newest = request.parts.at(-1).role === "result" ? "tool result" : "prompt";
	const cause = request.isSummary ? `summary request ${summaries.indexOf(request) + 1} of ${summaries.length}` : newest;
	console.log(`${request.model.padEnd(10)} ${bar}| ${String(Math.round(request.tokens / 1000)).padStart(2)}k ${cause}`);
	if (request.isSummary) continue;
	for (const note of notesIn(request).filter((note) => !known.includes(note))) {
		console.log(note.replace(/(.{1,77})(?: |$)/g, "  $1\n").trimEnd());
	}
	known = notesIn(request);
}

await world.newSession(pi);
await pi.select(CLAUDE);
await WORK.tools(world, pi);
console.log(`\nA new session, after twelve tool-heavy prompts:\n${await pi.command("/context-cap cost")}`);
