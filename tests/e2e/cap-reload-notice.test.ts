// A /reload that takes the active model's cap away gets a warning. Any other leaves the terminal to pi's own line.
import { expect } from "bun:test";
import { TEST_COMMANDS, withCap, withExtensions } from "../support/e2e.ts";
import { openTerminal } from "../support/terminal.ts";
import { CONTEXT_CAP, fixture, GLOBAL_CAP_FILE, GPT, PROJECT_CAP_FILE } from "../support/world.ts";

const { onBoth, onCurrent, since } = withExtensions(CONTEXT_CAP, TEST_COMMANDS);
const READY = fixture("ready.ts");

/** Saves `config` and reloads over RPC. Returns the notices without the one for any start. */
async function reloadWith(world, pi, config) {
	world.write(GLOBAL_CAP_FILE, config);
	const lines = (await pi.command("/do-reload")).split("\n");
	return lines.filter((line) => line && !/^context-cap: capped \d+ model/.test(line));
}

onBoth(
	"a reload warns if the active model has lost its cap, and not if it has gained or changed one",
	async (world) => {
		const pi = await world.start();
		const lost = "context-cap: claude-big is no longer capped";
		for (
			const [config, notices, window] of [
				[{ matchPatterns: ["gpt"] }, [lost], 1_000_000],
				[{ cap: "off" }, [], 1_000_000],
				[{ cap: "150k" }, [], 150_000],
				[{ cap: "30%" }, [], 300_000],
			]
		) {
			expect(await reloadWith(world, pi, config)).toEqual(notices);
			expect(await pi.footerWindow()).toBe(window);
		}
		expect(pi.notices("warning")).toEqual([lost]);
	},
);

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

onCurrent("over RPC, which has no footer, a reload repeats the start-up notice", async (world) => {
	const pi = await world.start();
	world.write(GLOBAL_CAP_FILE, { cap: "150k" });
	expect(await pi.command("/do-reload")).toEndWith("claude-big at 150,000 of 1,000,000");
});

onBoth("in the terminal, the warning stays, although a later extension is slow to start", async (world) => {
	await using pi = openTerminal(world, { also: [fixture("slow-start.ts"), READY] });
	await pi.shows("ready to type");
	await pi.type("one\r", "Reply 1.");
	await Bun.sleep(300);
	world.write(GLOBAL_CAP_FILE, { matchPatterns: ["gpt"] });
	await pi.type("/reload\r", "claude-big is no longer capped");
	await pi.shows("Reloaded");
	const screen = await pi.redraw();
	expect(screen).toContain("Warning: context-cap: claude-big is no longer capped");
	expect(screen).toContain("Reloaded");
});

onBoth("in the terminal, a reload that changes the cap shows it only in the footer", async (world) => {
	// After another extension's warning, pi's own line would not replace a notice of ours.
	const warns = 'export default (pi) => pi.on("session_start", (_, { ui }) => ui.notify("started", "warning"));';
	await using pi = openTerminal(world, { also: [world.write("warns.ts", warns), READY] });
	await pi.shows("ready to type");
	world.write(GLOBAL_CAP_FILE, { cap: "120k" });
	await pi.type("/reload\r", "Reloaded");
	const screen = await pi.redraw();
	expect(screen).toContain("/120k");
	// pi 1.11.0 would draw that notice with the text of its newest one.
	expect(screen.match(/Reloaded|context-cap:/g)).toEqual(["Reloaded"]);
});

for (const [cap, shown] of [["120k", "/120k"], ["off", "no longer capped"]]) {
	since("0.79.1")(`a reload that saves the project's trust says so, with the project's cap ${cap}`, async (world) => {
		await using pi = openTerminal(world, { also: [READY] });
		await pi.shows("ready to type");
		world.write(PROJECT_CAP_FILE, { cap });
		await pi.type("/reload\r", shown);
		expect(await pi.redraw()).toContain("saved project trust");
	});
}
