// For a model that no rule caps, /context-cap gives advice. Followed to the letter, it caps that model.
import { expect } from "bun:test";
import { readFileSync } from "node:fs";
import { TEST_COMMANDS, withExtensions } from "../support/e2e.ts";
import { prompts } from "../support/server.ts";
import { CHAT, CONTEXT_CAP, GEMINI, GLOBAL_CAP_FILE, GPT, NATIVE } from "../support/world.ts";

const { onBoth, onCurrent, since } = withExtensions(CONTEXT_CAP, TEST_COMMANDS);

/** Makes the edit that the status asks for, and returns the text that it showed. The status must say to reload. */
async function editAsAdvised(world, pi) {
	const status = await pi.command("/context-cap");
	const pattern = /to cap it +(put|add) (.*\}) (?:in|to) (.*)\n +then run \/reload$/;
	expect(status).toMatch(pattern);
	const [, verb, text, path] = pattern.exec(status);
	expect(path).toBe(world.path(GLOBAL_CAP_FILE));
	world.write(GLOBAL_CAP_FILE, verb === "put" ? text : readFileSync(path, "utf8").replace("{", `{ ${text},`));
	return text;
}

onBoth("the advice caps one model after another, starting with no config file", async (world) => {
	const pi = await world.start();
	for (const model of [GPT, CHAT, GEMINI]) {
		await pi.select(model);
		await editAsAdvised(world, pi);
	}
	await pi.prompt("/do-reload");
	expect(await pi.footerWindowsFor(GPT, CHAT, GEMINI)).toEqual(Array(3).fill(NATIVE / 2));
	expect(await pi.command("/context-cap")).not.toContain("to cap it");
	expect(pi.notices("warning")).toEqual([]);
});

onCurrent("the advice shows a whole file only if the config file is blank", async (world) => {
	const pi = await world.start({ model: GPT });
	const setting = `"models": { "${GPT}": "50%" }`;
	for (const [text, advised] of [["", `{ ${setting} }`], ["// {}\n", `{ ${setting} }`], ["{}", setting]]) {
		world.write(GLOBAL_CAP_FILE, text);
		expect(await editAsAdvised(world, pi)).toBe(advised);
	}
	// A file with a mistake has settings that a whole file would overwrite.
	world.write(GLOBAL_CAP_FILE, '{ "cap": 150k }');
	expect(await editAsAdvised(world, pi)).toBe(setting);
});

onBoth("there is no advice for a model whose cap the user has turned off", async (world) => {
	const pi = await world.start({ model: GPT });
	expect(await pi.command("/context-cap off")).not.toContain("to cap it");
});

const SMALL_SETTINGS = { reserveTokens: 2000, keepRecentTokens: 4000 };

for (const [contextWindow, compaction, share] of [[128_000, {}, 50], [100_000, {}, 75], [32_000, SMALL_SETTINGS, 50]]) {
	onCurrent(`the cap that /context-cap suggests for a window of ${contextWindow} gives no warning`, async (world) => {
		Object.assign(world.providers.resp.models[0], { contextWindow });
		world.settings({ compaction });
		const pi = await world.start({ model: GPT });
		await editAsAdvised(world, pi);
		await pi.prompt("/do-reload", ...prompts(30, contextWindow / 25));
		expect(await pi.footerWindow()).toBe(contextWindow * share / 100);
		expect(pi.compactions()).toBeGreaterThan(1);
		expect(pi.notices("warning")).toEqual([]);
	});
}

for (
	const [tier, size, window] of [[272_000, "price-tier", 272_000], [32_000, "50%", 500_000], [NATIVE, "50%", 500_000]]
) {
	since("0.80.6")(`for a model whose price rises at ${tier}, the advice is ${size}`, async (world) => {
		const rates = { input: 1, output: 1, cacheRead: 1, cacheWrite: 1 };
		world.providers.resp.models[0].cost = { ...rates, tiers: [{ ...rates, inputTokensAbove: tier }] };
		const pi = await world.start({ model: GPT });
		expect(await editAsAdvised(world, pi)).toContain(`"${size}"`);
		await pi.prompt("/do-reload");
		expect(await pi.footerWindow()).toBe(window);
		expect(pi.notices("warning")).toEqual([]);
	});
}

const TOO_SMALL = "first lower reserveTokens and keepRecentTokens\n" +
	'                 under "compaction" in settings.json, then run /reload';

for (
	const [contextWindow, compaction, advice] of [
		[32_000, {}, TOO_SMALL],
		[64_000, {}, TOO_SMALL],
		[200_000, { keepRecentTokens: 90_000 }, TOO_SMALL],
		[NATIVE, { enabled: false }, "first turn on auto-compaction in /settings"],
	]
) {
	onCurrent(
		`where no cap would work in a window of ${contextWindow}, /context-cap says what to change`,
		async (world) => {
			Object.assign(world.providers.resp.models[0], { contextWindow });
			world.settings({ compaction });
			const pi = await world.start({ model: GPT });
			expect(await pi.command("/context-cap")).toEndWith(`\n  to cap it      ${advice}`);
		},
	);
}
