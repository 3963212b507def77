// The user is told before the cap takes a conversation, and why one is over it.
import { expect } from "bun:test";
import { NEIGHBOUR, play, ROUTER, withExtensions } from "../support/e2e.ts";
import { filler } from "../support/server.ts";
import { CLAUDE, CONTEXT_CAP, GPT, LINES, NATIVE } from "../support/world.ts";

const { on, both, once, since } = withExtensions(CONTEXT_CAP, NEIGHBOUR);
const WORK = [filler(150_000), filler(150_000)];
const arrival = (cap) =>
	expect.stringMatching(
		`holds 30\\d,\\d+ tokens and claude-big is capped at ${cap}, so the next prompt compacts it. .*/context-cap off`,
	);

both("a switch to a cap that the conversation exceeds is told once, and off keeps it", async (world) => {
	const pi = await world.start({ model: GPT });
	await play(pi, ...WORK, CLAUDE);
	expect(pi.notices("warning")).toEqual([arrival("200,000")]);
	await play(pi, GPT, CLAUDE, "/context-cap off", "second opinion");
	expect([pi.notices("warning").length, pi.compactions(), world.last.tokens > 300_000]).toEqual([1, 0, true]);
});

both("so is one that comes by a command, a reload or a resume", async (world) => {
	const pi = await world.start();
	await pi.prompt("/context-cap off", ...WORK, "/context-cap 150k");
	expect(pi.notices("warning")).toEqual([arrival("150,000")]);
	await pi.prompt("/context-cap 250k", "/do-reload");
	expect(pi.notices("warning").slice(1)).toEqual([arrival("250,000"), arrival("250,000")]);
	const resumed = await world.resume(pi);
	expect(resumed.notices("warning")).toEqual([arrival("250,000")]);
	await resumed.prompt("go on");
	expect(resumed.compactions()).toBe(1);
});

since("0.99.0")("a router's move to such a cap is told as it happens", async (world) => {
	const pi = await world.start({ model: "router/auto", also: [ROUTER] });
	await pi.prompt(`/route ${GPT}`, ...WORK, `/route ${CLAUDE}`, "second opinion");
	expect(pi.notices("warning")).toEqual([expect.stringContaining("capped at 200,000, so pi compacts it now")]);
	expect(pi.compactions()).toBe(1);
});

both("a paste larger than the cap causes one compaction, and is named", async (world) => {
	const pi = await world.start();
	await pi.prompt(filler(36_000), filler(24_000), filler(210_000), "a question", "another");
	expect(pi.ofType("compaction_start")).toHaveLength(1);
	expect(pi.notices("warning")).toEqual([expect.stringContaining("a paste of about 210,000 tokens leaves no room")]);
	expect(await pi.command("/context-cap")).toMatch(/compacts at +25\d,\d+, as a paste of about 210,000 tokens/);
	await pi.prompt(filler(25_000), "later");
	expect(world.last.tokens).toBeLessThan(30_000);
});

both("a first prompt over the cap is explained, in a warning and in the status", async (world) => {
	const pi = await world.start();
	await pi.prompt(filler(300_000), ...Array(5).fill("a question"));
	expect(pi.notices("warning")).toEqual([expect.stringMatching(/nothing to summarise yet: it holds a paste of/)]);
	expect(await pi.command("/context-cap")).toContain("183,616, but pi has nothing to summarise yet\n");
	expect(pi.ofType("compaction_start")).toEqual([]);
});

once("the notice names an active model that is not capped", async (world) => {
	const id = "arn:aws:bedrock:us-east-1:1:application-inference-profile/a1b2";
	world.providers.lab.models.push({ id, contextWindow: NATIVE });
	const large = await world.start({ model: `lab/${id}` });
	expect(large.notices()).toEqual([
		expect.stringMatching(`^context-cap: capped \\d+ model\\(s\\); ${id} is not capped$`),
	]);
	const small = await world.start({ model: "lab/claude-small" });
	expect(small.notices()).toEqual([
		expect.stringMatching(/^context-cap: capped \d+ model\(s\); claude-small is not capped$/),
	]);
});

since("0.99.0")(
	"the notice says that a virtual model is capped only through the model that it routes to",
	async (world) => {
		const pi = await world.start({ model: "router/auto", also: [ROUTER] });
		expect(pi.notices()).toEqual([expect.stringMatching(/; auto is not capped until it routes to a capped model$/)]);
	},
);

both("the warning comes again when /tree brings back a cap that was turned off", async (world) => {
	const pi = await world.start({ model: GPT });
	await pi.prompt(...WORK);
	await pi.pick(CLAUDE);
	await pi.prompt("/context-cap off", "more", "/do-tree 2");
	expect(pi.notices("warning")).toEqual([arrival("200,000"), arrival("200,000")]);
	await pi.prompt("/context-cap off", "/context-cap reset");
	expect(pi.notices("warning")).toHaveLength(3);
});

both("after a switch in the middle of a run, the warning says that pi compacts in that run", async (world) => {
	const pi = await world.start({ model: GPT });
	await pi.prompt(...WORK);
	world.server.script.push(world.read(100, { before: () => pi.pick(CLAUDE) }));
	await pi.prompt("read");
	expect(pi.notices("warning")).toEqual([
		expect.stringMatching(/capped at 200,000, so pi compacts it by the end of this run\. .*\/context-cap off/),
	]);
	expect(pi.compactions()).toBe(1);
});

const lenient = LINES.filter((line) => !line.has("0.86.0"));

on(lenient)(
	"a reserve in quotes counts where pi takes it, and a word is reported until it is mended",
	async (world) => {
		world.settings({ compaction: { reserveTokens: "lots" } });
		const pi = await world.start();
		expect(pi.notices("warning")).toEqual([expect.stringMatching(/reserveTokens .* settings.json, are whole numbers/)]);
		expect(await pi.meter()).toBe(NATIVE);
		world.settings({ compaction: { reserveTokens: "16384" } });
		await pi.prompt("/do-reload", filler(100_000), filler(90_000));
		expect([pi.notices("warning").length, pi.compactions(), await pi.meter()]).toEqual([1, 1, 200_000]);
	},
);

since("0.86.0")("a reserve that pi refuses is pi's to report, and the cap carries on without it", async (world) => {
	world.settings({ compaction: { modelOverrides: { [GPT]: { reserveTokens: "16384" } } } });
	const refusal = async (pi) => {
		await play(pi, "one", GPT);
		return pi.prompt("two").catch(({ message }) => message);
	};
	const bare = await refusal(await world.start({ extensions: [] }));
	const pi = await world.start();
	expect([await refusal(pi), bare]).toEqual([bare, expect.stringContaining("Invalid compaction")]);
	expect(await pi.command("/context-cap")).toContain("settings.json, are whole numbers");
	await play(pi, CLAUDE, filler(100_000), filler(90_000));
	expect([pi.notices("warning"), pi.compactions(), await pi.meter()]).toEqual([[], 1, 200_000]);
});
