// From pi 1.2.0, the cap sizes whatever starts a run as pi is about to send it, and stays out of every message's way.
import { expect } from "bun:test";
import { withCap, withExtensions } from "../support/e2e.ts";
import { outline } from "../support/notes.ts";
import { filler, prompts } from "../support/server.ts";
import { until } from "../support/until.ts";
import { CONTEXT_CAP, fixture } from "../support/world.ts";

const { since } = withExtensions(CONTEXT_CAP, fixture("run-starter.ts"));
const LARGE = filler(40_000, "large");

/** Each way gives the prompts that make pi send `LARGE`. */
const WAYS = {
	"a skill": ["/skill:large"],
	"a prompt template": ["/template"],
	"an extension's turn": [`/start-turn ${LARGE}`],
	"a message kept for the next turn": [`/keep-for-next-turn ${LARGE}`, "go on"],
};

since("1.2.0")("pi compacts once before a large skill, template or extension's message", async (world) => {
	world.writeSkill("large", LARGE);
	world.write("agent/prompts/template.md", LARGE);
	const pi = await world.start(withCap("100k"));
	for (const [way, steps] of Object.entries(WAYS)) {
		await pi.prompt(...prompts(2, 35_000), ...steps);
		expect(world.lastRequest.raw, way).toContain(LARGE);
		expect(world.largestRequestSize, way).toBeLessThan(100_000);
		expect(pi.compactionsStarted(), way).toBe(1);
		expect(pi.notices("warning"), way).toEqual([]);
		await world.newSession(pi);
	}
});

since("1.2.0")("a prompt that another extension shortens or sends again causes no compaction", async (world) => {
	const pi = await world.start({ ...withCap("100k"), also: [fixture("prompt-rewriter.ts")] });
	await pi.prompt(...prompts(2, 30_000), filler(40_000, "shrink"), filler(15_000, "resend"));
	expect(outline(world.lastRequest).slice(-3)).toEqual(["short", "assistant", "resend"]);
	expect(pi.compactionsStarted()).toBe(0);
});

since("1.2.0")("a turn with null content leaves the cap working", async (world) => {
	const pi = await world.start(withCap("100k"));
	await pi.prompt("one", "/start-turn");
	expect(world.turns).toHaveLength(2);
	expect(pi.notices("warning")).toEqual([]);
	expect(await pi.footerWindow()).toBe(100_000);
});

since("1.2.0")("pi -p answers a follow-up that an extension sends from agent_before_settle", async (world) => {
	const { stdout } = await world.run({ args: ["-p", "/send-before-settle more", "one"] });
	expect(outline(world.lastRequest)).toEqual(["one", "assistant", "more"]);
	expect(stdout).toBe("Reply 2.\n");
});

since("1.2.0")("a follow-up from agent_before_settle is answered straight after a compaction too", async (world) => {
	const pi = await world.start(withCap("100k"));
	world.server.script.push({}, { text: filler(40_000) });
	await pi.prompt(filler(45_000), "/send-before-settle more", "go on");
	await until(() => outline(world.lastRequest).at(-1) === "more");
	expect(outline(world.lastRequest)[0]).toBe("summary");
});

since("1.2.0")("the cap overrides no method that sends a message, and has no hook that delays one", async (world) => {
	const pi = await world.start({ extensions: [CONTEXT_CAP, fixture("session-probe.ts")] });
	const shown = await pi.command("/probe session_start input resources_discover agent_before_settle");
	expect(JSON.parse(shown)).toEqual({
		overridden: [
			"_exceedsCompactionThreshold",
			"_prepareRun",
			"_runBeforeSettleBoundary",
			"_startRun",
			"getContextUsage",
			"setModel",
		],
		hooked: ["session_start"],
	});
});

since("1.2.0")(
	"in _prepareRun, pi checks, then emits before_agent_start, and has not added the prompt",
	async (world) => {
		const pi = await world.start({ extensions: [fixture("prepare-run-probe.ts"), fixture("run-starter.ts")] });
		await pi.prompt("one", "/keep-for-next-turn kept", "two", "/start-turn job");
		const order = ["_prepareRun starts", "check", "before_agent_start", "_prepareRun returns"];
		// Each step shows how many messages the conversation has. The first run has no reply to check.
		expect(pi.notices().slice(3)).toEqual([2, 5].flatMap((count) => order.map((step) => `${step} at ${count}`)));
	},
);
