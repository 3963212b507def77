// When a conversation may grow past the cap, or already has, a warning gives the cause.
import { expect } from "bun:test";
import { TEST_COMMANDS, withCap, withExtensions } from "../support/e2e.ts";
import { filler, prompts } from "../support/server.ts";
import { openTerminal } from "../support/terminal.ts";
import { CONTEXT_CAP, fixture } from "../support/world.ts";

const { onBoth, onCurrent } = withExtensions(CONTEXT_CAP, TEST_COMMANDS);
const CANCELLED = /the last compaction was cancelled, so the next one waits until 1\d\d,\d+ tokens\. To compact sooner/;

onCurrent("each new run of failed compactions gets one warning", async (world) => {
	const pi = await world.start(withCap("100k"));
	world.server.summaryScript.push({ fail: 400 }, { fail: 400 }, {}, { fail: 400 });
	await pi.prompt(...Array(6).fill(filler(22_000)));
	expect(pi.ofType("compaction_end").map(({ result }) => !!result)).toEqual([false, false, true]);
	expect(pi.notices("warning")).toHaveLength(1);
	await pi.prompt(...Array(2).fill(filler(22_000)));
	expect(pi.notices("warning")).toEqual(Array(2).fill(expect.stringContaining("the last compaction failed")));
});

onBoth("a compaction that an extension cancels is called cancelled, with no cause to fix", async (world) => {
	const pi = await world.start(withCap("100k"));
	await pi.prompt("/do-flag cancel", ...prompts(2, 45_000), "go on");
	expect(pi.notices("warning")).toEqual([expect.stringMatching(CANCELLED)]);
	expect(await pi.command("/context-cap")).toMatch(/compacts at .*, as the last compaction was cancelled\n/);
});

onBoth("after Esc during a compaction, the warning comes with pi's next check", async (world) => {
	await using pi = openTerminal(world, { ...withCap("70k"), also: [fixture("ready.ts")] });
	await pi.shows("ready to type");
	world.server.script.push({ text: filler(30_000) }, { text: filler(30_000) });
	world.server.summaryScript.push({ before: () => new Promise(() => {}) });
	await pi.type("one\r", "↓30k");
	await pi.type("two\r", "ompacting");
	await world.summaryRequested();
	await pi.type("\x1b", "Auto-compaction ");
	await pi.type("go on\r", "the last compaction was cancelled, so the next one waits");
});

onBoth("a paste larger than the cap causes one compaction, and the warning gives its size", async (world) => {
	const pi = await world.start();
	await pi.prompt(filler(36_000), filler(24_000), filler(210_000), "a question", "another");
	expect(pi.compactionsStarted()).toBe(1);
	expect(pi.notices("warning")).toEqual([expect.stringContaining("a paste of about 210,000 tokens leaves no room")]);
	expect(await pi.command("/context-cap")).toMatch(/compacts at +25\d,\d+, as a paste of about 210,000 tokens/);
	await pi.prompt(filler(25_000), "later");
	expect(world.lastRequest.tokens).toBeLessThan(30_000);
});

onBoth("a first prompt over the cap is explained, in a warning and in the status", async (world) => {
	const pi = await world.start();
	await pi.prompt(filler(300_000), ...Array(5).fill("a question"));
	expect(pi.notices("warning")).toEqual([expect.stringMatching(/nothing to summarise yet: it holds a paste of/)]);
	expect(await pi.command("/context-cap")).toContain("183,616, but pi has nothing to summarise yet\n");
	expect(pi.compactionsStarted()).toBe(0);
});

onBoth("a huge summary is called a summary, which newer messages do not push out", async (world) => {
	// Some releases limit a summary to 0.8 of the reserve.
	world.settings({ compaction: { reserveTokens: 40_000 } });
	world.server.traits.summaryTokens = 30_000;
	const pi = await world.start(withCap("100k"));
	await pi.prompt(...prompts(3, 20_000), "go on");
	expect(pi.notices("warning")).toEqual([
		expect.stringMatching(/a summary of about 30,000 tokens.* until a compaction replaces it\. Raise the cap\.$/),
	]);
});
