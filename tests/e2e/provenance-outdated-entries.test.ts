// pi's model_change entries can name a model that is no longer selected. That must not make it look like a router.
import { expect } from "bun:test";
import { TEST_COMMANDS, withExtensions } from "../support/e2e.ts";
import { cacheBreaks, notesIn, selected } from "../support/notes.ts";
import { CHAT, CLAUDE, fixture, GPT, PROVENANCE } from "../support/world.ts";

const { onBoth } = withExtensions(PROVENANCE, TEST_COMMANDS, fixture("sender.ts"));

for (const other of [GPT, "lab/claude-small"]) {
	onBoth(`a switch back from ${other} gets its note after /clone has dropped the switch to it`, async (world) => {
		const pi = await world.start();
		await pi.prompt("one");
		await pi.select(other);
		await pi.prompt("/do-tree-to-prompt 1", "one");
		await pi.send("clone");
		await pi.select(CLAUDE);
		await pi.prompt("two");
		expect(notesIn(world.lastRequest)).toEqual([selected(other, CLAUDE)]);
	});
}

onBoth("the note of a switch by --model on a resume stays after the next resume", async (world) => {
	let pi = await world.start();
	await pi.prompt("one");
	await pi.select(CHAT);
	pi = await world.resume(pi, { model: GPT });
	await pi.prompt("two");
	pi = await world.resume(pi);
	await pi.prompt("three");
	expect(notesIn(world.lastRequest)).toEqual([selected(CLAUDE, GPT)]);
	await pi.select(CHAT);
	await pi.prompt("four");
	expect(notesIn(world.lastRequest)).toEqual([selected(CLAUDE, GPT), selected(GPT, CHAT)]);
	expect(cacheBreaks(world.turns)).toEqual([]);
});

onBoth("a switch during a run that an extension's follow-up prolongs gets its note", async (world) => {
	const pi = await world.start();
	const before = () => pi.select(GPT).then(() => pi.send("prompt", { message: "/send sendMessage job" }));
	world.server.script.push({ before });
	await pi.prompt("one", "two");
	const kind = world.release.isAtLeast("0.80.3") ? "continues from here" : "was selected";
	expect(notesIn(world.lastRequest)).toEqual([
		expect.stringContaining(`${CLAUDE}. Current assistant model ${GPT} ${kind}`),
	]);
});

onBoth("a switch in a tool loop to an extension's provider that is no router gets its note", async (world) => {
	const pi = await world.start({ also: [fixture("own-stream.ts")], env: { SERVER: world.server.url } });
	world.server.script.push(world.readStep(100, { before: () => pi.select("own/model") }));
	await pi.prompt("one", "two");
	expect(notesIn(world.lastRequest)).toEqual([expect.stringContaining(`${CLAUDE}. Current assistant model own/model`)]);
});
