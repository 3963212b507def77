// A failed compaction holds back the model that failed. A cancelled one holds back every model.
import { expect } from "bun:test";
import { ROUTER, switchTo, takeSteps, TEST_COMMANDS, withCap, withExtensions } from "../support/e2e.ts";
import { filler, prompts } from "../support/server.ts";
import { CHAT, CLAUDE, CONTEXT_CAP, GPT } from "../support/world.ts";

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
	await pi.prompt("go on");
	expect(pi.compactions()).toBe(1);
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
