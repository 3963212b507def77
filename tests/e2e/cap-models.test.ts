// The cap applies to every kind of model, and stays when pi replaces the model object.
import { expect } from "bun:test";
import { TEST_COMMANDS, withExtensions } from "../support/e2e.ts";
import { prompts } from "../support/server.ts";
import { CLAUDE, CONTEXT_CAP, GLOBAL_CAP_FILE, GPT, NATIVE, OPUS } from "../support/world.ts";

const { onBoth } = withExtensions(CONTEXT_CAP, TEST_COMMANDS);

onBoth("built-in models are capped and counted in the notice, and no window is raised", async (world) => {
	// The key only makes the built-in models selectable. Nothing is sent.
	const pi = await world.start({ model: OPUS, env: { ANTHROPIC_API_KEY: "unused" } });
	expect(await pi.footerWindow()).toBe(200_000);
	expect(pi.notices()).toEqual([
		expect.stringMatching(/^context-cap: capped \d+ model\(s\); claude-opus-4-6 at 200,000 of 1,000,000$/),
	]);
	world.write(GLOBAL_CAP_FILE, {
		matchPatterns: [],
		models: { [OPUS]: "300k", "claude-small": "300k", "gpt-big": "90k", nope: "90k" },
	});
	expect((await pi.command("/do-reload")).split("\n")).toEqual([
		"context-cap: capped 2 model(s); claude-opus-4-6 at 300,000 of 1,000,000",
	]);
	const windows = await pi.footerWindowsFor(OPUS, "lab/claude-small", GPT, CLAUDE);
	expect(windows).toEqual([300_000, 200_000, 90_000, NATIVE]);
});

onBoth("a built-in provider behind a proxy, with modelOverrides, is capped", async (world) => {
	const modelOverrides = { "claude-sonnet-4-6": { contextWindow: 600_000 } };
	world.providers.anthropic = { baseUrl: world.server.url, apiKey: "test-key", modelOverrides };
	world.write(GLOBAL_CAP_FILE, { cap: "10%" });
	const pi = await world.start({ model: OPUS });
	await pi.prompt(...prompts(2, 30_000));
	expect(pi.compactions()).toBe(0);
	expect(await pi.footerWindow()).toBe(100_000);
	await pi.select("anthropic/claude-sonnet-4-6");
	await pi.prompt("go on");
	expect(pi.compactions()).toBe(1);
	expect(await pi.footerWindow()).toBe(60_000);
});

onBoth("the cap still applies after each action that replaces the model object", async (world) => {
	world.write(GLOBAL_CAP_FILE, { cap: "10%" });
	const pi = await world.start();
	await pi.prompt("one");
	const first = await pi.sessionFile();
	const actions = {
		"a switch and back": () => pi.select(GPT).then(() => pi.select(CLAUDE)),
		"a refresh": () => pi.prompt("/do-refresh"),
		"selecting the same model again": () => pi.select(CLAUDE),
		"a new provider": () => pi.prompt("/do-register lab"),
		"a reload": () => pi.prompt("/do-reload"),
		"a new session": () => pi.send("new_session"),
		"a resume": () => pi.send("switch_session", { sessionPath: first }),
	};
	for (const [name, action] of Object.entries(actions)) {
		await action();
		expect(await pi.footerWindow(), name).toBe(100_000);
	}
	await pi.prompt(...prompts(3, 30_000));
	expect(pi.compactions()).toBe(1);
});
