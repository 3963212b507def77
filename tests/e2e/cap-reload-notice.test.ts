// The notice for a /reload that changes the active model's cap.
import { expect } from "bun:test";
import { TEST_COMMANDS, withCap, withExtensions } from "../support/e2e.ts";
import { openTerminal } from "../support/terminal.ts";
import { CONTEXT_CAP, fixture, GLOBAL_CAP_FILE, GPT } from "../support/world.ts";

const { onBoth, onCurrent } = withExtensions(CONTEXT_CAP, TEST_COMMANDS);

/** Saves `config` and reloads. Returns the notices without the one for any start, which pi's own message replaces. */
async function reloadWith(world, pi, config) {
	world.write(GLOBAL_CAP_FILE, config);
	const lines = (await pi.command("/do-reload")).split("\n");
	return lines.filter((line) => line && !/^context-cap: capped \d+ model/.test(line));
}

onBoth("a reload says that the active model has lost, gained or changed its cap", async (world) => {
	const pi = await world.start();
	for (
		const [config, words, window] of [
			[{ matchPatterns: ["gpt"] }, "no longer capped", 1_000_000],
			[{ cap: "150k" }, "now capped at 150,000", 150_000],
			[{ cap: "30%" }, "now capped at 300,000", 300_000],
		]
	) {
		expect(await reloadWith(world, pi, config)).toEqual([`context-cap: claude-big is ${words}`]);
		expect(await pi.footerWindow()).toBe(window);
	}
});

onBoth("a reload that changes nothing for the active model says nothing of it", async (world) => {
	const pi = await world.start();
	for (const config of [{}, { models: { "gpt-big": "300k" } }, { cap: "20%" }]) {
		expect(await reloadWith(world, pi, config)).toEqual([]);
	}
	await pi.select(GPT);
	expect(await reloadWith(world, pi, { cap: "150k" })).toEqual([]);
	await pi.prompt("/context-cap 120k");
	expect(await reloadWith(world, pi, { cap: "150k", matchPatterns: ["*"] })).toEqual([]);
});

onCurrent("a reload says nothing of a file that the flag overrides", async (world) => {
	expect(await reloadWith(world, await world.start(withCap("120k")), { matchPatterns: [] })).toEqual([]);
});

onCurrent("a reload in which an extension selects another model says nothing of that model's cap", async (world) => {
	const selects = 'e.reason === "reload" && pi.setModel(ctx.modelRegistry.find("resp", "gpt-big"))';
	const also = [world.write("preset.ts", `export default (pi) => pi.on("session_start", (e, ctx) => ${selects});`)];
	const pi = await world.start({ also });
	expect(await reloadWith(world, pi, {})).toEqual([]);
	expect(await pi.footerWindow()).toBe(1_000_000);
});

onBoth("in the terminal, the notice follows pi's own, although a later extension is slow to start", async (world) => {
	await using pi = openTerminal(world, { also: [fixture("slow-start.ts"), fixture("ready.ts")] });
	await pi.shows("ready to type");
	world.write(GLOBAL_CAP_FILE, { matchPatterns: ["gpt"] });
	await pi.type("/reload\r", "claude-big is no longer capped");
	await Bun.sleep(500);
	expect(pi.drawn().lastIndexOf("no longer capped")).toBeGreaterThan(pi.drawn().lastIndexOf("Reloaded"));
	await pi.type("/reload\r", "Reloaded");
	await Bun.sleep(500);
	expect(pi.drawn().slice(pi.drawn().lastIndexOf("Reloaded"))).not.toContain("context-cap:");
});
