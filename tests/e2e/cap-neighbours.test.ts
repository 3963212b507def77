// Other sessions and other extensions' requests fare as on bare pi, and leave the session's cap alone.
import { expect } from "bun:test";
import { readFileSync } from "node:fs";
import { capped, withExtensions } from "../support/e2e.ts";
import { filler } from "../support/server.ts";
import { CLAUDE, CONTEXT_CAP, dependency, fixture, GPT, NATIVE } from "../support/world.ts";

const { both, since } = withExtensions(CONTEXT_CAP, fixture("children.ts"));
const env = { CHILD_LOADS: CONTEXT_CAP };
const CHILD = { call: { name: "child", args: {} } };
const limits = (requests) => requests.map(({ limit }) => limit);

both("a child on ctx.model keeps its output limit", async (world) => {
	for (const extensions of [[fixture("children.ts")], world.extensions]) {
		await (await world.start({ extensions })).prompt("/child-prompt 199000");
	}
	const [bare, ours] = limits(world.server.requests);
	expect([ours, bare > 30_000]).toEqual([bare, true]);
});

both("a child that is disposed without a shutdown harms neither itself nor the catalog", async (world) => {
	const pi = await world.start({ env });
	expect(await pi.command("/child-dispose")).toBe("child 200000");
	expect(pi.stderr).toBe("");
	expect(await pi.meters(GPT, CLAUDE)).toEqual([NATIVE, 200_000]);
	const { models } = await pi.send("get_available_models");
	expect(models.find(({ id }) => id === "claude-big").contextWindow).toBe(NATIVE);
});

since("0.84.4")("16 children in a tool loop leave the parent under its cap", async (world) => {
	const pi = await world.start({ env, ...capped("80k") });
	world.server.script.push(...Array(16).fill(CHILD));
	await pi.prompt("work");
	expect([world.turns.length, await pi.meter()]).toEqual([17, 80_000]);
	expect(world.largest).toBeWithin(50_000, 80_000);
});

both("a capped child leaves an uncapped parent uncompacted", async (world) => {
	const pi = await world.start({ env });
	await pi.prompt("/context-cap off", filler(150_000), filler(150_000));
	world.server.script.push(CHILD, { call: { name: "child", args: { stays: true } } });
	await pi.prompt("work", "more");
	expect([pi.compactions(), world.last.tokens > 310_000, await pi.meter()]).toEqual([0, true, NATIVE]);
});

both("of two sessions that share their settings, only the capped one compacts", async (world) => {
	const pi = await world.start({ env });
	expect(await pi.command("/child-pair")).toBe("compacted true,false; enabled false");
});

both("two sessions that share one loaded copy each have a cap", async (world) => {
	const pi = await world.start({ env });
	expect(await pi.command("/child-pair shared")).toBe("compacted true,true; enabled false");
});

both("an extension's own compaction gets the true reserve and output limit, and is paid for once", async (world) => {
	const summaries = async (extensions) => {
		const pi = await world.start({ extensions, env: { OWN_COMPACTION: "1" } });
		await pi.prompt("/context-cap off", filler(250_000), filler(25_000), "/context-cap reset");
		await (extensions.includes(CONTEXT_CAP) ? pi.prompt("more") : pi.send("compact"));
		expect([pi.compactions(), pi.notices().at(-1)]).toEqual([1, "reserve 16384"]);
		return limits(world.server.requests.splice(0).filter(({ isSummary }) => isSummary));
	};
	const bare = await summaries([fixture("children.ts")]);
	expect(bare).toHaveLength(1);
	expect(await summaries(world.extensions)).toEqual(bare);
});

since("0.84.2")("a request to a provider that an extension registered keeps its output limit", async (world) => {
	await (await world.start()).prompt("/own-provider");
	expect(world.turns.map(({ model, limit }) => [model, limit])).toEqual([["claude-own", 64_000]]);
});

since("0.99.0")("another extension's request keeps its output limit, through the registry or not", async (world) => {
	const pi = await world.start({ env: { PI_CONTEXT_CAP: "100k" }, also: [fixture("bystander.ts")] });
	await pi.prompt("/ask registry", "/ask own-client");
	expect(limits(world.turns)).toEqual([64_000, 64_000]);
});

since("0.84.0")("beside @tintinweb/pi-subagents, parent and child each keep their own cap", async (world) => {
	world.write("agent/extensions/context-cap.ts", readFileSync(CONTEXT_CAP));
	const pi = await world.start({ extensions: [dependency("@tintinweb/pi-subagents/src/index.ts")] });
	await pi.prompt("/context-cap 400k", filler(150_000), filler(150_000));
	const task = { prompt: filler(60_000, "task"), description: "Read", subagent_type: "general-purpose" };
	world.server.script.push(
		{ call: { name: "Agent", args: { ...task, run_in_background: false } } },
		...Array(14).fill(world.read(10_000)),
		{ text: "The child is done." },
	);
	await pi.prompt("delegate");
	const child = world.turns.slice(3, -1).map(({ tokens }) => tokens);
	expect([child.length, Math.max(...child) < 200_000]).toEqual([15, world.line.has("0.84.4")]);
	expect(world.last.parts.at(-1).text).toContain("The child is done.");
	expect([pi.compactions(), world.last.tokens > 360_000, await pi.meter()]).toEqual([0, true, 400_000]);
	expect(new Set(limits(world.turns))).toEqual(new Set([64_000]));
});
