// A failed compaction holds back the model that failed. A cancelled one holds back every model.
import { expect } from "bun:test";
import { ROUTER, switchTo, takeSteps, TEST_COMMANDS, withCap, withExtensions } from "../support/e2e.ts";
import { filler, prompts } from "../support/server.ts";
import { CHAT, CLAUDE, CONTEXT_CAP, GPT, NATIVE } from "../support/world.ts";

const { onBoth, since } = withExtensions(CONTEXT_CAP, TEST_COMMANDS);

/** Works until pi tries to compact after a reply, at about 91,000 tokens. */
async function reachThreshold(world, pi) {
	world.server.script.push({}, {}, { text: filler(20_000) });
	await pi.prompt(...prompts(2, 35_000), "write");
	expect(pi.compactionsStarted()).toBe(1);
	expect(pi.compactions()).toBe(0);
}

onBoth("after a summary fails for a spent quota, the next model compacts before its first request", async (world) => {
	world.server.traits.refuses = ({ isSummary, model }) => isSummary && model === "gpt-big";
	const pi = await world.start({ ...withCap("100k"), model: GPT });
	await reachThreshold(world, pi);
	expect(await pi.command("/context-cap")).toContain("as the last compaction failed");
	await pi.select(CLAUDE);
	expect(pi.notices("warning").at(-1)).toContain("the next prompt compacts it");
	expect(await pi.command("/context-cap")).toContain("compacts at    83,616\n");
	await pi.prompt("go on");
	expect(pi.compactions()).toBe(1);
	expect(world.lastRequest.tokens).toBeLessThan(83_616);
});

onBoth("the same id at another provider is not held back by a failure", async (world) => {
	world.providers.spare = world.providers.lab;
	world.server.traits.refuses = ({ isSummary }) => isSummary;
	const pi = await world.start(withCap("100k"));
	await reachThreshold(world, pi);
	world.server.traits.refuses = () => false;
	await takeSteps(pi, switchTo("spare/claude-big"), "go on");
	expect(pi.compactions()).toBe(1);
});

onBoth("a failure counts for the model that was asked, although the user has switched meanwhile", async (world) => {
	world.server.traits.refuses = ({ isSummary, model }) => isSummary && model === "gpt-big";
	const pi = await world.start({ ...withCap("100k"), model: GPT });
	world.server.summaryScript.push({ before: () => pi.select(CLAUDE) });
	await reachThreshold(world, pi);
	expect(pi.notices("warning").at(-1)).toContain("claude-big is capped at 100,000, so pi tries again with it");
	await pi.prompt("go on");
	expect(pi.compactions()).toBe(1);
	expect(world.lastRequest.tokens).toBeLessThan(83_616);
});

onBoth("a summary that fails on every model is tried once on each", async (world) => {
	world.server.traits.refuses = ({ isSummary }) => isSummary;
	const pi = await world.start(withCap("100k"));
	await reachThreshold(world, pi);
	for (const model of [GPT, CLAUDE, CHAT, GPT, CLAUDE, CHAT]) await takeSteps(pi, switchTo(model), "one", "two");
	expect(pi.compactionsStarted()).toBe(3);
});

since("0.99.0")("under a virtual model, a summary that always fails is tried once for each route", async (world) => {
	world.server.traits.refuses = ({ isSummary }) => isSummary;
	const pi = await world.start({ ...withCap("100k"), model: "router/auto", also: [ROUTER] });
	await reachThreshold(world, pi);
	for (const model of [GPT, CLAUDE, GPT, CLAUDE]) await pi.prompt(`/route ${model}`, "one", "two");
	expect(pi.compactionsStarted()).toBe(2);
});

for (const [who, declare] of [["an extension", onBoth], ["the user", since("1.2.0")]]) {
	declare(`a compaction that ${who} cancelled stays held back after a switch`, async (world) => {
		const pi = await world.start(withCap("100k"));
		if (who === "the user") world.server.summaryScript.push({ before: () => pi.send("abort") });
		else await pi.prompt("/do-flag cancel");
		await reachThreshold(world, pi);
		await takeSteps(pi, switchTo(GPT), "one", "two");
		expect(pi.compactionsStarted()).toBe(1);
		expect(await pi.command("/context-cap")).toContain("as the last compaction was cancelled");
	});
}

const SECOND = "spare/claude-second";

/** At 150k, pastes 90k under the default cap. The summary fails after a switch to `model`. */
async function failAfterSwitch(world, model, options) {
	world.providers.spare = { ...world.providers.lab, models: [{ id: "claude-second", contextWindow: NATIVE }] };
	const pi = await world.start(options);
	await pi.prompt(...prompts(3, 50_000));
	world.server.summaryScript.unshift({ fail: 400, before: () => pi.select(model) });
	await pi.prompt(filler(90_000, "paste"));
	expect(world.lastRequest.tokens).toBeWithin(240_000, 250_000);
	return pi;
}

const FAILED_AFTER_SWITCH = expect.stringMatching(
	"^context-cap: the last compaction failed, so the conversation keeps 24\\d,\\d{3} tokens. " +
		"claude-second is capped at 200,000, so pi tries again with it by your next prompt.$",
);

onBoth(
	"a summary that fails after a switch gets a warning, and the new model compacts at its next check",
	async (world) => {
		const pi = await failAfterSwitch(world, SECOND);
		expect(world.lastRequest.model).toBe("claude-second");
		expect(pi.notices("warning")).toEqual([FAILED_AFTER_SWITCH]);
		expect(pi.compactions()).toBe(1);
		expect(world.server.requests.at(-1)).toMatchObject({ isSummary: true, model: "claude-second" });
	},
);

onBoth("if the new model's summary fails too, the usual warning has the status's threshold", async (world) => {
	world.server.traits.refuses = ({ isSummary }) => isSummary;
	const pi = await failAfterSwitch(world, SECOND);
	const [, threshold] = /compacts at +([\d,]+), as the last compaction failed/.exec(await pi.command("/context-cap"));
	expect(pi.notices("warning")).toEqual([
		FAILED_AFTER_SWITCH,
		expect.stringContaining(`the last compaction failed, so the next one waits until ${threshold} tokens`),
	]);
	expect(pi.compactionsStarted()).toBe(2);
});

onBoth("a summary that fails after a switch to an uncapped model gets no warning", async (world) => {
	const pi = await failAfterSwitch(world, GPT);
	expect(pi.notices("warning")).toEqual([]);
	expect(pi.compactionsStarted()).toBe(1);
});

since("0.99.0")("a virtual model that fails over compacts with its next choice", async (world) => {
	world.server.traits.refuses = ({ isSummary, model }) => isSummary && model === "gpt-big";
	const pi = await world.start({ ...withCap("100k"), model: "router/auto", also: [ROUTER] });
	// pi routes the summary request too.
	await pi.prompt(...prompts(2, 35_000), `/route ${GPT} ${GPT} ${CLAUDE}`);
	world.server.script.push({ fail: 529 });
	await pi.prompt(filler(45_000, "paste"));
	expect(world.turns.slice(2).map(({ model }) => model)).toEqual(["gpt-big", "claude-big"]);
	expect(pi.compactionsStarted()).toBe(2);
	expect(world.lastRequest.tokens).toBeLessThan(100_000);
	// The model that replied last need not be the next choice, so no warning may say that pi tries again with it.
	expect(pi.notices("warning")).toEqual([]);
});
