// The cap starts in any session, and leaves nothing behind.
import { expect } from "bun:test";
import { TEST_COMMANDS, withCap, withExtensions } from "../support/e2e.ts";
import { outline } from "../support/notes.ts";
import { filler } from "../support/server.ts";
import { until } from "../support/until.ts";
import { CONTEXT_CAP, fixture } from "../support/world.ts";

const { onBoth } = withExtensions(CONTEXT_CAP, TEST_COMMANDS);

onBoth("a session has a cap even if its SDK program never calls bindExtensions", async (world) => {
	const pi = await world.start({ also: [fixture("subagents.ts")], env: { CHILD_LOADS: CONTEXT_CAP } });
	expect(await pi.command("/child-unbound")).toBe("compacted true; window 200000");
});

onBoth("without bindExtensions, a resumed session over the cap compacts before its first request", async (world) => {
	const pi = await world.start({ also: [fixture("subagents.ts")], env: { CHILD_LOADS: CONTEXT_CAP } });
	for (const command of ["/child-resume", "/child-resume shared"]) {
		await pi.prompt(command);
		expect(outline(world.lastRequest), command).toEqual(["summary", expect.any(String), "assistant", "go on"]);
	}
	expect(pi.stderr).not.toContain("cannot work");
});

onBoth("after five reloads, no more copies of another extension stay in memory than on bare pi", async (world) => {
	const alive = async (extensions) => {
		const env = { NODE_OPTIONS: "--expose-gc" };
		const pi = await world.start({ extensions, also: [fixture("leak-detector.ts")], env });
		await pi.prompt(...Array(5).fill("/do-reload"));
		return Number(await pi.command("/alive"));
	};
	const bare = await alive([TEST_COMMANDS]);
	expect(await alive(world.extensions)).toEqual(bare);
	expect(bare).toBeLessThan(3);
});

onBoth("a session that closes during a compaction shows no warning", async (world) => {
	const pi = await world.start(withCap("100k"));
	world.server.script.push({}, { text: filler(20_000) });
	world.server.summaryScript.push({ before: () => Bun.sleep(500) });
	await pi.prompt(filler(45_000));
	await pi.send("prompt", { message: filler(25_000) });
	await until(() => world.server.requests.at(-1).isSummary);
	await pi.send("new_session");
	await Bun.sleep(600);
	expect(pi.compactionsStarted()).toBe(1);
	expect(pi.notices("warning")).toEqual([]);
});
