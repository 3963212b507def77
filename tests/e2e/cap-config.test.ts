// Where a cap comes from: the config files, the flag and the environment variable.
import { expect } from "bun:test";
import { rmSync } from "node:fs";
import { TEST_COMMANDS, withCap, withExtensions } from "../support/e2e.ts";
import { CHAT, CLAUDE, CONTEXT_CAP, GLOBAL_CAP_FILE, GPT, NATIVE, OPUS, PROJECT_CAP_FILE } from "../support/world.ts";

const { onBoth, onCurrent, since } = withExtensions(CONTEXT_CAP, TEST_COMMANDS);

onBoth("the project's context-cap.json wins key by key, and models merges entry by entry", async (world) => {
	world.write(GLOBAL_CAP_FILE, { cap: "150k", models: { "gpt-big": "300k", "kimi-big": "400k" } });
	world.write(PROJECT_CAP_FILE, { cap: "120k", models: { "kimi-big": "25%" } });
	expect(await (await world.start(world.trusting)).footerWindowsFor(CLAUDE, GPT, CHAT)).toEqual([
		120_000,
		300_000,
		250_000,
	]);
});

since("0.79.1")("an untrusted project's context-cap.json is not read", async (world) => {
	world.write(PROJECT_CAP_FILE, { cap: "120k" });
	expect(await (await world.start({ args: ["--no-approve"] })).footerWindow()).toBe(200_000);
});

onCurrent("an invalid context-cap.json is reported, and the other one still applies", async (world) => {
	const path = world.write(GLOBAL_CAP_FILE, '{\n\t"cap": "150k"\n\t"models": {}\n}');
	world.write(PROJECT_CAP_FILE, { cap: "120k" });
	const pi = await world.start(world.trusting);
	expect(pi.notices("error")).toEqual([`context-cap: Cannot use ${path}: line 3, column 2: expected a comma or }`]);
	expect(await pi.footerWindow()).toBe(120_000);
});

onCurrent("a file with pi-context-cap's maxTokens key gets a warning, and its cap applies", async (world) => {
	const path = world.write(GLOBAL_CAP_FILE, { cap: 250000, maxTokens: 32000, matchPatterns: ["gpt"] });
	const pi = await world.start();
	expect(await pi.footerWindowsFor(GPT, CLAUDE)).toEqual([250_000, NATIVE]);
	expect(pi.notices("warning")).toEqual([expect.stringContaining(`${path}: unknown key "maxTokens". The keys are`)]);
});

for (const mode of [["-p"], ["--mode", "json"]]) {
	onBoth(`with ${mode.join(" ")}, a config error goes to standard error and the turn goes on`, async (world) => {
		const path = world.write(GLOBAL_CAP_FILE, { cap: 200 });
		const { stdout, stderr, code } = await world.run({ args: [...mode, "hello"] });
		expect(stderr).toContain(`Cannot use ${path}: cap is 200`);
		expect(code).toBe(0);
		expect(stdout).toContain("Reply 1.");
		expect(stdout).not.toContain("Cannot use");
	});
}

since("0.80.6")("price-tier caps a model where its long-context price starts, and no other", async (world) => {
	const rates = { input: 1, output: 1, cacheRead: 1, cacheWrite: 1 };
	world.providers.resp.models[0].cost = { ...rates, tiers: [{ ...rates, inputTokensAbove: 272_000 }] };
	world.write(GLOBAL_CAP_FILE, { cap: "price-tier", matchPatterns: ["*"] });
	expect(await (await world.start()).footerWindowsFor(GPT, CLAUDE)).toEqual([272_000, NATIVE]);
});

onBoth("the command beats the flag, the flag the variable, and the variable the files", async (world) => {
	world.write(GLOBAL_CAP_FILE, { matchPatterns: [], models: { "claude-big": "150k" } });
	const env = { PI_CONTEXT_CAP: "300k" };
	expect(await (await world.start({ env })).footerWindowsFor(CLAUDE, GPT)).toEqual([300_000, 300_000]);
	const pi = await world.start({ env, ...withCap("40%") });
	expect(pi.notices()).toEqual([
		expect.stringMatching(/^context-cap: capped \d{3,} model\(s\); claude-big at 400,000 of 1,000,000$/),
	]);
	expect(await pi.footerWindowsFor(CLAUDE, "lab/claude-small")).toEqual([400_000, 80_000]);
	await pi.prompt("/context-cap off");
	expect(await pi.footerWindowsFor(CLAUDE)).toEqual([NATIVE]);
	await pi.prompt("/context-cap reset");
	expect(await pi.footerWindow()).toBe(400_000);
});

onCurrent("an invalid --context-cap is reported, and PI_CONTEXT_CAP applies", async (world) => {
	const pi = await world.start({ env: { PI_CONTEXT_CAP: "300k" }, ...withCap("lots") });
	expect(pi.notices("error")).toEqual([expect.stringContaining('--context-cap is "lots"; expected')]);
	expect(await pi.footerWindow()).toBe(300_000);
});

onBoth("the status repeats the error of each file, flag and variable that it ignores", async (world) => {
	world.write(GLOBAL_CAP_FILE, '{ "matchPatterns": ["claude" "gpt"] }');
	world.write(PROJECT_CAP_FILE, { cap: 200 });
	const args = [...world.trusting.args, ...withCap("lots").args];
	const pi = await world.start({ model: GPT, args, env: { PI_CONTEXT_CAP: "some" } });
	const errors = pi.notices("error").map((text) => text.replace("context-cap: ", "  ignored        "));
	expect(errors).toHaveLength(4);
	const status = await pi.command("/context-cap");
	expect(status.split("\n").slice(-4)).toEqual(errors);
	expect(status).not.toContain("to cap it");
});

onBoth("the status forgets an error once the file is corrected, and keeps none of the command's", async (world) => {
	world.write(GLOBAL_CAP_FILE, { cap: 200 });
	const pi = await world.start();
	expect(await pi.command("/context-cap 150k")).toContain("ignored        Cannot use");
	world.write(GLOBAL_CAP_FILE, { cap: "200k" });
	await pi.prompt("/do-reload", "/context-cap lots");
	expect(await pi.command("/context-cap")).not.toContain("ignored");
});

onBoth("/reload applies a raised, lowered or removed cap, also to models that were used before", async (world) => {
	const env = { ANTHROPIC_API_KEY: "unused" };
	const script = world.write("agent/extensions/cap.ts", await Bun.file(CONTEXT_CAP).text());
	const pi = await world.start({ model: OPUS, env, extensions: [TEST_COMMANDS] });
	const windowsAfter = async (change) => {
		change();
		await pi.prompt("/do-reload");
		return [await pi.footerWindow(), ...await pi.footerWindowsFor(CLAUDE, OPUS)];
	};
	for (const [cap, window] of [["400k", 400_000], ["90k", 90_000], ["off", NATIVE], ["50%", 500_000]]) {
		expect(await windowsAfter(() => world.write(GLOBAL_CAP_FILE, { cap }))).toEqual([window, window, window]);
	}
	expect(await windowsAfter(() => rmSync(script))).toEqual([NATIVE, NATIVE, NATIVE]);
});
