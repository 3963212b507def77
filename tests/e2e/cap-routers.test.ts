// Under a virtual model, the cap is that of the physical model.
import { expect } from "bun:test";
import { ROUTER, TEST_COMMANDS, withExtensions } from "../support/e2e.ts";
import { filler, prompts } from "../support/server.ts";
import { CLAUDE, CONTEXT_CAP, GLOBAL_CAP_FILE, GPT } from "../support/world.ts";

const { since } = withExtensions(CONTEXT_CAP, TEST_COMMANDS);

since("0.99.0")("under a router, each physical model has its own cap", async (world) => {
	world.write(GLOBAL_CAP_FILE, { cap: "80k", models: { "gpt-big": "120k" } });
	const pi = await world.start({ model: "router/auto", also: [ROUTER] });
	world.server.script.push(...Array(16).fill(world.readStep(10_000)));
	await pi.prompt("read", "/do-refresh", filler(45_000, "paste"));
	expect(world.largestRequestSize).toBeLessThanOrEqual(80_000);
	expect(await pi.footerWindow()).toBe(80_000);
	await pi.prompt(`/route ${GPT}`, "hello");
	expect(await pi.footerWindow()).toBe(120_000);
	expect(await pi.command("/context-cap 90k")).toContain(GPT);
	expect(await pi.footerWindow()).toBe(90_000);
	// Some releases give a summary 0.8 or 0.5 of the true reserve.
	for (const { isSummary, limit } of world.server.requests) {
		expect(isSummary ? [64_000, 13_107, 8_192] : [64_000]).toContain(limit);
	}
});

since("0.99.0")("under a router, the cap is that of the model about to answer", async (world) => {
	world.write(GLOBAL_CAP_FILE, { cap: "80k" });
	const pi = await world.start({ model: "router/auto", also: [ROUTER] });
	await pi.prompt(...prompts(2, 30_000), `/route ${GPT}`, filler(45_000, "paste"));
	expect(pi.compactions()).toBe(0);
	expect(world.lastRequest.tokens).toBeGreaterThan(100_000);
	await pi.prompt(`/route ${CLAUDE}`, "back");
	expect(pi.compactions()).toBe(1);
	expect(world.lastRequest.model).toBe("claude-big");
	expect(world.lastRequest.tokens).toBeLessThan(80_000);
});
