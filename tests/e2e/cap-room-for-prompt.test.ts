// pi compacts before a prompt or queued message that would take the conversation over the threshold.
import { expect } from "bun:test";
import { TEST_COMMANDS, withCap, withExtensions } from "../support/e2e.ts";
import { filler, prompts } from "../support/server.ts";
import { until } from "../support/until.ts";
import { CONTEXT_CAP } from "../support/world.ts";

const { onBoth, onCurrent, since } = withExtensions(CONTEXT_CAP, TEST_COMMANDS);

for (const flag of ["quick-input", "slow-input"]) {
	onBoth(`pi compacts before a large paste, beside an extension with ${flag}`, async (world) => {
		const pi = await world.start(withCap("100k"));
		await pi.prompt(`/do-flag ${flag}`, ...prompts(7, 10_000));
		expect(pi.compactions()).toBe(0);
		const paste = filler(45_000, "paste");
		await pi.prompt(paste);
		expect(world.largestRequestSize).toBeLessThanOrEqual(100_000);
		expect(world.server.requests.flatMap((r) => r.parts).filter(({ text }) => text.includes(paste))).toHaveLength(1);
		expect(pi.compactions()).toBe(1);
		expect(await pi.footerWindow()).toBe(100_000);
	});
}

for (const [cap, paste] of [[100_000, 54_000], [200_000, 146_000]]) {
	onCurrent(`a paste of ${paste} stays under a cap of ${cap}, although its estimate is low`, async (world) => {
		world.server.traits.count = (text) => Math.ceil(text.length / 3.5);
		const pi = await world.start(withCap(`${cap}`));
		await pi.prompt(...prompts(9, 4000), filler(paste));
		expect(world.largestRequestSize).toBeLessThan(cap);
		expect(await pi.command("/context-cap cost")).toMatch(new RegExp(` ${pi.compactions()} .* in force`));
	});
}

onBoth("a prompt that would just fit under the cap leaves room for a tool result", async (world) => {
	const pi = await world.start(withCap("100k"));
	await pi.prompt(filler(15_000), filler(58_000));
	world.server.script.push(world.readStep(7000));
	await pi.prompt(filler(20_000));
	expect(world.largestRequestSize).toBeLessThan(100_000);
});

onCurrent("pi compacts before a paste that a steer follows in the same tick", async (world) => {
	const pi = await world.start(withCap("100k"));
	await pi.prompt("/do-flag slow-input", ...prompts(2, 35_000));
	await Promise.all([pi.send("prompt", { message: filler(45_000) }), pi.send("steer", { message: "more" })]);
	await pi.settle();
	expect(world.largestRequestSize).toBeLessThan(100_000);
});

onCurrent("a steer that waits on an idle pi counts once", async (world) => {
	const pi = await world.start(withCap("100k"));
	await pi.prompt(...prompts(2, 30_000));
	await pi.send("steer", { message: filler(15_000, "steer") });
	await pi.prompt("/do-turn go");
	expect(world.lastRequest.parts.at(-1).text).toStartWith("steer");
	expect(pi.compactionsStarted()).toBe(0);
});

onBoth("pi compacts before a large prompt that a command sends", async (world) => {
	const pi = await world.start(withCap("100k"));
	await pi.prompt("/do-flag slow-input", ...prompts(2, 35_000), "/do-paste 45000");
	await until(() => world.turns.length === 3);
	expect(world.largestRequestSize).toBeLessThan(100_000);
});

onBoth(
	"pi compacts before a paste that follows an aborted reply, and before the user's shell output",
	async (world) => {
		const pi = await world.start(withCap("100k"));
		await pi.prompt(...prompts(7, 10_000));
		world.server.script.push({ before: () => pi.send("abort") });
		await pi.prompt("never mind", filler(45_000, "paste"));
		expect(pi.compactions()).toBe(1);
		world.readStep(10_000);
		for (let n = 0; n < 4; n++) await pi.send("bash", { command: "cat 10000.txt" });
		await pi.prompt("see above");
		expect(world.largestRequestSize).toBeLessThanOrEqual(100_000);
	},
);

for (const streamingBehavior of ["steer", "followUp"]) {
	since("0.84.4")(`pi compacts once before a paste queued as ${streamingBehavior}`, async (world) => {
		const pi = await world.start(withCap("100k"));
		await pi.prompt(...prompts(7, 10_000));
		const message = filler(45_000, "paste");
		world.server.script.push(world.readStep(100, { before: () => pi.send("prompt", { message, streamingBehavior }) }));
		world.server.script.push(world.readStep(100), world.readStep(100));
		await pi.prompt("work");
		expect(world.lastRequest.parts.filter(({ text }) => text === message)).toHaveLength(1);
		expect(world.largestRequestSize).toBeLessThanOrEqual(100_000);
		expect(pi.compactions()).toBe(1);
	});
}

for (const [followUpMode, count, compactions] of [["one-at-a-time", 16, 2], ["all", 5, 1]]) {
	since("0.84.4")(
		`the cap counts only the follow-ups that pi delivers next, in mode ${followUpMode}`,
		async (world) => {
			world.settings({ followUpMode });
			const pi = await world.start(withCap("100k"));
			if (followUpMode === "all") await pi.prompt(filler(40_000), filler(25_000));
			const queue = async () => {
				for (let n = 0; n < count; n++) await pi.send("follow_up", { message: filler(10_000, `task ${n}`) });
			};
			world.server.script.push({ before: queue });
			await pi.prompt("work");
			expect(world.lastRequest.parts.at(-1).text).toStartWith(`task ${count - 1}`);
			expect(pi.compactions()).toBe(compactions);
			expect(world.largestRequestSize).toBeLessThan(100_000);
		},
	);
}

onBoth("a short history is not compacted before a large paste", async (world) => {
	const pi = await world.start();
	await pi.prompt(...Array(11).fill(filler(2000)), filler(170_000));
	expect(world.server.requests.slice(0, 12).filter(({ isSummary }) => isSummary)).toEqual([]);
});

onBoth(
	"a paste that another extension handles causes no compaction, even if that extension starts a turn",
	async (world) => {
		const pi = await world.start(withCap("100k"));
		await pi.prompt(filler(40_000), filler(30_000), `taken ${filler(45_000)}`, "/do-turn go");
		expect(world.turns).toHaveLength(3);
		expect(pi.compactionsStarted()).toBe(0);
	},
);
