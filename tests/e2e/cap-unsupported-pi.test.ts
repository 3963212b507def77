// If a later pi changes what the cap relies on, the cap goes on acting, or warns once and leaves pi as it is.
import { expect } from "bun:test";
import { withExtensions } from "../support/e2e.ts";
import { filler } from "../support/server.ts";
import { CONTEXT_CAP, fixture, NATIVE } from "../support/world.ts";

const { onBoth, since, before } = withExtensions(fixture("later-pi.ts"), CONTEXT_CAP);

for (
	const [CHANGE, failsAtStart, declare = onBoth] of [
		["getContextUsage bound to its session", true],
		["read-only settings", true],
		["no queue to read", true],
		["no commands to look up", false, before("1.2.0")],
		["a check that keeps its own settings", false],
		["neither _prepareRun nor _checkCompaction", false, since("1.2.0")],
		["no _prepareRun and a check that keeps its own settings", false, since("1.2.0")],
	]
) {
	declare(`on a pi with ${CHANGE}, the cap warns once and stops`, async (world) => {
		const pi = await world.start({ env: { CHANGE } });
		await pi.prompt(filler(100_000), filler(50_000), filler(100_000));
		const warning =
			`cannot work with pi ${world.release.version}, which will use the native window for compaction and in the footer`;
		expect(pi.notices("warning")).toEqual([expect.stringContaining(warning)]);
		expect(pi.notices().some((text) => text.includes("capped"))).toBe(!failsAtStart);
		expect(world.turns).toHaveLength(3);
		expect(pi.compactions()).toBe(0);
		expect(await pi.footerWindow()).toBe(NATIVE);
		expect(await pi.command("/context-cap 100k")).toContain(warning);
	});
}

since("1.2.0")("on a pi with no _prepareRun, the cap still makes room for a paste", async (world) => {
	const pi = await world.start({ env: { CHANGE: "no _prepareRun" } });
	await pi.prompt(filler(100_000), filler(50_000), filler(60_000), "four");
	expect(world.turns).toHaveLength(4);
	expect(world.largestRequestSize).toBeLessThan(200_000);
	expect(pi.compactionsStarted()).toBe(1);
	expect(pi.notices("warning")).toEqual([]);
});
