// The cap causes no compaction that cannot help, and returns as soon as one can.
import { expect } from "bun:test";
import { capped, NEIGHBOUR, play, tries, withExtensions } from "../support/e2e.ts";
import { chinese, countChinese, filler } from "../support/server.ts";
import { CLAUDE, CONTEXT_CAP, fixture, GPT } from "../support/world.ts";

const { both, since } = withExtensions(CONTEXT_CAP, NEIGHBOUR, fixture("ballast.ts"));
const NO_ROOM = expect.stringMatching(/left [\d,]+ tokens, too little room .* Raise the cap/);

/** Twenty steps of that many tokens: in a tool loop, or as prompts. */
const STEPS = {
	"a tool loop": [since("0.84.4"), (world, pi, tokens) => {
		world.server.script.push(...Array(20).fill(world.read(tokens)));
		return pi.prompt("work");
	}],
	"prompts": [both, (_, pi, tokens) => pi.prompt(...Array(20).fill(filler(tokens)))],
};

for (const [kind, [declare, takeSteps]] of Object.entries(STEPS)) {
	declare(`172k of instructions and tools cause few compactions and one warning, in ${kind}`, async (world) => {
		world.write("project/AGENTS.md", filler(92_000));
		const pi = await world.start({ env: { TOOL_TOKENS: "80000" } });
		await takeSteps(world, pi, 3000);
		expect(tries(pi)).toBeWithin(1, 5);
		expect(pi.notices("warning")).toEqual([NO_ROOM]);
		expect(await pi.command("/context-cap")).toMatch(/compacts at +2\d\d,\d+, as the last compaction left 19\d,\d+/);
	});

	declare(`a refused summary is tried again only after a stretch, in ${kind}`, async (world) => {
		world.server.traits.refuses = (request) => request.isSummary;
		const pi = await world.start();
		await pi.prompt(filler(90_000), filler(89_000));
		await takeSteps(world, pi, 2000);
		expect([tries(pi), pi.compactions()]).toEqual([2, 0]);
		expect(pi.notices("warning")).toEqual([expect.stringMatching(/failed or was cancelled.* run \/compact/)]);
		expect(await pi.command("/context-cap")).toContain("as the last compaction failed");
		world.server.traits.refuses = () => false;
		await takeSteps(world, pi, 1000);
		expect([pi.compactions(), world.last.tokens < 150_000]).toEqual([1, true]);
		expect(await pi.command("/context-cap")).toContain("compacts at    183,616\n");
	});
}

for (const ballast of ["TOOL_TOKENS", "PROMPT_TOKENS"]) {
	both(`25k of ${ballast} under a 60k cap cause few compactions`, async (world) => {
		const pi = await world.start({ ...capped("60k"), env: { [ballast]: "25000" } });
		await pi.prompt(...Array(20).fill(filler(2000)));
		expect(tries(pi)).toBeWithin(1, 5);
		expect(pi.notices("warning")).toEqual([NO_ROOM]);
	});
}

both("switching models does not cut short the wait after a failure", async (world) => {
	world.server.traits.refuses = (request) => request.isSummary;
	const pi = await world.start(capped("100k"));
	await play(pi, filler(45_000), filler(45_000), GPT, "two", CLAUDE, "three");
	expect(tries(pi)).toBe(1);
});

both("Chinese text, of which pi keeps more than it means to, causes few compactions", async (world) => {
	world.server.traits.count = countChinese;
	const pi = await world.start(capped("80k"));
	await pi.prompt(...Array(30).fill(chinese(5000)));
	expect(tries(pi)).toBeWithin(1, 6);
});

both("the wait outlasts a resume, and ends when the tools go", async (world) => {
	const options = { ...capped("60k"), env: { TOOL_TOKENS: "30000" } };
	let pi = await world.start(options);
	await pi.prompt(...Array(8).fill(filler(5000)));
	pi = await world.resume(pi, options);
	expect(await pi.command("/context-cap")).toContain("as the last compaction left");
	pi = await world.resume(pi, capped("60k"));
	world.server.requests.length = 0;
	await pi.prompt("hello", ...Array(8).fill(filler(5000)));
	expect(world.largest).toBeLessThan(50_000);
	expect(await pi.command("/context-cap")).toContain("compacts at    43,616\n");
});

since("0.86.0")("a reserve of 800k is a threshold, and the earlier line counts", async (world) => {
	world.settings({ compaction: { modelOverrides: { [CLAUDE]: { reserveTokens: 800_000 } } } });
	const pi = await world.start();
	await pi.prompt(...Array(6).fill(filler(30_000)));
	expect([tries(pi), await pi.meter(), pi.notices("warning")]).toEqual([0, 200_000, []]);
	await pi.prompt(filler(5000));
	expect(pi.compactions()).toBe(1);
	expect(await pi.command("/context-cap 300k")).toContain("compacts at    200,000\n");
});

both("a short history is not compacted before a large paste", async (world) => {
	const pi = await world.start();
	await pi.prompt(...Array(11).fill(filler(2000)), filler(170_000));
	expect(world.server.requests.slice(0, 12).filter(({ isSummary }) => isSummary)).toEqual([]);
});

both("a paste that another extension takes gets no room, even if that one then starts a turn", async (world) => {
	const pi = await world.start(capped("100k"));
	await pi.prompt(filler(40_000), filler(30_000), `taken ${filler(45_000)}`, "/do-turn go");
	expect([world.turns.length, tries(pi)]).toEqual([3, 0]);
});
