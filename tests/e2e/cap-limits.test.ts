// What the manual says the cap cannot do, and what pi can do without it.
import { expect } from "bun:test";
import { readFileSync } from "node:fs";
import { capped, NEIGHBOUR, withExtensions } from "../support/e2e.ts";
import { filler } from "../support/server.ts";
import { CLAUDE, CONTEXT_CAP, fixture, NATIVE } from "../support/world.ts";

const { both, since } = withExtensions(CONTEXT_CAP);
const BYSTANDER = fixture("bystander.ts");
const env = { PI_CONTEXT_CAP: "100k" };

since("0.86.0")("pi's modelOverrides alone compacts early, but moves no meter and makes no room", async (world) => {
	world.settings({ compaction: { modelOverrides: { [CLAUDE]: { reserveTokens: 800_000 } } } });
	const pi = await world.start({ extensions: [] });
	await pi.prompt(filler(90_000), filler(90_000));
	expect(pi.compactions()).toBe(0);
	await pi.prompt(filler(45_000));
	expect([world.last.tokens > 200_000, pi.compactions(), await pi.meter()]).toEqual([true, 1, NATIVE]);
});

both("a message larger than the cap stays until newer ones push it out", async (world) => {
	const pi = await world.start({ env });
	await pi.prompt(filler(150_000), "small", filler(25_000), "small");
	expect(world.turns.map(({ tokens }) => tokens > 100_000)).toEqual([true, true, true, false]);
});

both("a turn that an extension starts with a message of its own gets no room", async (world) => {
	const pi = await world.start({ env, also: [NEIGHBOUR] });
	await pi.prompt(filler(40_000), filler(30_000), `/do-turn ${filler(45_000)}`);
	expect([world.turns.length, world.last.tokens > 100_000]).toEqual([3, true]);
});

both("load order decides who sees the cap at start-up, and whether a rewritten prompt gets room", async (world) => {
	const outcome = async (...extensions) => {
		const pi = await world.start({ env, extensions });
		await pi.prompt(filler(40_000), filler(30_000), "expand");
		return [pi.notices().find((text) => text.startsWith("window")), world.last.tokens <= 100_000];
	};
	expect(await outcome(BYSTANDER, CONTEXT_CAP)).toEqual([`window ${NATIVE} of ${NATIVE}`, true]);
	expect(await outcome(CONTEXT_CAP, BYSTANDER)).toEqual([`window 100000 of ${NATIVE}`, false]);
});

both("two copies stop pi from starting", async (world) => {
	const copy = world.write("copy/context-cap.ts", readFileSync(CONTEXT_CAP));
	const { code, stderr } = await world.run({ also: [copy], args: ["-p", "hello"] });
	expect([code, stderr]).toEqual([1, expect.stringContaining('Flag "--context-cap" conflicts')]);
});

both("a child process inherits the variable, and neither the flag nor the command", async (world) => {
	const pi = await world.start({ env, ...capped("150k") });
	await pi.prompt("/context-cap 300k");
	expect((await pi.send("bash", { command: "echo $PI_CONTEXT_CAP" })).output.trim()).toBe("100k");
});
