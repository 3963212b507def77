// What the manual says that the cap cannot do, and what pi can do without it.
import { expect } from "bun:test";
import { readFileSync } from "node:fs";
import { ROUTER, SWITCHER, TEST_COMMANDS, withCap, withExtensions } from "../support/e2e.ts";
import { filler, prompts } from "../support/server.ts";
import { ON_OPUS } from "../support/terminal.ts";
import { until } from "../support/until.ts";
import {
	CLAUDE,
	CONTEXT_CAP,
	dependency,
	fixture,
	GLOBAL_CAP_FILE,
	GPT,
	NATIVE,
	OLD,
	OTHER_PI,
} from "../support/world.ts";

const { on, onBoth, onCurrent, since, before } = withExtensions(CONTEXT_CAP);
const PROBE = fixture("load-order-probe.ts");
const env = { PI_CONTEXT_CAP: "100k" };

since("0.86.0")(
	"pi's modelOverrides alone compacts early, but not before a paste, and the footer shows the native window",
	async (world) => {
		world.settings({ compaction: { modelOverrides: { [CLAUDE]: { reserveTokens: 800_000 } } } });
		const pi = await world.start({ extensions: [] });
		await pi.prompt(filler(90_000), filler(90_000));
		expect(pi.compactions()).toBe(0);
		await pi.prompt(filler(45_000));
		expect(world.lastRequest.tokens).toBeGreaterThan(200_000);
		expect(pi.compactions()).toBe(1);
		expect(await pi.footerWindow()).toBe(NATIVE);
	},
);

onBoth("a message larger than the cap stays until newer ones push it out", async (world) => {
	const pi = await world.start({ env });
	await pi.prompt(filler(150_000), "small", filler(25_000), "small");
	expect(world.turns.map(({ tokens }) => tokens > 100_000)).toEqual([true, true, true, false]);
});

onBoth("pi compacts before a turn that an extension starts with sendMessage only from 1.2.0", async (world) => {
	const pi = await world.start({ env, also: [TEST_COMMANDS] });
	await pi.prompt(filler(40_000), filler(30_000), `/do-turn ${filler(45_000)}`);
	expect(world.turns).toHaveLength(3);
	if (world.release.isAtLeast("1.2.0")) expect(world.lastRequest.tokens).toBeLessThan(100_000);
	else expect(world.lastRequest.tokens).toBeGreaterThan(100_000);
});

onBoth(
	"load order decides whether an extension sees the cap at start-up, and before 1.2.0 whether its rewrite is sized",
	async (world) => {
		const outcome = async (...extensions) => {
			const pi = await world.start({ env, extensions });
			await pi.prompt(filler(40_000), filler(30_000), "expand");
			const notice = pi.notices().find((text) => text.startsWith("window"));
			return { notice, fitsCap: world.lastRequest.tokens <= 100_000 };
		};
		expect(await outcome(PROBE, CONTEXT_CAP)).toEqual({
			notice: `window ${NATIVE} of ${NATIVE}`,
			fitsCap: true,
		});
		expect(await outcome(CONTEXT_CAP, PROBE)).toEqual({
			notice: `window 100000 of ${NATIVE}`,
			fitsCap: world.release.isAtLeast("1.2.0"),
		});
	},
);

onBoth("two copies of context-cap.ts stop pi from starting", async (world) => {
	const copy = world.write("copy/context-cap.ts", readFileSync(CONTEXT_CAP));
	const { code, stderr } = await world.run({ also: [copy], args: ["-p", "hello"] });
	expect(code).toBe(1);
	expect(stderr).toContain('Flag "--context-cap" conflicts');
});

onBoth("a child process inherits PI_CONTEXT_CAP, and neither the flag nor the command", async (world) => {
	const pi = await world.start({ env, ...withCap("150k") });
	await pi.prompt("/context-cap 300k");
	expect((await pi.send("bash", { command: "echo $PI_CONTEXT_CAP" })).output.trim()).toBe("100k");
});

onCurrent("get_state gives the native window, although the cap applies", async (world) => {
	const pi = await world.start({ env });
	expect((await pi.send("get_state")).model.contextWindow).toBe(NATIVE);
	expect(await pi.footerWindow()).toBe(100_000);
});

since("1.2.0")("pi refuses a prompt with no streamingBehavior while it compacts after a run", async (world) => {
	const pi = await world.start({ env });
	await pi.prompt(filler(45_000));
	world.server.script.push({ text: filler(40_000) });
	world.server.summaryScript.push({ before: () => Bun.sleep(400) });
	await Promise.all([pi.next("compaction_start"), pi.send("prompt", { message: "go on" })]);
	await expect(pi.send("prompt", { message: "more" })).rejects.toThrow("Specify streamingBehavior");
});

