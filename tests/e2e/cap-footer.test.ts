// The window that pi's footer shows. The terminal caches figures that RPC computes afresh, so both are tested.
import { expect } from "bun:test";
import { readFileSync, rmSync } from "node:fs";
import { TEST_COMMANDS, withCap, withExtensions } from "../support/e2e.ts";
import { filler } from "../support/server.ts";
import { ON_OPUS, openTerminal } from "../support/terminal.ts";
import { CONTEXT_CAP, fixture, GLOBAL_CAP_FILE } from "../support/world.ts";

const { onBoth } = withExtensions(CONTEXT_CAP, TEST_COMMANDS);
const { onBoth: inTerminal } = withExtensions(fixture("slow-start.ts"), CONTEXT_CAP);

onBoth("the footer shows the cap during a request, and after each failure or cancellation", async (world) => {
	const pi = await world.start(withCap("100k"));
	const seen = {};
	const look = (name) => async () => seen[name] = await pi.footerWindow();
	const after = (name, ...prompts) => pi.prompt(...prompts).then(look(name));
	const paste = filler(45_000);
	await pi.prompt(filler(40_000), filler(30_000));
	world.server.script.push({ before: look("waiting") }, { fail: 400 }, { before: () => pi.send("abort") });
	await pi.prompt("hello");
	await after("a failed request", "hello");
	await after("an abort", "hello");
	await after("a taken prompt", `taken ${paste}`);
	await pi.prompt("a small prompt after it");
	expect(pi.compactionsStarted()).toBe(0);
	world.server.summaryScript.push({ fail: 400, before: look("summarising") });
	await expect(pi.send("compact")).rejects.toThrow("compact failed");
	await look("a failed compaction")();
	await after("a cancelled tree summary", "/do-flag cancel", "/do-tree 1 summarize");
	world.server.script.push({ before: look("waiting after a cancelled compaction") });
	await after("a cancelled compaction", paste);
	expect(Object.keys(seen)).toHaveLength(9);
	expect(Object.entries(seen).filter(([, window]) => window !== 100_000)).toEqual([]);
});

inTerminal("the footer follows the cap from the start, through /reload and a completed command", async (world) => {
	await using pi = openTerminal(world, ON_OPUS);
	const { shows, type } = pi;
	await shows("%/200k");
	await shows("capped");
	world.write(GLOBAL_CAP_FILE, { cap: "150k" });
	await type("/reload\r", "%/150k");
	await shows("Reloaded");
	await type("/context-cap 25", "25%");
	await type("\t", "/context-cap 25%");
	await type("\r", "%/250k");
});

inTerminal("the footer returns to the native window when the file is removed", async (world) => {
	world.extensions = [];
	const path = world.write("agent/extensions/context-cap.ts", readFileSync(CONTEXT_CAP));
	await using pi = openTerminal(world, ON_OPUS);
	await pi.shows("capped");
	await pi.shows("%/200k");
	rmSync(path);
	await pi.type("/reload\r", "%/1.0M");
});
