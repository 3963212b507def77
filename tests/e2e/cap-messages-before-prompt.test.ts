// Messages that are sent while pi compacts ahead of a prompt arrive once, and in order.
import { expect } from "bun:test";
import { TEST_COMMANDS, withCap, withExtensions } from "../support/e2e.ts";
import { outline } from "../support/notes.ts";
import { filler } from "../support/server.ts";
import { until } from "../support/until.ts";
import { CONTEXT_CAP } from "../support/world.ts";

const { onBoth, before } = withExtensions(CONTEXT_CAP, TEST_COMMANDS);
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

before("1.2.0")("a paste and a prompt that wait for a summary during /reload are still sent", async (world) => {
	const pi = await world.start(withCap("100k"));
	let second;
	await pasteAnd(world, pi, async () => {
		second = pi.send("prompt", { message: "second" });
		await pi.send("prompt", { message: "/do-reload" });
	});
	await second;
	await until(() => sentPrompts(world).length === 2);
	expect(sentPrompts(world)).toEqual(["paste", "second"]);
	expect(pi.notices("info").filter((text) => text.includes("capped")), "one notice for each start").toHaveLength(2);
});

onBoth("a long prompt that is sent in a retry's back-off goes out after the retry's run", async (world) => {
	world.settings({ retry: { baseDelayMs: 1000, provider: { maxRetries: 0 } } });
	const pi = await world.start(withCap("100k"));
	await pi.prompt(...HISTORY);
	// Where pi compacts in the back-off, the summary lands while the retry's request is under way.
	world.server.script.push({ fail: 529 }, { text: "Retried.", before: () => Bun.sleep(500) });
	world.server.summaryScript.push({ before: () => until(() => world.turns.length > 3) });
	await Promise.all([pi.next("auto_retry_start"), pi.send("prompt", { message: "go on" })]);
	await pi.send("prompt", { message: filler(15_000, "paste"), streamingBehavior: "followUp" });
	await until(() => sentPrompts(world).length, "a request that holds the paste");
	await pi.settle();
	expect(outline(world.lastRequest).slice(-3)).toEqual(["go on", "assistant", "paste"]);
	expect(world.lastRequest.parts.at(-2).text).toBe("Retried.");
	expect(pi.compactions()).toBe(1);
});

before("0.75.4")("a prompt that is sent during a summary and a retry's run follows the paste", async (world) => {
	world.settings({ retry: { baseDelayMs: 1000, provider: { maxRetries: 0 } } });
	const pi = await world.start(withCap("100k"));
	await pi.prompt(...HISTORY);
	const summary = Promise.withResolvers();
	world.server.script.push({ fail: 529 }, { before: () => pi.next("compaction_end") });
	world.server.summaryScript.push({ before: () => summary.promise });
	await Promise.all([pi.next("auto_retry_start"), pi.send("prompt", { message: "go on" })]);
	const paste = pi.send("prompt", { message: filler(15_000, "paste") });
	await until(() => world.turns.length > 3, "the retry's request");
	const second = pi.send("prompt", { message: "second" });
	await pi.send("get_state");
	summary.resolve();
	await Promise.all([paste, second]);
	await until(() => sentPrompts(world).length === 2);
	expect(sentPrompts(world)).toEqual(["paste", "second"]);
});
