// Sessions in one process each have their own cap, and do not affect each other's.
import { expect } from "bun:test";
import { readFileSync } from "node:fs";
import { withCap, withExtensions } from "../support/e2e.ts";
import { filler } from "../support/server.ts";
import { CLAUDE, CONTEXT_CAP, dependency, fixture, GPT, NATIVE } from "../support/world.ts";

const { onBoth, since } = withExtensions(CONTEXT_CAP, fixture("subagents.ts"));
const env = { CHILD_LOADS: CONTEXT_CAP };
const CHILD = { call: { name: "child", args: {} } };
const outputLimits = (requests) => requests.map(({ limit }) => limit);

onBoth("a child session on ctx.model keeps its output limit", async (world) => {
	for (const extensions of [[fixture("subagents.ts")], world.extensions]) {
		await (await world.start({ extensions })).prompt("/child-prompt 199000");
	}
	const [bare, ours] = outputLimits(world.server.requests);
	expect(ours).toEqual(bare);
	expect(bare).toBeGreaterThan(30_000);
});

onBoth(
	"a child session that is disposed without a shutdown causes no error and leaves the catalog unchanged",
	async (world) => {
		const pi = await world.start({ env });
		expect(await pi.command("/child-dispose")).toBe("child 200000");
		expect(pi.stderr).toBe("");
		expect(await pi.footerWindowsFor(GPT, CLAUDE)).toEqual([NATIVE, 200_000]);
		const { models } = await pi.send("get_available_models");
		expect(models.find(({ id }) => id === "claude-big").contextWindow).toBe(NATIVE);
	},
);

since("0.84.4")("16 child sessions in a tool loop leave the parent under its cap", async (world) => {
	const pi = await world.start({ env, ...withCap("80k") });
	world.server.script.push(...Array(16).fill(CHILD));
	await pi.prompt("work");
	expect(world.turns).toHaveLength(17);
	expect(await pi.footerWindow()).toBe(80_000);
	expect(world.largestRequestSize).toBeWithin(50_000, 80_000);
});

onBoth("a capped child session does not make an uncapped parent compact", async (world) => {
	const pi = await world.start({ env });
	await pi.prompt("/context-cap off", filler(150_000), filler(150_000));
	world.server.script.push(CHILD, { call: { name: "child", args: { stays: true } } });
	await pi.prompt("work", "more");
	expect(pi.compactions()).toBe(0);
	expect(world.lastRequest.tokens).toBeGreaterThan(310_000);
	expect(await pi.footerWindow()).toBe(NATIVE);
});

onBoth("of two sessions that share their settings, only the capped one compacts", async (world) => {
	const pi = await world.start({ env });
	expect(await pi.command("/child-pair")).toBe("compacted true,false; enabled false");
});

onBoth("two sessions that share one loaded copy of the extension each have a cap", async (world) => {
	const pi = await world.start({ env });
	expect(await pi.command("/child-pair shared")).toBe("compacted true,true; enabled false");
});

onBoth("after one session on a shared loader is disposed, the later ones have the flag's cap", async (world) => {
	const pi = await world.start({ env });
	expect(await pi.command("/child-succession hello")).toBe("compacted true,true; windows 150000,150000");
});

onBoth("on a shared loader, /context-cap SIZE caps the session in which it was run", async (world) => {
	const pi = await world.start({ env });
	expect(await pi.command("/child-succession /context-cap 300k")).toBe("compacted false,true; windows 300000,150000");
});

since("0.84.0")("beside @tintinweb/pi-subagents, parent and child each keep their own cap", async (world) => {
	world.write("agent/extensions/context-cap.ts", readFileSync(CONTEXT_CAP));
	const pi = await world.start({ extensions: [dependency("@tintinweb/pi-subagents/src/index.ts")] });
	await pi.prompt("/context-cap 400k", filler(150_000), filler(150_000));
	const task = { prompt: filler(60_000, "task"), description: "Read", subagent_type: "general-purpose" };
	world.server.script.push(
		{ call: { name: "Agent", args: { ...task, run_in_background: false } } },
		...Array(14).fill(world.readStep(10_000)),
		{ text: "The child is done." },
	);
	await pi.prompt("delegate");
	const childSizes = world.turns.slice(3, -1).map(({ tokens }) => tokens);
	expect(childSizes).toHaveLength(15);
	expect(Math.max(...childSizes) < 200_000, "the child stays under its cap").toBe(world.release.isAtLeast("0.84.4"));
	expect(world.lastRequest.parts.at(-1).text).toContain("The child is done.");
	expect(pi.compactions()).toBe(0);
	expect(world.lastRequest.tokens).toBeGreaterThan(360_000);
	expect(await pi.footerWindow()).toBe(400_000);
	expect(new Set(outputLimits(world.turns))).toEqual(new Set([64_000]));
});
