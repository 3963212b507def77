import { expect, test } from "bun:test";
import { CURRENT, dependency, fixture, LINES, World } from "./world.ts";

export const NEIGHBOUR = fixture("neighbour.ts");
export const ROUTER = fixture("router.ts");

// Node 22 starts pi faster from its compile cache, which only a clean exit writes.
// The tests kill their pi, hence this one run.
const CACHED = { NODE_COMPILE_CACHE: dependency(".cache/node") };
{
	await using world = new World(CURRENT);
	await world.run({ args: ["-p", "hello"], env: CACHED });
}

/**
 * Test declarers whose bodies get a world with `extensions` loaded. No handler may have thrown by the end. `since`
 * takes the release of pi that brought what a test needs. `once` is for what no release of pi has a part in.
 */
export function withExtensions(...extensions) {
	const on = (lines) => (name, body) => {
		if (lines.length === 0) test.skip(name, body);
		for (const line of lines) {
			test(`${name} (${line.name})`, async () => {
				await using world = new World(line, extensions, CACHED);
				await body(world);
				expect(world.faults).toEqual([]);
			});
		}
	};
	return {
		on,
		both: on(LINES),
		once: on([CURRENT]),
		since: (release) => on(LINES.filter((line) => line.has(release))),
	};
}

/** Start options for a cap. */
export const capped = (size) => ({ args: ["--context-cap", size] });

/** How many compactions pi has started, whatever came of them. */
export const tries = (pi) => pi.ofType("compaction_start").length;

/** Takes steps in order: a model key is picked, and anything else is typed. */
export async function play(pi, ...steps) {
	for (const step of steps) await (/^[\w-]+\/[\w-]+$/.test(step) ? pi.pick(step) : pi.prompt(step));
}

/** Waits for a condition, but gives up after 20 seconds, so that the assertion that follows shows what is wrong. */
export async function until(condition) {
	for (let tries = 0; tries < 400 && !condition(); tries++) await Bun.sleep(50);
}
