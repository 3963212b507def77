// Other extensions' requests and compactions work as they do on bare pi.
import { expect } from "bun:test";
import { TEST_COMMANDS, withCap, withExtensions } from "../support/e2e.ts";
import { filler } from "../support/server.ts";
import { CONTEXT_CAP, fixture } from "../support/world.ts";

const { onBoth, since } = withExtensions(CONTEXT_CAP, fixture("subagents.ts"), TEST_COMMANDS);
const outputLimits = (requests) => requests.map(({ limit }) => limit);

onBoth("an extension's own compaction gets the true reserve and output limit, and is paid for once", async (world) => {
	const summaries = async (extensions) => {
		const pi = await world.start({ extensions, env: { OWN_COMPACTION: "1" } });
		await pi.prompt("/context-cap off", filler(250_000), filler(25_000), "/context-cap reset");
		await (extensions.includes(CONTEXT_CAP) ? pi.prompt("more") : pi.send("compact"));
		expect(pi.compactions()).toBe(1);
		expect(pi.notices().at(-1)).toBe("reserve 16384");
		return outputLimits(world.server.requests.splice(0).filter(({ isSummary }) => isSummary));
	};
	const bare = await summaries([fixture("subagents.ts")]);
	expect(bare).toHaveLength(1);
	expect(await summaries(world.extensions)).toEqual(bare);
});

since("0.84.2")("a request to a provider that an extension registered keeps its output limit", async (world) => {
	await (await world.start()).prompt("/own-provider");
	expect(world.turns.map(({ model, limit }) => [model, limit])).toEqual([["claude-own", 64_000]]);
});

since("0.99.0")("another extension's request keeps its output limit, through the registry or not", async (world) => {
	const pi = await world.start({ env: { PI_CONTEXT_CAP: "100k" } });
	await pi.prompt("/ask registry", "/ask own-client");
	expect(outputLimits(world.turns)).toEqual([64_000, 64_000]);
});

onBoth("an extension that keeps the settings of a compaction it cancelled reads the true reserve", async (world) => {
	const pi = await world.start(withCap("100k"));
	await pi.prompt("/do-flag cancel", filler(45_000), filler(45_000));
	expect(await pi.command("/do-reserve")).toBe("16384");
});
