// pi shows a prompt only once its run starts. So a notice explains a compaction that the cap puts ahead of it.
import { expect } from "bun:test";
import { TEST_COMMANDS, withCap, withExtensions } from "../support/e2e.ts";
import { filler, prompts } from "../support/server.ts";
import { openTerminal } from "../support/terminal.ts";
import { CONTEXT_CAP, fixture } from "../support/world.ts";

const { onBoth, since } = withExtensions(CONTEXT_CAP, TEST_COMMANDS);
const NOTICE = "context-cap: with the new message, the conversation would be over 83,616 tokens, so pi compacts " +
	"before sending it. In pi's terminal, Esc cancels only the compaction, and the message still goes out.";
const PASTE = filler(45_000, "paste");
const afterStartup = (pi) => pi.notices("info").slice(1);

for (const [kind, text, declare] of [["a paste", PASTE, onBoth], ["a turn", `/do-turn ${PASTE}`, since("1.2.0")]]) {
	declare(`one notice comes as pi starts to compact ahead of ${kind}`, async (world) => {
		const pi = await world.start(withCap("100k"));
		await pi.prompt(...prompts(2, 35_000), text, "go on");
		expect(afterStartup(pi)).toEqual([NOTICE]);
		expect(pi.notices("warning")).toEqual([]);
		const order = pi.events.filter(({ type, message }) => type.startsWith("compaction_") || message === NOTICE);
		expect(order.at(-1).type).toBe("compaction_end");
	});

	declare(`${kind} goes out although an extension cancels that compaction`, async (world) => {
		const pi = await world.start(withCap("100k"));
		await pi.prompt("/do-flag cancel", ...prompts(2, 35_000), text);
		expect(afterStartup(pi)).toEqual([NOTICE]);
		expect(world.lastRequest.parts.at(-1).text).toBe(PASTE);
	});
}

onBoth("the terminal shows the notice during the compaction, and Esc then sends the prompt", async (world) => {
	await using pi = openTerminal(world, { ...withCap("100k"), also: [fixture("ready.ts")] });
	await pi.shows("ready to type");
	world.server.script.push({ text: filler(35_000) }, { text: filler(35_000) }, { text: "the paste is answered" });
	world.server.summaryScript.push({ before: () => new Promise(() => {}) });
	await pi.type("one\r", "↓35k");
	await pi.type("two\r", "↓70k");
	await pi.type(`\x1b[200~${filler(20_000, "paste")}\x1b[201~\r`, NOTICE);
	await world.summaryRequested();
	await pi.type("\x1b", "the paste is answered");
	expect(world.lastRequest.parts.at(-1).text).toStartWith("paste");
});

since("1.2.0")("an RPC client's abort stops the prompt too, and the notice promises nothing else", async (world) => {
	const pi = await world.start(withCap("100k"));
	await pi.prompt(...prompts(2, 35_000));
	world.server.summaryScript.push({ before: () => pi.send("abort") });
	await pi.prompt(PASTE);
	expect(world.turns).toHaveLength(2);
	expect(afterStartup(pi)).toEqual([NOTICE]);
});

onBoth(
	"there is no notice if reserveTokens fills the native window, as pi then compacts at any size",
	async (world) => {
		world.settings({ compaction: { reserveTokens: 800_000 } });
		const pi = await world.start(withCap("100k"));
		await pi.prompt(...prompts(2, 35_000));
		await pi.select("lab/claude-small");
		await pi.prompt("go on");
		expect(world.lastRequest.tokens).toBeLessThan(50_000);
		expect(afterStartup(pi)).toEqual([]);
	},
);

onBoth("there is no notice for /compact, or for a compaction in or after a run", async (world) => {
	const pi = await world.start(withCap("100k"));
	await pi.prompt(...prompts(2, 25_000));
	await pi.send("compact");
	world.server.script.push(...Array(8).fill(world.readStep(10_000)));
	await pi.prompt("work");
	world.server.script.push(...Array(2).fill({ text: filler(40_000) }));
	await pi.prompt("write", "write more");
	expect(pi.compactions()).toBe(3);
	expect(afterStartup(pi)).toEqual([]);
});

onBoth("there is no notice for pi's own compaction ahead of a prompt, on an uncapped model", async (world) => {
	const pi = await world.start();
	await pi.prompt("/context-cap off", ...prompts(2, 95_000));
	await pi.select("lab/claude-small");
	const before = pi.notices();
	await pi.prompt("go on");
	expect(pi.compactions()).toBe(1);
	expect(pi.notices()).toEqual(before);
});

onBoth("print mode says nothing of a compaction ahead of a prompt", async (world) => {
	const messages = [...prompts(3, 25_000), filler(25_000, "last")];
	const { stdout, stderr } = await world.run({ args: ["--context-cap", "100k", "-p", ...messages] });
	const isLast = ({ parts }) => parts.at(-1).text.startsWith("last");
	expect(world.turns.find(isLast).tokens).toBeLessThan(60_000);
	expect(stderr).toBe("");
	expect(stdout).toMatch(/^Reply \d\.\n$/);
});
