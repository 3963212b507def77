// Requests that fail, are aborted or get an empty reply.
import { expect } from "bun:test";
import { switchTo, takeSteps, TEST_COMMANDS, withExtensions } from "../support/e2e.ts";
import { cacheBreaks, outline, selected } from "../support/notes.ts";
import { until } from "../support/until.ts";
import { CHAT, CLAUDE, GPT, PROVENANCE } from "../support/world.ts";

const { onBoth } = withExtensions(PROVENANCE, TEST_COMMANDS);

onBoth("an automatic retry on another model gets one note that stays, also after a resume", async (world) => {
	const pi = await world.start();
	world.server.script.push({}, { fail: 529 });
	await takeSteps(pi, `/do-fallback ${GPT}`, "one", "two");
	const noted = ["one", "assistant", selected(CLAUDE, GPT), "two"];
	expect(world.lastRequest.model).toBe("gpt-big");
	expect(outline(world.lastRequest)).toEqual(noted);
	await takeSteps(await world.resume(pi), "three", switchTo(CLAUDE), "four");
	expect(outline(world.lastRequest)).toEqual([
		...noted,
		"assistant",
		"three",
		"assistant",
		selected(GPT, CLAUDE),
		"four",
	]);
	// pi 1.11.0 itself retries with a system prompt that names the first model, and corrects it at the next prompt.
	expect(cacheBreaks(world.answered.map((request) => ({ ...request, parts: request.parts.slice(1) })))).toEqual([]);
});

for (const how of ["fails", "is aborted"]) {
	onBoth(`when the first request after a switch ${how}, its note stays where it was sent`, async (world) => {
		const pi = await world.start();
		world.server.script.push({}, how === "fails" ? { fail: 400 } : { before: () => pi.send("abort") });
		await takeSteps(pi, "one", switchTo(GPT), "two", "three", "four");
		expect(outline(world.lastRequest)).toEqual([
			"one",
			"assistant",
			selected(CLAUDE, GPT),
			"two",
			"three",
			"assistant",
			"four",
		]);
		expect(cacheBreaks(world.turns)).toEqual([]);
	});
}

onBoth("a model whose request failed is not named to other models, and breaks no cache", async (world) => {
	const pi = await world.start();
	world.server.script.push({}, { fail: 400 });
	await takeSteps(pi, "one", switchTo(GPT), "two", switchTo(CHAT), "three");
	expect(outline(world.lastRequest)).toEqual(["one", "assistant", selected(CLAUDE, CHAT), "two", "three"]);
	await takeSteps(pi, switchTo(GPT), "four", switchTo(CHAT), "five");
	expect(cacheBreaks(world.answered)).toEqual([]);
});

onBoth("a model that failed and is selected again later gets one note, after the last reply", async (world) => {
	world.server.script.push({}, { fail: 400 });
	await takeSteps(
		await world.start(),
		"one",
		switchTo(GPT),
		"two",
		switchTo(CLAUDE),
		"three",
		"four",
		switchTo(GPT),
		"five",
	);
	expect(outline(world.lastRequest)).toEqual([
		...["one", "assistant", "two", "three", "assistant", "four", "assistant"],
		...[selected(CLAUDE, GPT), "five"],
	]);
});

onBoth("an empty reply causes no note", async (world) => {
	world.server.script.push({}, { text: "" });
	await takeSteps(await world.start(), "one", switchTo(CHAT), "two", switchTo(CLAUDE), "three");
	expect(outline(world.lastRequest)).toEqual(["one", "assistant", "two", "three"]);
});

onBoth("a reply of reasoning alone has notes exactly where pi sends it to other models", async (world) => {
	const pi = await world.start();
	world.server.script.push({}, { text: "", reasoning: "Let me think." });
	await takeSteps(pi, "one", switchTo(CHAT), "two", switchTo(CLAUDE), "three", "four");
	const sent = world.release.isAtLeast("1.3.0")
		? ["two"]
		: [selected(CLAUDE, CHAT), "two", "assistant", selected(CHAT, CLAUDE)];
	expect(outline(world.lastRequest)).toEqual(["one", "assistant", ...sent, "three", "assistant", "four"]);
	expect((await pi.command("/provenance")).includes(CHAT), "/provenance lists that reply").toBe(sent.length > 1);
	expect(cacheBreaks(world.turns)).toEqual([]);
});

onBoth("a retry that the user cancels for a third model leaves no false note", async (world) => {
	world.settings({ retry: { baseDelayMs: 60_000, provider: { maxRetries: 0 } } });
	const pi = await world.start();
	world.server.script.push({}, { fail: 529 });
	await takeSteps(pi, "one", switchTo(GPT));
	await pi.send("prompt", { message: "two" });
	await until(() => pi.ofType("auto_retry_start").length);
	await pi.send("abort_retry");
	await pi.settle();
	await takeSteps(pi, switchTo(CHAT), "three");
	expect(outline(world.lastRequest)).toEqual(["one", "assistant", selected(CLAUDE, CHAT), "two", "three"]);
});
