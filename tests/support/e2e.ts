// Declares end-to-end tests, and holds the helpers that most of them use.
import { expect, test } from "bun:test";
import { CURRENT, dependency, fixture, RELEASES, World } from "./world.ts";

export const TEST_COMMANDS = fixture("test-commands.ts");
export const ROUTER = fixture("router.ts");
export const SWITCHER = fixture("switcher.ts");

// Node 22 starts pi faster from its compile cache, which only a clean exit writes.
// The tests kill their pi, so this one clean run fills the cache for them.
const CACHED = { NODE_COMPILE_CACHE: dependency(".cache/node") };
{
	await using world = new World(CURRENT);
	await world.run({ args: ["-p", "hello"], env: CACHED });
}

/**
 * Returns functions that declare a test, whose body gets a `World` with `extensions` loaded. The test also fails if an
 * extension's hook has thrown.
 *
 *   onBoth(title, body)            On both supported releases of pi
 *   onCurrent(title, body)         On the current release alone, for behaviour that does not depend on pi's release
 *   since(version)(title, body)    On the releases from `version` on
 *   before(version)(title, body)   On the releases before `version`
 *   on(releases)(title, body)      On the given releases
 */
export function withExtensions(...extensions) {
	const on = (releases) => (title, body) => {
		if (releases.length === 0) test.skip(title, body);
		for (const release of releases) {
			test(`${title} (${release.name})`, async () => {
				await using world = new World(release, extensions, CACHED);
				await body(world);
				expect(world.extensionErrors).toEqual([]);
			});
		}
	};
	return {
		on,
		onBoth: on(RELEASES),
		onCurrent: on([CURRENT]),
		since: (version) => on(RELEASES.filter((release) => release.isAtLeast(version))),
		before: (version) => on(RELEASES.filter((release) => !release.isAtLeast(version))),
	};
}

/** Options for `world.start` that set a cap. */
export const withCap = (size) => ({ args: ["--context-cap", size] });

/** Every request for a reply has the output limit of the first, which came before any compaction. */
export function expectNoReplyCut({ turns }) {
	expect(turns.map(({ limit }) => limit)).toEqual(turns.map(() => turns[0].limit));
}

/** The model of the fixture own-stream.ts, and the options for `world.start` that load it and any `others`. */
export const OWN = "own/model";
export const withOwnStream = (world, ...others) => ({
	also: [fixture("own-stream.ts"), ...others],
	env: { SERVER: world.server.url },
});

/** A step for `takeSteps` that switches to `model`. */
export const switchTo = (model) => ({ model });

/** Takes each step in order. A step is either text to send as a prompt, or `switchTo(model)`. */
export async function takeSteps(pi, ...steps) {
	for (const step of steps) await (typeof step === "string" ? pi.prompt(step) : pi.select(step.model));
}
