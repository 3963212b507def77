// When an RPC client gets the response to a prompt that has to wait for a compaction.
import { expect } from "bun:test";
import { withCap, withExtensions } from "../support/e2e.ts";
import { filler, prompts } from "../support/server.ts";
import { until } from "../support/until.ts";
import { CLAUDE, CONTEXT_CAP, fixture, GPT } from "../support/world.ts";

const { since, before } = withExtensions(CONTEXT_CAP, fixture("run-starter.ts"));
const onNewPi = since("1.2.0");
const PASTE = filler(45_000, "paste");

/** Sends a prompt that pi compacts for. Counts its responses as the summary is requested, and at the end. */
async function countResponses(world, pi, message) {
	const earlier = pi.promptResponses.length;
	const count = () => pi.promptResponses.length - earlier;
	let duringSummary;
	// pi has answered a later command only once it has written all that came before.
	world.server.summaryScript.push({ before: () => pi.send("get_state").then(() => duringSummary = count()) });
	await pi.prompt(message);
	expect(pi.compactions()).toBe(1);
	expect(world.lastRequest.parts.at(-1).text).toBe(message);
	return { duringSummary, atEnd: count() };
}

onNewPi("the response to a paste comes as the cap's compaction starts, once, and as usual", async (world) => {
	const pi = await world.start(withCap("100k"));
	await pi.prompt(...prompts(2, 35_000));
	expect(await countResponses(world, pi, PASTE)).toEqual({ duringSummary: 1, atEnd: 1 });
	expect(pi.promptResponses.at(-1)).toEqual({ ...pi.promptResponses[0], id: expect.any(String) });
});

onNewPi("a short prompt after a switch to a capped model is answered as the compaction starts", async (world) => {
	const pi = await world.start({ model: GPT });
	await pi.prompt(...prompts(2, 100_000));
	await pi.select(CLAUDE);
	expect(await countResponses(world, pi, "go on")).toEqual({ duringSummary: 1, atEnd: 1 });
});

onNewPi("the response waits for a compaction that bare pi makes too, capped or not", async (world) => {
	for (const options of [{ extensions: [] }, withCap("off"), withCap("100k")]) {
		const pi = await world.start({ ...options, model: GPT });
		world.server.script.push({}, { reports: 190_000 });
		await pi.send("set_auto_compaction", { enabled: false });
		await pi.prompt(...prompts(2, 25_000));
		await pi.send("set_auto_compaction", { enabled: true });
		await pi.select("lab/claude-small");
		expect(await countResponses(world, pi, "go on")).toEqual({ duringSummary: 0, atEnd: 1 });
	}
});

onNewPi("a refusal is the response if the cap has not delayed the prompt, and else an error notice", async (world) => {
	const pi = await world.start(withCap("100k"));
	await pi.prompt(...prompts(2, 35_000), "/refuse-next-prompt");
	const error = await pi.send("prompt", { message: "short" }).catch(({ message }) => message);
	const [, cause] = /^prompt failed: (.*section.*)/.exec(error);
	expect(pi.notices("error")).toEqual([]);
	expect(pi.ofType("agent_settled")).toHaveLength(2);
	await pi.prompt("/refuse-next-prompt", PASTE);
	await until(() => pi.notices("error").length);
	expect(pi.notices("error")).toEqual([`context-cap: pi refused the prompt that waited for a compaction: ${cause}`]);
	expect(world.turns).toHaveLength(2);
	expect(await pi.footerWindow()).toBe(100_000);
});

onNewPi("on a pi with no _startRun, the response waits for the compaction", async (world) => {
	const pi = await world.start({ ...withCap("100k"), also: [fixture("later-pi.ts")], env: { CHANGE: "no _startRun" } });
	await pi.prompt(...prompts(2, 35_000));
	expect(await countResponses(world, pi, PASTE)).toEqual({ duringSummary: 0, atEnd: 1 });
	expect(pi.notices("warning")).toEqual([]);
});

before("1.2.0")("as the limits say, an old pi's response waits for the compaction", async (world) => {
	const pi = await world.start(withCap("100k"));
	await pi.prompt(...prompts(2, 35_000));
	expect(await countResponses(world, pi, PASTE)).toEqual({ duringSummary: 0, atEnd: 1 });
});

for (const images of [[{ type: "image", mimeType: "image/png" }], {}]) {
	onNewPi(
		`agent_settled follows the error notice for a paste with the images ${JSON.stringify(images)}`,
		async (world) => {
			const pi = await world.start(withCap("100k"));
			await pi.prompt(...prompts(2, 35_000));
			pi.events.length = 0;
			await pi.send("prompt", { message: PASTE, images });
			await until(() => pi.ofType("agent_settled").length);
			expect(pi.events.slice(-2)).toMatchObject([{ notifyType: "error" }, { type: "agent_settled" }]);
			await pi.prompt("go on");
			expect(pi.ofType("agent_settled")).toHaveLength(2);
			expect(pi.notices("warning")).toEqual([]);
		},
	);
}
