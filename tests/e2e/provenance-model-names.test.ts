// Ids and served names whose last part does not name the model, or passes for a date.
import { expect } from "bun:test";
import { switchTo, takeSteps, withExtensions } from "../support/e2e.ts";
import { notesIn, passed, selected } from "../support/notes.ts";
import { CHAT, GPT, PROVENANCE } from "../support/world.ts";

const { onBoth, onCurrent } = withExtensions(PROVENANCE);

/** Starts pi on the first of `ids`. The server gives its replies these `names` in turn. */
function startServing(world, ids, ...names) {
	world.providers.chat.models.push(...ids.map((id) => ({ id })));
	world.server.script.push(...names.map((servedBy) => ({ servedBy })));
	return world.start({ model: `chat/${ids[0]}` });
}

for (const name of ["model.gguf", "/home/alice/model.gguf", "default_model"]) {
	onBoth(`two models that are both served as ${name} keep their requested names`, async (world) => {
		const pi = await startServing(world, ["ai/qwen3", "ai/gemma3"], name, name);
		await takeSteps(pi, "one", switchTo("chat/ai/gemma3"), "two", "three");
		const notes = [selected("chat/qwen3", "chat/gemma3")];
		expect(world.turns.map(notesIn)).toEqual([[], notes, notes]);
		expect(await pi.command("/provenance")).toMatch(/reply 1 +chat\/qwen3\n +replies 2-3 +chat\/gemma3 /);
	});
}

for (
	const [id, name] of [
		["gpt://alice-folder/qwen3.6/latest", "qwen3.6"],
		["gpt://alice-folder/qwen3.6", "qwen3.6"],
		["/hub/models--alice--tuned-27b/snapshots/0a1b2c3d", "tuned-27b"],
		["/hub/models--alice--qwen/snapshots/0a1b2c3d/Qwen3-8B-Q4_K_M.gguf", "Qwen3-8B-Q4_K_M.gguf"],
		["outputs/alice/latest", "latest"],
		["/home/alice/model.gguf", "model.gguf"],
	]
) {
	onBoth(`a note names ${id} as ${name}, with no folder or owner`, async (world) => {
		await takeSteps(await startServing(world, [id]), "one", switchTo(GPT), "two");
		expect(notesIn(world.lastRequest)).toEqual([selected(`chat/${name}`, GPT)]);
		expect(world.lastRequest.raw).not.toContain("alice");
	});
}

for (
	const [id, first, second, note] of [
		["local", "step-1000", "step-2000", passed("chat/step-1000", "chat/step-2000")],
		["llama3-70b", undefined, "llama3-70b-8192"],
		["qwen3-2507", undefined, "qwen3-0725"],
		["qwen3", undefined, "local-model", passed("chat/qwen3", "chat/local-model")],
		["qwen3", "model.gguf", "glm-5", passed("chat/qwen3", "chat/glm-5")],
	]
) {
	onBoth(
		`${id}, served as ${first ?? "itself"} and then as ${second}, gets ${note ? "a" : "no"} note`,
		async (world) => {
			await (await startServing(world, [id], first, second)).prompt("one", "two", "three");
			expect(notesIn(world.lastRequest)).toEqual(note ? [note] : []);
		},
	);
}

onBoth("as the limits say, a fallback to a server that gives a placeholder gets no note", async (world) => {
	world.server.script.push({}, { servedBy: "model.gguf" });
	await takeSteps(await world.start({ model: CHAT }), "one", "two", switchTo(GPT), "three");
	expect(notesIn(world.lastRequest)).toEqual([selected(CHAT, GPT)]);
});

// At this length, a pattern that takes quadratic time on Node would not finish within the test's time limit.
onCurrent("pi answers after served names of a million characters", async (world) => {
	const pi = await world.start({ model: CHAT });
	for (const piece of ["1", "1-v1-", "-", "a/", "models--", "/snapshots", "gpt://", "-1000", "model-q4", "arn:aws"]) {
		const long = piece.repeat(1e6 / piece.length);
		world.server.script.push({ servedBy: `${long}-first` }, { servedBy: `${long}-second` });
		await pi.prompt("one", "two", "three");
		expect(notesIn(world.lastRequest), piece).toHaveLength(1);
		await world.newSession(pi);
	}
});
