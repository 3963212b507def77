// The cap starts in any session, and leaves nothing behind.
import { expect } from "bun:test";
import { capped, NEIGHBOUR, tries, until, withExtensions } from "../support/e2e.ts";
import { filler } from "../support/server.ts";
import { CONTEXT_CAP, fixture } from "../support/world.ts";

const { both } = withExtensions(CONTEXT_CAP, NEIGHBOUR);

both("a session whose program never binds its extensions has a cap", async (world) => {
	const pi = await world.start({ also: [fixture("children.ts")], env: { CHILD_LOADS: CONTEXT_CAP } });
	expect(await pi.command("/child-unbound")).toBe("compacted true; window 200000");
});

both("reloads keep no more of another extension alive than on bare pi", async (world) => {
	const alive = async (extensions) => {
		const env = { NODE_OPTIONS: "--expose-gc" };
		const pi = await world.start({ extensions, also: [fixture("hoarder.ts")], env });
		await pi.prompt(...Array(5).fill("/do-reload"));
		return Number(await pi.command("/alive"));
	};
	const bare = await alive([NEIGHBOUR]);
	expect([await alive(world.extensions), bare < 3]).toEqual([bare, true]);
});

both("a session that closes during a compaction warns of nothing", async (world) => {
	const pi = await world.start(capped("100k"));
	world.server.script.push({}, { text: filler(20_000) });
	world.server.summaryScript.push({ before: () => Bun.sleep(500) });
	await pi.prompt(filler(45_000));
	await pi.send("prompt", { message: filler(25_000) });
	await until(() => world.server.requests.at(-1).isSummary);
	await pi.send("new_session");
	await Bun.sleep(600);
	expect([tries(pi), pi.notices("warning")]).toEqual([1, []]);
});

both("an extension that keeps the settings of a compaction it cancelled reads the true reserve", async (world) => {
	const pi = await world.start(capped("100k"));
	await pi.prompt("/do-flag cancel", filler(45_000), filler(45_000));
	expect(await pi.command("/do-reserve")).toBe("16384");
});
