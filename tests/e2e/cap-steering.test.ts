// Files, flag, environment and command.
import { expect } from "bun:test";
import { existsSync } from "node:fs";
import { capped, NEIGHBOUR, withExtensions } from "../support/e2e.ts";
import { CHAT, CLAUDE, CONTEXT_CAP, GPT, NATIVE } from "../support/world.ts";

const { both, once, since } = withExtensions(CONTEXT_CAP, NEIGHBOUR);
const GLOBAL = "agent/extensions/context-cap.json";
const PROJECT = "project/.pi/extensions/context-cap.json";

both("the project wins key by key, and models merges entry by entry", async (world) => {
	world.write(GLOBAL, { cap: "150k", models: { "gpt-big": "300k", "kimi-big": "400k" } });
	world.write(PROJECT, { cap: "120k", models: { "kimi-big": "25%" } });
	expect(await (await world.start(world.trusting)).meters(CLAUDE, GPT, CHAT)).toEqual([120_000, 300_000, 250_000]);
});

since("0.79.1")("an untrusted project's file is not read", async (world) => {
	world.write(PROJECT, { cap: "120k" });
	expect(await (await world.start({ args: ["--no-approve"] })).meter()).toBe(200_000);
});

once("a bad file is reported, and the other layer still applies", async (world) => {
	const path = world.write(GLOBAL, '{\n\t"cap": "150k"\n\t"models": {}\n}');
	world.write(PROJECT, { cap: "120k" });
	const pi = await world.start(world.trusting);
	expect(pi.notices("error")).toEqual([`context-cap: Cannot use ${path}: line 3, column 2: expected a comma or }`]);
	expect(await pi.meter()).toBe(120_000);
});

once("a file with the published package's extra key keeps its cap", async (world) => {
	const path = world.write(GLOBAL, { cap: 250000, maxTokens: 32000, matchPatterns: ["gpt"] });
	const pi = await world.start();
	expect(await pi.meters(GPT, CLAUDE)).toEqual([250_000, NATIVE]);
	expect(pi.notices("warning")).toEqual([expect.stringContaining(`${path}: unknown key "maxTokens". The keys are`)]);
});

both("sizes that format version 1 stored in a session still apply", async (world) => {
	const timestamp = new Date(0).toISOString();
	const header = { type: "session", version: 3, id: "stored", timestamp, cwd: world.path("project") };
	const entry = (id, parentId, size) => ({
		type: "custom",
		customType: "context-cap",
		data: { size },
		id,
		parentId,
		timestamp,
	});
	const pi = await world.start();
	for (
		const [size, window] of [[150000, 150_000], ["25%", 250_000], ["off", NATIVE], ["price-tier", NATIVE], [
			null,
			200_000,
		]]
	) {
		const lines = [header, entry("a", null, 90000), entry("b", "a", size)].map((line) => `${JSON.stringify(line)}\n`);
		await pi.send("switch_session", { sessionPath: world.write(`${window}-${size}.jsonl`, lines.join("")) });
		expect([size, await pi.meter()]).toEqual([size, window]);
	}
});

for (const mode of [["-p"], ["--mode", "json"]]) {
	both(`with ${mode.join(" ")}, an error goes to standard error and the turn goes on`, async (world) => {
		const path = world.write(GLOBAL, { cap: 200 });
		const { stdout, stderr, code } = await world.run({ args: [...mode, "hello"] });
		expect(stderr).toContain(`Cannot use ${path}: cap is 200`);
		expect([code, stdout.includes("Reply 1."), stdout.includes("Cannot use")]).toEqual([0, true, false]);
	});
}

since("0.80.6")("price-tier caps a model where its long-context price starts, and no other", async (world) => {
	const rates = { input: 1, output: 1, cacheRead: 1, cacheWrite: 1 };
	world.providers.resp.models[0].cost = { ...rates, tiers: [{ ...rates, inputTokensAbove: 272_000 }] };
	world.write(GLOBAL, { cap: "price-tier", matchPatterns: ["*"] });
	expect(await (await world.start()).meters(GPT, CLAUDE)).toEqual([272_000, NATIVE]);
});

both("the command beats the flag, the flag the variable, and the variable the files", async (world) => {
	world.write(GLOBAL, { matchPatterns: [], models: { "claude-big": "150k" } });
	const env = { PI_CONTEXT_CAP: "300k" };
	expect(await (await world.start({ env })).meters(CLAUDE, GPT)).toEqual([300_000, 300_000]);
	const pi = await world.start({ env, ...capped("40%") });
	expect(pi.notices()).toEqual(["context-cap: capped 1 model(s); claude-big at 400,000 of 1,000,000"]);
	expect(await pi.meters(CLAUDE, "lab/claude-small")).toEqual([400_000, 80_000]);
	await pi.prompt("/context-cap off");
	expect(await pi.meters(CLAUDE)).toEqual([NATIVE]);
	await pi.prompt("/context-cap reset");
	expect(await pi.meter()).toBe(400_000);
});

once("a bad flag is reported, and the next layer applies", async (world) => {
	const pi = await world.start({ env: { PI_CONTEXT_CAP: "300k" }, ...capped("lots") });
	expect(pi.notices("error")).toEqual([expect.stringContaining('--context-cap is "lots"; expected')]);
	expect(await pi.meter()).toBe(300_000);
});

both("a session's cap survives /reload and resume, follows the tree and stays out of a new session", async (world) => {
	let pi = await world.start();
	const after = (...prompts) => pi.prompt(...prompts).then(() => pi.meter());
	expect(await after("one", "/context-cap 25%", "/context-cap 25%", "two")).toBe(250_000);
	expect(await after("/do-reload")).toBe(250_000);
	pi = await world.resume(pi);
	expect(await pi.meter()).toBe(250_000);
	expect(await after("/do-tree 1")).toBe(200_000);
	expect(await after("/do-tree 2")).toBe(250_000);
	await pi.send("new_session");
	expect(await pi.meter()).toBe(200_000);
	expect([GLOBAL, PROJECT].filter((file) => existsSync(world.path(file)))).toEqual([]);
	expect(world.last.raw).not.toContain("25%");
});

once("nonsense gets a usage line and changes nothing", async (world) => {
	const pi = await world.start();
	await pi.prompt("/context-cap 150k");
	for (const nonsense of ["banana", "150", "120%", "150k please"]) {
		expect(await pi.command(`/context-cap ${nonsense}`)).toContain("Usage: /context-cap [SIZE | reset]");
	}
	expect([await pi.meter(), world.turns]).toEqual([150_000, []]);
});

both("a bare /context-cap explains the cap", async (world) => {
	const path = world.write(GLOBAL, { models: { "lab/claude-*": "150k", "claude-bgi": "90k" } });
	const pi = await world.start();
	await pi.prompt("one");
	const { tokens } = (await pi.send("get_session_stats")).contextUsage;
	expect((await pi.command("/context-cap")).split("\n")).toEqual([
		"context-cap: lab/claude-big",
		"  native window  1,000,000",
		"  cap            150,000",
		"  compacts at    133,616",
		`  used so far    ${tokens.toLocaleString("en-US")}`,
		`  rule           models["lab/claude-*"] = 150000 (${path})`,
		`  unused key     models["claude-bgi"] matches no model (${path})`,
	]);
});
