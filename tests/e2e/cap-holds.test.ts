// The cap reaches every kind of model, outlasts what pi does to them, and bounds the requests.
import { expect } from "bun:test";
import { rmSync } from "node:fs";
import { capped, NEIGHBOUR, ROUTER, withExtensions } from "../support/e2e.ts";
import { chinese, countChinese, filler } from "../support/server.ts";
import { CHAT, CLAUDE, CONTEXT_CAP, GEMINI, GPT, NATIVE } from "../support/world.ts";

const { both, once, since } = withExtensions(CONTEXT_CAP, NEIGHBOUR);
const FILE = "agent/extensions/context-cap.json";
const OPUS = "anthropic/claude-opus-4-6";
const prompts = (count, tokens) => Array.from({ length: count }, (_, n) => filler(tokens, `prompt ${n}`));

for (const model of [CLAUDE, CHAT, GPT, GEMINI]) {
	both(`compaction fires at the cap and not before, on ${model}`, async (world) => {
		world.write(FILE, { cap: "100k", matchPatterns: ["*"] });
		const pi = await world.start({ model });
		await pi.prompt(...prompts(4, 19_000));
		expect(pi.compactions()).toBe(0);
		world.server.script.push({ text: filler(9_000) });
		await pi.prompt("a long answer, please");
		expect([pi.compactions(), await pi.meter()]).toEqual([1, 100_000]);
		await pi.prompt("more");
		expect(world.last.tokens).toBeLessThan(40_000);
	});
}

both("built-in models are capped, counted and never raised", async (world) => {
	// The key only makes the built-in models selectable. Nothing is sent.
	const pi = await world.start({ model: OPUS, env: { ANTHROPIC_API_KEY: "unused" } });
	expect(await pi.meter()).toBe(200_000);
	expect(pi.notices()).toEqual([
		expect.stringMatching(/^context-cap: capped \d+ model\(s\); claude-opus-4-6 at 200,000 of 1,000,000$/),
	]);
	world.write(FILE, {
		matchPatterns: [],
		models: { [OPUS]: "300k", "claude-small": "300k", "gpt-big": "90k", nope: "90k" },
	});
	expect(await pi.command("/do-reload")).toBe(
		"context-cap: capped 2 model(s); claude-opus-4-6 at 300,000 of 1,000,000",
	);
	const meters = await pi.meters(OPUS, "lab/claude-small", GPT, CLAUDE);
	expect(meters).toEqual([300_000, 200_000, 90_000, NATIVE]);
});

once("no notice comes when nothing is capped", async (world) => {
	world.write(FILE, { matchPatterns: [] });
	const pi = await world.start();
	expect([pi.notices(), await pi.meter()]).toEqual([[], NATIVE]);
});

both("a built-in provider behind a proxy, with modelOverrides, is capped", async (world) => {
	const modelOverrides = { "claude-sonnet-4-6": { contextWindow: 600_000 } };
	world.providers.anthropic = { baseUrl: world.server.url, apiKey: "test-key", modelOverrides };
	world.write(FILE, { cap: "10%" });
	const pi = await world.start({ model: OPUS });
	await pi.prompt(...prompts(2, 30_000));
	expect([pi.compactions(), await pi.meter()]).toEqual([0, 100_000]);
	await pi.pick("anthropic/claude-sonnet-4-6");
	await pi.prompt("go on");
	expect([pi.compactions(), await pi.meter()]).toEqual([1, 60_000]);
});

both("the cap is there at once after anything that replaces the model", async (world) => {
	world.write(FILE, { cap: "10%" });
	const pi = await world.start();
	await pi.prompt("one");
	const first = await pi.sessionFile();
	const actions = {
		"a switch and back": () => pi.pick(GPT).then(() => pi.pick(CLAUDE)),
		"a refresh": () => pi.prompt("/do-refresh"),
		"the same pick again": () => pi.pick(CLAUDE),
		"a new provider": () => pi.prompt("/do-register lab"),
		"a reload": () => pi.prompt("/do-reload"),
		"a new session": () => pi.send("new_session"),
		"a resume": () => pi.send("switch_session", { sessionPath: first }),
	};
	for (const [name, action] of Object.entries(actions)) {
		await action();
		expect([name, await pi.meter()]).toEqual([name, 100_000]);
	}
	await pi.prompt(...prompts(3, 30_000));
	expect(pi.compactions()).toBe(1);
});

both("/reload applies a raised, lowered or removed cap, to models met before too", async (world) => {
	const env = { ANTHROPIC_API_KEY: "unused" };
	const script = world.write("agent/extensions/cap.ts", await Bun.file(CONTEXT_CAP).text());
	const pi = await world.start({ model: OPUS, env, extensions: [NEIGHBOUR] });
	const meters = async (change) => {
		change();
		await pi.prompt("/do-reload");
		return [await pi.meter(), ...await pi.meters(CLAUDE, OPUS)];
	};
	for (const [cap, window] of [["400k", 400_000], ["90k", 90_000], ["off", NATIVE], ["50%", 500_000]]) {
		expect(await meters(() => world.write(FILE, { cap }))).toEqual([window, window, window]);
	}
	expect(await meters(() => rmSync(script))).toEqual([NATIVE, NATIVE, NATIVE]);
});

