// How pi's own compaction settings affect the cap.
import { expect } from "bun:test";
import { switchTo, takeSteps, TEST_COMMANDS, withCap, withExtensions } from "../support/e2e.ts";
import { filler } from "../support/server.ts";
import { CLAUDE, CONTEXT_CAP, GPT, NATIVE } from "../support/world.ts";

const { onBoth, onCurrent, since, before } = withExtensions(CONTEXT_CAP, TEST_COMMANDS);

onBoth("a cap too small for reserveTokens and keepRecentTokens is raised, with one warning", async (world) => {
	const pi = await world.start(withCap("20000"));
	await pi.prompt(...Array(10).fill(filler(4_000)));
	expect(pi.notices("warning")).toEqual([expect.stringMatching(/20,000 .*reserveTokens.*keepRecentTokens.*raised/)]);
	expect(await pi.footerWindow()).toBeWithin(46_384, 50_000);
	expect(pi.compactions()).toBeWithin(1, 4);
});

onCurrent("a model that is too small for a cap says so, and lower settings then allow that cap", async (world) => {
	world.providers.lab.models[0].contextWindow = 32_768;
	const pi = await world.start(withCap("70%"));
	expect(pi.notices("warning")).toEqual([
		expect.stringMatching(/cap of 22,938 .*reserveTokens.*keepRecentTokens.* this model is too small .* lower those/),
	]);
	expect(await pi.command("/context-cap")).toContain(
		"  cap            none: the model is too small for a cap of 22,938\n" +
			"                 lower reserveTokens and keepRecentTokens\n" +
			'                 under "compaction" in settings.json, then run /reload\n',
	);
	world.settings({ compaction: { reserveTokens: 4000, keepRecentTokens: 4000 } });
	await pi.prompt("/do-reload");
	expect(await pi.footerWindow()).toBe(22_938);
});

onCurrent("lower compaction settings allow a smaller cap", async (world) => {
	world.settings({ compaction: { reserveTokens: 4000, keepRecentTokens: 4000 } });
	const pi = await world.start(withCap("20000"));
	expect(await pi.footerWindow()).toBe(20_000);
	expect(pi.notices("warning")).toEqual([]);
});

since("0.86.0")("a model's reserveTokens in modelOverrides raises the cap for that model alone", async (world) => {
	world.settings({ compaction: { modelOverrides: { [CLAUDE]: { reserveTokens: 90_000 } } } });
	const pi = await world.start(withCap("100k"));
	expect(await pi.footerWindow()).toBeGreaterThan(120_000);
	await pi.select(GPT);
	expect(await pi.footerWindow()).toBe(100_000);
});

onBoth("with auto-compaction off, the cap warns once that it cannot act", async (world) => {
	world.settings({ compaction: { enabled: false } });
	const pi = await world.start(withCap("100k"));
	await pi.prompt(filler(60_000), filler(60_000), "three");
	expect(pi.notices("warning")).toEqual([expect.stringContaining("auto-compaction is off, so the cap cannot act")]);
	expect(pi.compactions()).toBe(0);
	expect(world.turns).toHaveLength(3);
});

onBoth("the cap warns when auto-compaction is turned off during the session", async (world) => {
	const pi = await world.start(withCap("100k"));
	await pi.prompt("one");
	await pi.send("set_auto_compaction", { enabled: false });
	expect(pi.notices("warning")).toEqual([]);
	await pi.prompt("two", "three");
	expect(pi.notices("warning")).toEqual([expect.stringContaining("cannot act")]);
});

since("0.86.0")(
	"with a reserve of 800k, pi compacts at the cap's threshold or its own, whichever is lower",
	async (world) => {
		world.settings({ compaction: { modelOverrides: { [CLAUDE]: { reserveTokens: 800_000 } } } });
		const pi = await world.start();
		await pi.prompt(...Array(6).fill(filler(30_000)));
		expect(pi.compactionsStarted()).toBe(0);
		expect(await pi.footerWindow()).toBe(200_000);
		expect(pi.notices("warning")).toEqual([]);
		await pi.prompt(filler(5000));
		expect(pi.compactions()).toBe(1);
		expect(await pi.command("/context-cap 300k")).toContain("compacts at    200,000\n");
	},
);

before("0.86.0")(
	"a reserveTokens that is a word gets a warning, and a number in quotes works",
	async (world) => {
		world.settings({ compaction: { reserveTokens: "lots" } });
		const pi = await world.start();
		expect(pi.notices("warning")).toEqual([expect.stringMatching(/reserveTokens .* settings.json, are whole numbers/)]);
		expect(await pi.footerWindow()).toBe(NATIVE);
		await takeSteps(pi, switchTo(GPT), switchTo(CLAUDE));
		expect(pi.notices("warning").slice(1), "the warnings for a model without a cap").toEqual([]);
		world.settings({ compaction: { reserveTokens: "16384" } });
		await pi.prompt("/do-reload", filler(100_000), filler(90_000));
		expect(pi.notices("warning")).toHaveLength(1);
		expect(pi.compactions()).toBe(1);
		expect(await pi.footerWindow()).toBe(200_000);
	},
);

since("0.86.0")(
	"pi itself reports a reserveTokens that it rejects, and the cap still works for other models",
	async (world) => {
		world.settings({ compaction: { modelOverrides: { [GPT]: { reserveTokens: "16384" } } } });
		const refusal = async (pi) => {
			await takeSteps(pi, "one", switchTo(GPT));
			return pi.prompt("two").catch(({ message }) => message);
		};
		const bare = await refusal(await world.start({ extensions: [] }));
		const pi = await world.start();
		expect(await refusal(pi)).toEqual(bare);
		expect(bare).toContain("Invalid compaction");
		expect(await pi.command("/context-cap")).toContain("settings.json, are whole numbers");
		await takeSteps(pi, switchTo(CLAUDE), filler(100_000), filler(90_000));
		expect(pi.notices("warning")).toEqual([]);
		expect(pi.compactions()).toBe(1);
		expect(await pi.footerWindow()).toBe(200_000);
	},
);
