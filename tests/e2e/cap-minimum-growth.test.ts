// After a compaction that failed or left too much, the next one waits for the minimum growth.
import { expect } from "bun:test";
import { TEST_COMMANDS, withCap, withExtensions } from "../support/e2e.ts";
import { chinese, countChinese, filler, prompts } from "../support/server.ts";
import { CONTEXT_CAP, fixture } from "../support/world.ts";

const { onBoth, onCurrent, since } = withExtensions(CONTEXT_CAP, TEST_COMMANDS, fixture("fixed-tokens.ts"));
const NO_ROOM = expect.stringMatching(/left [\d,]+ tokens, too little room .* Raise the cap.* under "compaction"/);
const withPruner = (PRUNE) => ({ ...withCap("100k"), also: [fixture("pruner.ts")], env: { PRUNE } });

/** Two ways to grow a conversation in twenty steps of `tokens` each, with the releases that can compact between steps. */
const STEPS = {
	"a tool loop": [since("0.84.4"), (world, pi, tokens) => {
		world.server.script.push(...Array(20).fill(world.readStep(tokens)));
		return pi.prompt("work");
	}],
	"prompts": [onBoth, (_, pi, tokens) => pi.prompt(...Array(20).fill(filler(tokens)))],
};

for (const [kind, [declare, grow]] of Object.entries(STEPS)) {
	declare(`172k of instructions and tools cause few compactions and one warning, in ${kind}`, async (world) => {
		world.write("agent/APPEND_SYSTEM.md", filler(92_000));
		const pi = await world.start({ env: { TOOL_TOKENS: "80000" } });
		await grow(world, pi, 3000);
		expect(pi.compactionsStarted()).toBeWithin(1, 5);
		expect(pi.notices("warning")).toEqual([NO_ROOM]);
		expect(await pi.command("/context-cap")).toMatch(/compacts at +2\d\d,\d+, as the last compaction left 19\d,\d+/);
	});

	declare(`a refused summary is tried again only after the minimum growth, in ${kind}`, async (world) => {
		world.server.traits.refuses = (request) => request.isSummary;
		const pi = await world.start();
		await pi.prompt(filler(90_000), filler(89_000));
		await grow(world, pi, 2000);
		expect(pi.compactionsStarted()).toBe(2);
		expect(pi.compactions()).toBe(0);
		expect(pi.notices("warning")).toEqual([expect.stringMatching(/compaction failed, so .* run \/compact/)]);
		expect(await pi.command("/context-cap")).toContain("as the last compaction failed");
		world.server.traits.refuses = () => false;
		await grow(world, pi, 1000);
		expect(pi.compactions()).toBe(1);
		expect(world.lastRequest.tokens).toBeLessThan(150_000);
		expect(await pi.command("/context-cap")).toContain("compacts at    183,616\n");
	});
}

for (const variable of ["TOOL_TOKENS", "PROMPT_TOKENS"]) {
	onBoth(`25k of ${variable} under a 60k cap cause few compactions`, async (world) => {
		const pi = await world.start({ ...withCap("60k"), env: { [variable]: "25000" } });
		await pi.prompt(...Array(20).fill(filler(2000)));
		expect(pi.compactionsStarted()).toBeWithin(1, 5);
		expect(pi.notices("warning")).toEqual([NO_ROOM]);
	});
}

onBoth("/context-cap SIZE and a /tree jump each forget a failed compaction", async (world) => {
	world.server.traits.refuses = (request) => request.isSummary;
	const pi = await world.start(withCap("100k"));
	await pi.prompt(filler(45_000), filler(30_000));
	for (const command of ["/context-cap 100k", "/do-tree 2"]) {
		await pi.prompt(filler(10_000));
		expect(await pi.command("/context-cap"), command).toContain("as the last compaction failed");
		await pi.prompt(command);
		expect(await pi.command("/context-cap"), command).toContain("compacts at    83,616\n");
	}
});

onBoth("Chinese text causes few compactions, although pi keeps more of it than keepRecentTokens", async (world) => {
	world.server.traits.count = countChinese;
	const pi = await world.start(withCap("80k"));
	await pi.prompt(...Array(30).fill(chinese(5000)));
	expect(pi.compactionsStarted()).toBeWithin(1, 6);
});

onBoth("a raised threshold survives a resume, and falls when the large tools are removed", async (world) => {
	const options = { ...withCap("60k"), env: { TOOL_TOKENS: "30000" } };
	let pi = await world.start(options);
	await pi.prompt(...Array(8).fill(filler(5000)));
	pi = await world.resume(pi, options);
	expect(await pi.command("/context-cap")).toContain("as the last compaction left");
	pi = await world.resume(pi, withCap("60k"));
	world.server.requests.length = 0;
	await pi.prompt("hello", ...Array(8).fill(filler(5000)));
	expect(world.largestRequestSize).toBeLessThan(50_000);
	expect(await pi.command("/context-cap")).toContain("compacts at    43,616\n");
});

onBoth("a threshold raised by a failed compaction falls once the provider reports a smaller size", async (world) => {
	const pi = await world.start();
	await pi.prompt(filler(30_000));
	world.server.script.push({ reports: 400_000 });
	world.server.summaryScript.push({ fail: 400 });
	await pi.prompt(filler(30_000));
	expect(await pi.command("/context-cap")).toMatch(/compacts at +420,\d+, as the last compaction failed/);
	await pi.prompt("three");
	expect(await pi.command("/context-cap")).toContain("compacts at    183,616\n");
	await pi.prompt(...Array(3).fill(filler(60_000)));
	expect(pi.compactions()).toBe(1);
	expect(world.largestRequestSize).toBeLessThan(200_000);
});

onBoth(
	"beside an extension that prunes in place of each compaction, the conversation peaks at the same size",
	async (world) => {
		const pi = await world.start(withPruner("in place of a compaction"));
		await pi.prompt(...Array(13).fill(filler(20_000)));
		const sizes = world.turns.map(({ tokens }) => Math.floor(tokens / 10_000));
		expect(sizes.filter((size, index) => size > sizes[index + 1])).toEqual([8, 8, 8]);
	},
);

onBoth("a prompt counts toward the minimum growth once, in pi and in the cost table", async (world) => {
	const pi = await world.start(withCap("60k"));
	await pi.prompt(...prompts(12, 9000));
	expect(pi.compactionsStarted()).toBe(4);
	expect(world.largestRequestSize).toBeLessThan(60_000);
	expect(await pi.command("/context-cap cost")).toMatch(/^ {2}60k +\S+ +4 /m);
});

onCurrent(
	"before the minimum growth, pi still compacts for a prompt whose request would pass the cap",
	async (world) => {
		const pi = await world.start(withCap("60k"));
		await pi.prompt(...prompts(6, 9000));
		expect(pi.compactions()).toBe(1);
		await pi.prompt(filler(25_000));
		expect(world.largestRequestSize).toBeLessThan(60_000);
	},
);

onCurrent(
	"a prompt brings no compaction forward before the minimum growth, however much it would remove",
	async (world) => {
		const pi = await world.start(withCap("100k"));
		await pi.prompt(filler(20_000), filler(45_000), filler(12_000));
		await pi.send("compact");
		// pi has kept 57k. After 10k more, it could summarise the 45k, and the last prompt passes the threshold.
		await pi.prompt(filler(10_000), filler(19_000));
		expect(world.lastRequest.tokens).toBeWithin(83_616, 90_000);
		expect(pi.compactions()).toBe(2);
	},
);