for (const flag of ["quick-input", "slow-input"]) {
	both(`pi compacts before a large paste, beside a neighbour with ${flag}`, async (world) => {
		const pi = await world.start(capped("100k"));
		await pi.prompt(`/do-flag ${flag}`, ...prompts(7, 10_000));
		expect(pi.compactions()).toBe(0);
		const paste = filler(45_000, "paste");
		await pi.prompt(paste);
		expect(world.largest).toBeLessThanOrEqual(100_000);
		expect(world.server.requests.flatMap((r) => r.parts).filter(({ text }) => text.includes(paste))).toHaveLength(1);
		expect([pi.compactions(), await pi.meter()]).toEqual([1, 100_000]);
	});
}

both("room is made for a prompt that a command sends", async (world) => {
	const pi = await world.start(capped("100k"));
	await pi.prompt("/do-flag slow-input", ...prompts(2, 35_000), "/do-paste 45000");
	while (world.turns.length < 3) await Bun.sleep(20);
	expect(world.largest).toBeLessThan(100_000);
});

both("a prompt is sized by its script", async (world) => {
	world.server.traits.count = countChinese;
	const pi = await world.start();
	await pi.prompt(...Array(8).fill(chinese(25_000)));
	expect([pi.compactions(), world.last.tokens > 160_000]).toEqual([0, true]);
	await pi.prompt(chinese(70_000));
	expect([pi.compactions(), world.largest < 200_000]).toEqual([1, true]);
});

both("with a server that reports no usage, room is made for a paste, or it says once that it cannot", async (world) => {
	world.server.traits.reportsUsage = false;
	const pi = await world.start({ model: CHAT, ...capped("100k") });
	await pi.prompt(...prompts(7, 10_000), filler(45_000, "paste"));
	const canAct = world.line.has("0.84.3") || !world.line.has("0.80.0");
	expect([pi.compactions(), world.largest < 100_000]).toEqual([Number(canAct), canAct]);
	expect(pi.notices("warning")).toEqual(canAct ? [] : [expect.stringContaining("no usage, so the cap cannot act")]);
});

both("room is made for a paste after an aborted reply, and for a user's shell output", async (world) => {
	const pi = await world.start(capped("100k"));
	await pi.prompt(...prompts(7, 10_000));
	world.server.script.push({ before: () => pi.send("abort") });
	await pi.prompt("never mind", filler(45_000, "paste"));
	expect(pi.compactions()).toBe(1);
	world.read(10_000);
	for (let n = 0; n < 4; n++) await pi.send("bash", { command: "cat 10000.txt" });
	await pi.prompt("see above");
	expect(world.largest).toBeLessThanOrEqual(100_000);
});

for (const streamingBehavior of ["steer", "followUp"]) {
	since("0.84.4")(`pi compacts once before a paste queued as ${streamingBehavior}`, async (world) => {
		const pi = await world.start(capped("100k"));
		await pi.prompt(...prompts(7, 10_000));
		const message = filler(45_000, "paste");
		world.server.script.push(world.read(100, { before: () => pi.send("prompt", { message, streamingBehavior }) }));
		world.server.script.push(world.read(100), world.read(100));
		await pi.prompt("work");
		expect(world.last.parts.filter(({ text }) => text === message)).toHaveLength(1);
		expect(world.largest).toBeLessThanOrEqual(100_000);
		expect(pi.compactions()).toBe(1);
	});
}

both("a loop of 16 results of 10k finishes, and stays under 80k where pi checks inside a run", async (world) => {
	const pi = await world.start(capped("80k"));
	world.server.script.push(...Array(16).fill(world.read(10_000)), { text: "All read." });
	await pi.prompt("read");
	expect(world.turns).toHaveLength(17);
	expect((await pi.send("get_last_assistant_text")).text).toBe("All read.");
	expect(world.largest <= 80_000).toBe(world.line.has("0.84.4"));
	await pi.prompt("next");
	expect(world.last.tokens).toBeLessThan(80_000);
});

since("0.99.0")("under a router, each physical model has its own cap", async (world) => {
	world.write(FILE, { cap: "80k", models: { "gpt-big": "120k" } });
	const pi = await world.start({ model: "router/auto", also: [ROUTER] });
	world.server.script.push(...Array(16).fill(world.read(10_000)));
	await pi.prompt("read", "/do-refresh", filler(45_000, "paste"));
	expect(world.largest).toBeLessThanOrEqual(80_000);
	expect(await pi.meter()).toBe(80_000);
	await pi.prompt(`/route ${GPT}`, "hello");
	expect(await pi.meter()).toBe(120_000);
	expect(await pi.command("/context-cap 90k")).toContain(GPT);
	expect(await pi.meter()).toBe(90_000);
	// Some releases give a summary 0.8 or 0.5 of the true reserve.
	for (const { isSummary, limit } of world.server.requests) {
		expect(isSummary ? [64_000, 13_107, 8_192] : [64_000]).toContain(limit);
	}
});

since("0.99.0")("under a router, the cap is that of the model about to answer", async (world) => {
	world.write(FILE, { cap: "80k" });
	const pi = await world.start({ model: "router/auto", also: [ROUTER] });
	await pi.prompt(...prompts(2, 30_000), `/route ${GPT}`, filler(45_000, "paste"));
	expect([pi.compactions(), world.last.tokens > 100_000]).toEqual([0, true]);
	await pi.prompt(`/route ${CLAUDE}`, "back");
	expect([pi.compactions(), world.last.model, world.last.tokens < 80_000]).toEqual([1, "claude-big", true]);
});
