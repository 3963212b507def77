// The terminal UI, on a pseudo-terminal. Its footer keeps figures that RPC computes afresh.
import { expect } from "bun:test";
import { readFileSync, rmSync } from "node:fs";
import { withExtensions } from "../support/e2e.ts";
import { openTerminal } from "../support/terminal.ts";
import { CONTEXT_CAP, fixture } from "../support/world.ts";

const { both } = withExtensions(fixture("slow-start.ts"), CONTEXT_CAP);

// The key only makes the built-in model selectable. Nothing is sent.
const OPUS = { model: "anthropic/claude-opus-4-6", env: { ANTHROPIC_API_KEY: "unused", CHILD_LOADS: CONTEXT_CAP } };

both("an error from /reload outlasts the redrawing that follows it", async (world) => {
	await using pi = openTerminal(world, OPUS);
	await pi.shows("capped");
	world.write("agent/extensions/context-cap.json", { cap: 200 });
	await pi.type("/reload\r", "Reloaded");
	await pi.shows('Did you mean "200k"?');
});

both("the footer follows the cap from the start, through /reload and a completed command", async (world) => {
	await using pi = openTerminal(world, OPUS);
	const { shows, type } = pi;
	await shows("%/200k");
	await shows("capped");
	world.write("agent/extensions/context-cap.json", { cap: "150k" });
	await type("/reload\r", "%/150k");
	await shows("Reloaded");
	await type("/context-cap 25", "25%");
	await type("\t", "/context-cap 25%");
	await type("\r", "%/250k");
});

both("the footer returns to the native window when the file is removed", async (world) => {
	world.extensions = [];
	const path = world.write("agent/extensions/context-cap.ts", readFileSync(CONTEXT_CAP));
	await using pi = openTerminal(world, OPUS);
	await pi.shows("capped");
	await pi.shows("%/200k");
	rmSync(path);
	await pi.type("/reload\r", "%/1.0M");
});

both("a subagent's warnings do not write over its parent's screen", async (world) => {
	await using pi = openTerminal(world, { ...OPUS, also: [fixture("children.ts")] });
	await pi.shows("capped");
	world.write("agent/extensions/context-cap.json", { cap: "150k", maxTokens: 1 });
	await pi.type("/child-dispose \r", "child 150000");
	expect(pi.drawn()).not.toContain("maxTokens");
});