since("1.2.0")("during /compact, pi refuses a prompt even with a streamingBehavior, as bare pi does", async (world) => {
	for (const extensions of [[], [CONTEXT_CAP]]) {
		const pi = await world.start({ extensions });
		await pi.prompt(...prompts(2, 25_000));
		let outcome;
		const prompt = () => pi.send("prompt", { message: "more", streamingBehavior: "steer" });
		world.server.summaryScript.push({ before: () => prompt().catch(({ message }) => outcome = message) });
		await pi.send("compact");
		expect(outcome).toContain("compaction is in progress");
	}
});

onBoth("a /fork from before /context-cap SIZE undoes it, with no notice but the one at start-up", async (world) => {
	const pi = await world.start();
	await pi.prompt("one", "two", "/context-cap 100k", "three");
	const { messages } = await pi.send("get_fork_messages");
	const before = pi.notices().length;
	await pi.send("fork", { entryId: messages[1].entryId });
	expect(await pi.footerWindow()).toBe(200_000);
	expect(pi.notices().slice(before)).toEqual([expect.stringContaining("claude-big at 200,000")]);
});

before("0.75.4")("a turn that starts during /compact is lost, as it is on bare pi", async (world) => {
	for (const extensions of [[], [CONTEXT_CAP]]) {
		const pi = await world.start({ extensions });
		await pi.prompt(filler(25_000), filler(25_000));
		const promptMeanwhile = () => pi.send("prompt", { message: "meanwhile" }).then(() => Bun.sleep(300));
		world.server.summaryScript.push({ before: promptMeanwhile });
		await pi.send("compact");
		expect(world.lastRequest.raw).toContain("meanwhile");
		await pi.prompt("last");
		expect(world.lastRequest.raw).not.toContain("meanwhile");
	}
});

since("0.84.4")(
	"a tool result that a context hook shortens is sized whole, so pi compacts without need",
	async (world) => {
		const pi = await world.start({ env, also: [TEST_COMMANDS] });
		await pi.prompt("/do-flag shorten", filler(40_000), filler(35_000));
		world.server.script.push(world.readStep(10_000));
		await pi.prompt("read");
		expect(world.lastRequest.parts.at(-1).text.length).toBeLessThan(100);
		expect(pi.compactions()).toBe(1);
	},
);

onCurrent("after a switch to a capped model in before_agent_start, that one request passes the cap", async (world) => {
	const pi = await world.start({ model: GPT, also: [SWITCHER] });
	await pi.prompt(filler(200_000), filler(25_000), `/switch-in before_agent_start ${CLAUDE}`, "one", "two");
	const [first, second] = world.turns.filter(({ model }) => model === "claude-big");
	expect(first.tokens).toBeGreaterThan(200_000);
	expect(second.tokens).toBeLessThan(200_000);
});

since("0.99.0")(
	"under a virtual model with no window, a compactor sees a window of 0, as on bare pi",
	async (world) => {
		for (const extensions of [[], [CONTEXT_CAP]]) {
			const pi = await world.start({
				model: "router/auto",
				extensions,
				also: [ROUTER, fixture("window-compactor.ts")],
			});
			await pi.prompt(...prompts(2, 25_000));
			await pi.send("compact");
			expect(JSON.parse(await pi.command("/windows")).before).toEqual([0]);
		}
	},
);

onBoth(
	"a compactor that sizes what it keeps by a copy of ctx.model keeps too much, and the cap warns",
	async (world) => {
		const pi = await world.start({ env, also: [fixture("window-compactor.ts")] });
		await pi.prompt("/compact-by keeping a fifth of a copy", ...prompts(12, 10_000));
		expect(world.largestRequestSize).toBeGreaterThan(100_000);
		expect(pi.notices("warning")).toEqual([
			expect.stringContaining("Check in that extension's settings how much it keeps"),
		]);
	},
);

onBoth("outside the terminal, a subagent's warnings go to standard error", async (world) => {
	const pi = await world.start({ also: [fixture("subagents.ts")], env: { CHILD_LOADS: CONTEXT_CAP } });
	world.write(GLOBAL_CAP_FILE, { maxTokens: 1 });
	await pi.prompt("/child-dispose");
	await until(() => pi.stderr.includes('unknown key "maxTokens"'));
	expect(pi.notices("warning")).toEqual([]);
});

on(OTHER_PI ? [] : [OLD])(
	"the window from pi-context-cap outlasts its removal and /reload, until a restart",
	async (world) => {
		world.settings({ packages: [dependency("pi-context-cap")] });
		const options = { ...ON_OPUS, extensions: [TEST_COMMANDS] };
		const windowIn = async (pi) => (await pi.send("get_state")).model.contextWindow;
		const pi = await world.start(options);
		world.settings({});
		await pi.prompt("/do-reload");
		expect(await windowIn(pi)).toBe(200_000);
		expect(await windowIn(await world.start(options))).toBe(NATIVE);
	},
);
