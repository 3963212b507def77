// The cap warns before it compacts a conversation that has just come under it.
import { expect } from "bun:test";
import { ROUTER, switchTo, takeSteps, TEST_COMMANDS, withCap, withExtensions } from "../support/e2e.ts";
import { filler } from "../support/server.ts";
import { openTerminal } from "../support/terminal.ts";
import { until } from "../support/until.ts";
import { CLAUDE, CONTEXT_CAP, fixture, GLOBAL_CAP_FILE, GPT } from "../support/world.ts";

const { onBoth, since } = withExtensions(CONTEXT_CAP, TEST_COMMANDS);
const WORK = [filler(150_000), filler(150_000)];
const newCapWarning = (cap) =>
	expect.stringMatching(
		`holds 30\\d,\\d+ tokens and claude-big is capped at ${cap}, so the next prompt compacts it. .*/context-cap off`,
	);

onBoth(
	"a switch to a cap that the conversation exceeds warns once, and /context-cap off keeps it whole",
	async (world) => {
		const pi = await world.start({ model: GPT });
		await takeSteps(pi, ...WORK, switchTo(CLAUDE));
		expect(pi.notices("warning")).toEqual([newCapWarning("200,000")]);
		await takeSteps(pi, switchTo(GPT), switchTo(CLAUDE), "/context-cap off", "second opinion");
		expect(pi.notices("warning")).toHaveLength(1);
		expect(pi.compactions()).toBe(0);
		expect(world.lastRequest.tokens).toBeGreaterThan(300_000);
	},
);

onBoth("a cap that the conversation exceeds warns when it comes by a command, a reload or a resume", async (world) => {
	const pi = await world.start();
	await pi.prompt("/context-cap off", ...WORK, "/context-cap 150k");
	expect(pi.notices("warning")).toEqual([newCapWarning("150,000")]);
	await pi.prompt("/context-cap 250k", "/do-reload");
	expect(pi.notices("warning").slice(1)).toEqual([newCapWarning("250,000"), newCapWarning("250,000")]);
	const resumed = await world.resume(pi);
	expect(resumed.notices("warning")).toEqual([newCapWarning("250,000")]);
	await resumed.prompt("go on");
	expect(resumed.compactions()).toBe(1);
});

onBoth("the warning comes again when /tree brings back a cap that was turned off", async (world) => {
	const pi = await world.start({ model: GPT });
	await pi.prompt(...WORK);
	await pi.select(CLAUDE);
	await pi.prompt("/context-cap off", "more", "/do-tree 2");
	expect(pi.notices("warning")).toEqual([newCapWarning("200,000"), newCapWarning("200,000")]);
	await pi.prompt("/context-cap off", "/context-cap reset");
	expect(pi.notices("warning")).toHaveLength(3);
});

onBoth("after a switch in the middle of a run, the warning says that pi compacts in that run", async (world) => {
	const pi = await world.start({ model: GPT });
	await pi.prompt(...WORK);
	world.server.script.push(world.readStep(100, { before: () => pi.select(CLAUDE) }));
	await pi.prompt("read");
	expect(pi.notices("warning")).toEqual([
		expect.stringMatching(/capped at 200,000, so pi compacts it by the end of this run\. .*\/context-cap off/),
	]);
	expect(pi.compactions()).toBe(1);
});

onBoth("after a switch during a compaction, the warning's remedy keeps the conversation whole", async (world) => {
	world.write(GLOBAL_CAP_FILE, { models: { "claude-big": "100k", "gpt-big": "90k" } });
	await using pi = openTerminal(world, { also: [fixture("ready.ts")] });
	await pi.shows("ready to type");
	const summary = Promise.withResolvers();
	world.server.script.push(...Array(9).fill(world.readStep(9000)), { reports: 95_000 });
	world.server.summaryScript.push({ before: () => summary.promise });
	await pi.type("read\r", "ompacting");
	await until(() => world.server.requests.at(-1).isSummary);
	await pi.type(`/model ${GPT}\r`, "so pi compacts it now. To keep it whole, cancel that and run /context-cap off.");
	await pi.type("\x1b", "cancelled");
	summary.resolve();
	await pi.type("/context-cap off\r", "%/1.0M");
	world.server.script.push({ text: "The end." });
	await pi.type("go on\r", "The end.");
	expect(world.lastRequest.tokens).toBeGreaterThan(81_000);
});

since("0.99.0")("a router's move to a cap that the conversation exceeds warns as pi compacts", async (world) => {
	const pi = await world.start({ model: "router/auto", also: [ROUTER] });
	await pi.prompt(`/route ${GPT}`, ...WORK, `/route ${CLAUDE}`, "second opinion");
	expect(pi.notices("warning")).toEqual([expect.stringContaining("capped at 200,000, so pi compacts it now")]);
	expect(pi.compactions()).toBe(1);
});

onBoth("the warning comes again after work on an uncapped model", async (world) => {
	const pi = await world.start({ model: GPT });
	await takeSteps(pi, ...WORK, switchTo(CLAUDE), switchTo(GPT), "more", switchTo(CLAUDE));
	expect(pi.notices("warning")).toEqual(Array(2).fill(newCapWarning("200,000")));
	await takeSteps(pi, "this compacts", switchTo(GPT), filler(150_000), switchTo(CLAUDE));
	expect(pi.notices("warning")).toHaveLength(3);
});

onBoth("the warning comes again when /tree returns to a branch that exceeds the cap", async (world) => {
	const pi = await world.start({ model: GPT });
	await takeSteps(pi, ...WORK, switchTo(CLAUDE), "/do-tree 1", "a side question", "/do-tree 2");
	expect(pi.notices("warning")).toEqual(Array(2).fill(newCapWarning("200,000")));
});

since("0.99.0")("a router's second move to a cap that the conversation exceeds warns too", async (world) => {
	const pi = await world.start({ model: "router/auto", also: [ROUTER] });
	for (let round = 0; round < 2; round++) await pi.prompt(`/route ${GPT}`, ...WORK, `/route ${CLAUDE}`, "opinion");
	expect(pi.notices("warning")).toEqual(Array(2).fill(expect.stringContaining("so pi compacts it now")));
});

since("0.99.0")("a router that alternates between two models with one cap compacts with no warning", async (world) => {
	const pi = await world.start({ ...withCap("100k"), model: "router/auto", also: [ROUTER] });
	for (let turn = 0; turn < 8; turn++) await pi.prompt(`/route ${turn % 2 ? GPT : CLAUDE}`, filler(22_000));
	expect(pi.compactions()).toBe(2);
	expect(pi.notices("warning")).toEqual([]);
});

since("0.87.0")("a switch warns in a run that another extension started straight after an abort", async (world) => {
	const pi = await world.start({ model: GPT, also: [fixture("run-starter.ts")] });
	await pi.prompt(...WORK, "/prompt-when-settled again");
	const abort = () => Promise.race([pi.send("abort"), Bun.sleep(200)]);
	world.server.script.push({ before: abort }, { before: () => pi.select(CLAUDE) });
	await pi.prompt("work");
	await until(() => pi.compactions() === 1);
	expect(pi.notices("warning")).toEqual([expect.stringContaining("capped at 200,000, so pi compacts it by the end")]);
});
