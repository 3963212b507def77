// With one model, the extensions leave pi's requests exactly as they are.
import { expect } from "bun:test";
import { TEST_COMMANDS, withExtensions } from "../support/e2e.ts";
import { filler } from "../support/server.ts";
import { CLAUDE, CONTEXT_CAP, fixture, PROVENANCE } from "../support/world.ts";

const { onBoth, before } = withExtensions(PROVENANCE, TEST_COMMANDS, fixture("relay.ts"));
const RELAY = "relay/auto";

// From 1.2.0, same-as-bare-pi.test.ts covers this.
before("1.2.0")("with one model, requests are byte for byte pi's own", async (world) => {
	const talk = async (extensions) => {
		const pi = await world.start({ extensions });
		world.server.script.push(world.readStep(100), {}, { fail: 400 });
		await pi.prompt("one", "two", "x ".repeat(50_000), "four");
		await pi.send("compact");
		await pi.prompt("five");
		return world.server.requests.splice(0).map((request) => request.raw);
	};
	const bare = await talk([]);
	expect(bare.at(-1)).toContain("<summary>");
	expect(await talk([PROVENANCE, CONTEXT_CAP])).toEqual(bare);
});

for (
	const [name, model, step] of [
		["a provider that passes requests on", RELAY, {}],
		["a server that gives a dated name", CLAUDE, { servedBy: "claude-big-20260101" }],
		["a server that gives another name", CLAUDE, { servedBy: "qwen3-32b" }],
		["a server that gives another catalog model's name", CLAUDE, { servedBy: "claude-small" }],
	]
) {
	onBoth(`with one model behind ${name}, requests are byte for byte pi's own`, async (world) => {
		const talk = async (extensions) => {
			const pi = await world.start({ model, extensions });
			world.server.script.push(step, ...Array(3).fill(world.readStep(100, step)), step, step);
			await pi.prompt("one", filler(30_000), "three");
			return world.server.requests.splice(0).map(({ raw }) => raw);
		};
		const bare = await talk(world.extensions.slice(1));
		expect(bare).toHaveLength(6);
		expect(await talk(world.extensions)).toEqual(bare);
	});
}
