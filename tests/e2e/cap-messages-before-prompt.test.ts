// Messages that are sent while pi compacts ahead of a prompt arrive once, and in order.
import { expect } from "bun:test";
import { TEST_COMMANDS, until, withCap, withExtensions } from "../support/e2e.ts";
import { outline } from "../support/notes.ts";
import { filler } from "../support/server.ts";
import { openTerminal } from "../support/terminal.ts";
import { CLAUDE, CONTEXT_CAP } from "../support/world.ts";

const { onBoth } = withExtensions(CONTEXT_CAP, TEST_COMMANDS);
const HISTORY = [filler(45_000, "one"), filler(27_000, "two")];
const sentPrompts = (world) => outline(world.lastRequest).filter((text) => /^(paste|second|third)$/.test(text));

/** Sends a paste that needs room, and runs `meanwhile` while the summary is under way. */
async function pasteAnd(world, pi, meanwhile, summary = {}) {
	await pi.prompt(...HISTORY);
	world.server.summaryScript.push({ ...summary, before: () => meanwhile().then(() => Bun.sleep(100)) });
	await pi.prompt(filler(15_000, "paste"));
	await Bun.sleep(200);
	await pi.settle();
}

for (const [outcome, summary] of [["succeeds", {}], ["fails", { fail: 400 }]]) {
	onBoth(`a prompt and a steer sent during a summary that ${outcome} follow the paste`, async (world) => {
		const pi = await world.start(withCap("100k"));
		const answers = [];
		await pasteAnd(world, pi, async () => {
			answers.push(pi.send("prompt", { message: "second", streamingBehavior: "steer" }));
			await Bun.sleep(50);
			await pi.send("steer", { message: "third" });
		}, summary);
		await Promise.all(answers);
		expect(sentPrompts(world)).toEqual(["paste", "second", "third"]);
		expect(pi.compactionsStarted()).toBe(1);
		expect(pi.compactions()).toEqual(summary.fail ? 0 : 1);
	});
}

onBoth(
	"a follow-up sent during a summary does not overtake the paste while another extension delays the run",
	async (world) => {
		const pi = await world.start(withCap("100k"));
		await pi.prompt("/do-flag slow-run");
		await pasteAnd(world, pi, () => pi.send("follow_up", { message: "second" }));
		expect(sentPrompts(world)).toEqual(["paste", "second"]);
	},
);

onBoth("commands run at once during a summary, and an extension's turn follows the paste", async (world) => {
	const pi = await world.start(withCap("100k"));
	await pasteAnd(world, pi, async () => {
		world.server.script.push({ before: () => Bun.sleep(300) });
		await pi.send("prompt", { message: "/do-turn second" });
	});
	expect(sentPrompts(world)).toEqual(["paste", "second"]);
});

for (const outcome of ["succeeds", "is cancelled"]) {
	onBoth(`what is typed in the terminal during a summary that ${outcome} follows the paste`, async (world) => {
		const rpc = await world.start();
		// pi 0.73.1 takes very long to draw a long paragraph, so the history is tool results and the paste is short.
		world.server.script.push(...Array(8).fill(world.readStep(10_000)));
		await rpc.prompt("read");
		const args = ["--session", await rpc.sessionFile(), "--context-cap", "100k"];
		await using pi = openTerminal(world, { model: CLAUDE, args });
		const summary = Promise.withResolvers();
		world.server.summaryScript.push({ before: () => summary.promise });
		await pi.shows("%/100k");
		await pi.type(`\x1b[200~${filler(3000, "paste")}\x1b[201~\r`, "ompacting");
		// From 1.2.0, pi queues these messages itself, and its terminal can swap two of them.
		const typed = world.release.isAtLeast("1.2.0") ? ["second"] : ["second", "third"];
		for (const text of typed) await pi.type(`${text}\r`, `Steering: ${text}`);
		if (outcome === "is cancelled") await pi.type("\x1b", "cancelled");
		summary.resolve();
		await until(() => sentPrompts(world).length > typed.length);
		expect(sentPrompts(world)).toEqual(["paste", ...typed]);
	});
}
