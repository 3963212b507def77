// On a pi that defeats it, the cap says so once and leaves pi bare.
import { expect } from "bun:test";
import { withExtensions } from "../support/e2e.ts";
import { filler } from "../support/server.ts";
import { CONTEXT_CAP, fixture, NATIVE } from "../support/world.ts";

const { both } = withExtensions(fixture("later-pi.ts"), CONTEXT_CAP);

for (
	const [CHANGE, showsAtStart] of [
		["a meter bound to its session", true],
		["read-only settings", true],
		["no queue to read", true],
		["no commands to look up", false],
		["a check that keeps its own settings", false],
	]
) {
	both(`with ${CHANGE}, the cap warns once and steps aside`, async (world) => {
		const pi = await world.start({ env: { CHANGE } });
		await pi.prompt(filler(150_000), filler(100_000), "three");
		const warning =
			`cannot work with pi ${world.line.version}, which will use the native window for compaction and in the footer`;
		expect(pi.notices("warning")).toEqual([expect.stringContaining(warning)]);
		expect(pi.notices().some((text) => text.includes("capped"))).toBe(!showsAtStart);
		expect([world.turns.length, pi.compactions(), await pi.meter()]).toEqual([3, 0, NATIVE]);
		expect(await pi.command("/context-cap 100k")).toContain(warning);
	});
}
