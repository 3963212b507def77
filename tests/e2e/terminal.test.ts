// The terminal UI, on a pseudo-terminal. Its footer keeps figures that RPC computes afresh.
import { expect } from "bun:test";
import { readFileSync, rmSync } from "node:fs";
import { stripVTControlCharacters } from "node:util";
import { withExtensions } from "../support/e2e.ts";
import { CONTEXT_CAP, fixture } from "../support/world.ts";

const { both } = withExtensions(fixture("slow-start.ts"), CONTEXT_CAP);

/** Starts pi on a pseudo-terminal. `shows` waits for a text among what was drawn since the last keys. */
function openTerminal(world, also = []) {
	let screen = "";
	// The key only makes the built-in model selectable. Nothing is sent.
	const env = { ANTHROPIC_API_KEY: "unused", CHILD_LOADS: CONTEXT_CAP };
	const [command, options] = world.launch({ model: "anthropic/claude-opus-4-6", env, also });
	const terminal = { cols: 200, rows: 40, data: (_, bytes) => screen += new TextDecoder().decode(bytes) };
	const pi = Bun.spawn(command, { ...options, terminal });
	async function shows(text) {
		for (let tries = 0; tries < 400 && !stripVTControlCharacters(screen).includes(text); tries++) await Bun.sleep(50);
		expect(stripVTControlCharacters(screen)).toContain(text);
	}
	async function type(keys, expected) {
		screen = "";
		pi.terminal.write(keys);
		await shows(expected);
	}

	return { shows, type, drawn: () => screen, [Symbol.asyncDispose]: () => (pi.kill("SIGKILL"), pi.exited) };
}

both("an error from /reload outlasts the redrawing that follows it", async (world) => {
	await using pi = openTerminal(world);
	await pi.shows("capped");
	world.write("agent/extensions/context-cap.json", { cap: 200 });
	await pi.type("/reload\r", "Reloaded");
	await pi.shows('Did you mean "200k"?');
});

both("the footer follows the cap from the start, through /reload and a completed command", async (world) => {
	await using pi = openTerminal(world);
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
	await using pi = openTerminal(world);
	await pi.shows("capped");
	await pi.shows("%/200k");
	rmSync(path);
	await pi.type("/reload\r", "%/1.0M");
});

both("a subagent's warnings do not write over its parent's screen", async (world) => {
	await using pi = openTerminal(world, [fixture("children.ts")]);
	await pi.shows("capped");
	world.write("agent/extensions/context-cap.json", { cap: "150k", maxTokens: 1 });
	await pi.type("/child-dispose \r", "child 150000");
	expect(pi.drawn()).not.toContain("maxTokens");
});
