// Errors and warnings in pi's terminal UI.
import { expect } from "bun:test";
import { withExtensions } from "../support/e2e.ts";
import { ON_OPUS, openTerminal } from "../support/terminal.ts";
import { CONTEXT_CAP, fixture, GLOBAL_CAP_FILE } from "../support/world.ts";

const { onBoth } = withExtensions(fixture("slow-start.ts"), CONTEXT_CAP);

onBoth("a config error from /reload stays on screen after pi redraws", async (world) => {
	await using pi = openTerminal(world, ON_OPUS);
	await pi.shows("capped");
	world.write(GLOBAL_CAP_FILE, { cap: 200 });
	await pi.type("/reload\r", "Reloaded");
	await pi.shows('Did you mean "200k"?');
});

onBoth("a subagent's warnings do not write over its parent's screen", async (world) => {
	await using pi = openTerminal(world, { ...ON_OPUS, also: [fixture("subagents.ts")] });
	await pi.shows("capped");
	world.write(GLOBAL_CAP_FILE, { cap: "150k", maxTokens: 1 });
	await pi.type("/child-dispose \r", "child 150000");
	expect(pi.drawn()).not.toContain("maxTokens");
});

onBoth("the notice that /tree changed the cap is not replaced by pi's own", async (world) => {
	await using pi = openTerminal(world, { also: [fixture("ready.ts")] });
	await pi.shows("ready to type");
	await pi.type("one\r", "Reply 1.");
	await pi.type("/context-cap 100k\r", "compacts at");
	await pi.type("two\r", "Reply 2.");
	await pi.type("/tree\r", "Session Tree");
	await pi.type("\x1b[A\x1b[A\r", "Summarize branch?");
	await pi.type("\r", "the /tree jump undid /context-cap 100000");
	expect(await pi.redraw()).toMatch(/jump undid(?!.*Navigated to)/);
});
