// A compactor reads the cap as its model's window, but whatever it sends has the room that it has on bare pi.
import { expect } from "bun:test";
import { expectNoReplyCut, withCap, withExtensions } from "../support/e2e.ts";
import { filler, prompts } from "../support/server.ts";
import { CLAUDE, CONTEXT_CAP, fixture, NATIVE, RELEASES } from "../support/world.ts";

const SENDER = fixture("sending-compactor.ts");
const COMPACTOR = fixture("window-compactor.ts");
const { on, onBoth, since } = withExtensions(CONTEXT_CAP, SENDER, COMPACTOR);
const FIRST = "first/claude-first";
const windowsSeen = async (pi) => JSON.parse(await pi.command("/windows")).before;

/** On these releases, a compactor's model has the native window from the moment that anyone reads its `api`. */
const goesByApi = (release) => release.isAtLeast("0.80.3") && !release.isAtLeast("1.0.2");

function start(world, model, ...others) {
	// Room for thinking would raise the compactor's window above the cap.
	world.providers.lab.models[0].reasoning = false;
	const also = [fixture("window-first.ts"), ...others];
	return world.start({ ...withCap("100k"), model, also, env: { SERVER: world.server.url } });
}

async function compactAfter(pi, ...commands) {
	await pi.prompt(...commands, ...prompts(2, 25_000));
	await pi.send("compact");
}

/** Has the compactor send its request in that `way`, and checks the request and what the next compactor saw. */
async function expectRoom(world, pi, way) {
	await compactAfter(pi, `/send-by ${way}`);
	if (way.includes("kept")) await pi.prompt("/send-kept");
	const limits = world.turns.filter(({ tokens }) => tokens >= 250_000).map(({ limit }) => limit);
	expect(limits, way).toEqual([way === "a child session" ? world.turns[0].limit : 8000]);
	expect((await windowsSeen(pi)).at(-1), way).toBe(100_000);
	await world.newSession(pi);
}

for (const model of [CLAUDE, FIRST]) {
	onBoth(`a compactor's request to ${model} is not cut, and the next compactor sees the cap`, async (world) => {
		const pi = await start(world, model);
		for (const way of ["completeSimple", "a frozen model", "a spread copy"]) await expectRoom(world, pi, way);
	});

	onBoth(`a later request to ${model}, or to a copy that a compactor kept, is not cut`, async (world) => {
		const pi = await start(world, model);
		for (const what of ["model", "spread copy", "clone", "JSON copy"]) await expectRoom(world, pi, `a kept ${what}`);
	});
}

for (
	const [way, declare] of [
		["a child session", onBoth],
		["the registry", since("1.0.2")],
		["one adapter", since("1.0.2")],
		["reading ctx.model while the request starts", since("1.0.2")],
	]
) {
	declare(`a compactor's request is not cut if it goes by ${way}`, async (world) => {
		await expectRoom(world, await start(world, CLAUDE), way);
	});
}

on(RELEASES.filter((release) => !goesByApi(release)))(
	"a compactor that reads its model's api, key and JSON, and then the window, sees the cap",
	async (world) => {
		const pi = await start(world, CLAUDE);
		await pi.prompt("/compact-by inspecting the model", ...prompts(2, 25_000));
		expect((await pi.send("compact")).summary).toBe("anthropic-messages in 100000");
	},
);

onBoth("ctx.model is one object with the model's JSON, even if that lists contextWindow first", async (world) => {
	const pi = await start(world, FIRST);
	await pi.prompt("/send-by a frozen model", "/compact-by comparing models", ...prompts(2, 25_000));
	expect((await pi.send("compact")).summary).toBe("the same model");
	await pi.prompt("/compact-by comparing objects", ...prompts(2, 25_000));
	expect((await pi.send("compact")).summary).toBe("one object");
});

for (const what of ["a spread copy", "a copy with the window that it read"]) {
	onBoth(`selecting ${what} of a model that lists contextWindow first cuts no reply`, async (world) => {
		const pi = await start(world, FIRST, fixture("model-keeper.ts"));
		await compactAfter(pi, `/keep ${what}`);
		await pi.prompt("/select-in", filler(50_000));
		expect((await pi.send("get_state")).model.contextWindow).toBe(NATIVE);
		expectNoReplyCut(world);
	});
}
