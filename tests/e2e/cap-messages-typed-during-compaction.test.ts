// What a person types in pi's terminal UI during a compaction reaches the model with no further key, exactly once.
// The terminal sends it from inside `compaction_end`, so it meets races that an RPC client is too late for.
import { expect } from "bun:test";
import { withExtensions } from "../support/e2e.ts";
import { outline } from "../support/notes.ts";
import { filler } from "../support/server.ts";
import { openTerminal } from "../support/terminal.ts";
import { until } from "../support/until.ts";
import { CONTEXT_CAP, fixture } from "../support/world.ts";

const READY = fixture("ready.ts");
const { onBoth, onCurrent, since } = withExtensions(CONTEXT_CAP, READY);
/** Under a 60k cap, four tool results of 10k stay just below the threshold, and 3,000 tokens more pass it. */
const CAPPED = { env: { PI_CONTEXT_CAP: "60k" } };
const reads = (world, count) => Array(count).fill(world.readStep(10_000));
const PASTE = `\x1b[200~${filler(3000, "paste")}\x1b[201~\r`;

const prompt = (text) => ({ text, keys: `${text}\r`, shown: `Steering: ${text}` });
const followUp = (text) => ({ text, keys: `${text}\x1b\r`, shown: `Follow-up: ${text}` });
const ESCAPE = { keys: "\x1b", shown: "cancelled" };

/** What is typed while the summary is under way, and what pi shows for it. */
const WAYS = {
	"one prompt": [prompt("first")],
	"one follow-up": [followUp("first")],
	"two messages": [prompt("first"), prompt("second")],
	"two messages and Escape": [prompt("first"), prompt("second"), ESCAPE],
};

async function fillToThreshold(world, pi) {
	world.server.script.push(...reads(world, 4), { text: "All read." });
	await pi.type("read\r", "All read.");
}

/** Ends a run with a reply for which the server reports that many tokens. */
const afterRun = (reports) => (world, pi) => {
	world.server.script.push(...reads(world, 4), { reports });
	return pi.type("read\r", "ompacting");
};

async function beforeLongPrompt(world, pi) {
	await fillToThreshold(world, pi);
	await pi.type(PASTE, "ompacting");
}

function inToolLoop(world, pi) {
	world.server.script.push(...reads(world, 5));
	return pi.type("read\r", "ompacting");
}

async function byCommand(world, pi) {
	await fillToThreshold(world, pi);
	await pi.type("/compact\r", "ompacting");
}

/** `compact` makes pi start a compaction. `waiting` has the prompts that are then already waiting for it. */
const MOMENTS = {
	"after a run": { compact: afterRun(50_000) },
	"before a long prompt": { compact: beforeLongPrompt, waiting: ["paste"] },
	"in a tool loop": { compact: inToolLoop, declare: since("0.84.4") },
	"by /compact": { compact: byCommand },
	"after a run on an uncapped model": {
		compact: afterRun(190_000),
		launch: { model: "lab/claude-small" },
		// After Escape, pi itself starts the next compaction at once.
		ways: ["one prompt", "one follow-up", "two messages"],
	},
	"after a run on bare pi": {
		compact: afterRun(190_000),
		launch: { model: "lab/claude-small", extensions: [READY] },
		ways: ["one prompt"],
		declare: onCurrent,
	},
	"after a run on a pi that defeats the cap": {
		compact: afterRun(190_000),
		launch: { model: "lab/claude-small", also: [fixture("later-pi.ts")], env: { CHANGE: "read-only settings" } },
		ways: ["one prompt"],
		declare: onCurrent,
	},
	"after a run beside another input hook": {
		compact: afterRun(50_000),
		launch: { ...CAPPED, also: [fixture("empty-input-hook.ts")] },
	},
};

/** Types `steps` while the summary that `compact` asks for is under way. */
async function typeDuringSummary(world, pi, compact, steps) {
	const summary = Promise.withResolvers();
	world.server.summaryScript.push({ before: () => summary.promise });
	await compact(world, pi);
	await world.summaryRequested();
	for (const { keys, shown } of steps) await pi.type(keys, shown);
	summary.resolve();
}

/** Waits until pi shows the reply to the last of `texts`. Returns those of them that the next request then holds. */
async function answeredPrompts(world, pi, texts) {
	const holdsAll = (request) => texts.every((text) => outline(request).includes(text));
	await until(() => world.answered.some(holdsAll), `a request that holds ${texts}`);
	await pi.shows(`Reply ${world.server.requests.findIndex(holdsAll) + 1}.`);
	world.server.script.push({ text: "The end." });
	await pi.type("last\r", "The end.");
	return outline(world.lastRequest).filter((text) => texts.includes(text));
}

for (const [moment, row] of Object.entries(MOMENTS)) {
	const { compact, waiting = [], declare = onBoth, launch = CAPPED, ways = Object.keys(WAYS) } = row;
	declare(`whatever is typed during a compaction ${moment} gets its reply`, async (world) => {
		await using pi = openTerminal(world, launch);
		await pi.shows("ready to type");
		for (const way of ways) {
			const steps = WAYS[way];
			const texts = [...waiting, ...steps.flatMap(({ text }) => text ?? [])];
			await typeDuringSummary(world, pi, compact, steps);
			const sent = await answeredPrompts(world, pi, texts);
			// From 1.2.0, pi queues the messages itself, and its terminal can swap the two that were typed.
			if (world.release.isAtLeast("1.2.0")) sent.push(...sent.splice(waiting.length).sort());
			expect(sent, way).toEqual(texts);
			expect(outline(world.lastRequest)[0], way).toBe(steps.includes(ESCAPE) ? "read" : "summary");
			await pi.type("/new\r", "New session started");
			world.server.requests.length = 0;
		}
	});
}
