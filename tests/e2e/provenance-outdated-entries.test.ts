// pi's model_change entries can name a model that is no longer selected. That must not make it look like a router.
import { expect } from "bun:test";
import { OWN, switchTo, takeSteps, TEST_COMMANDS, withExtensions, withOwnStream } from "../support/e2e.ts";
import { cacheBreaks, notesIn, outline, passed, selected } from "../support/notes.ts";
import { CHAT, CLAUDE, fixture, GPT, PROVENANCE } from "../support/world.ts";

const { onBoth, before } = withExtensions(PROVENANCE, TEST_COMMANDS, fixture("sender.ts"));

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
	const pi = await world.start(withOwnStream(world));
	world.server.script.push(world.readStep(100, { before: () => pi.select(OWN) }));
	await pi.prompt("one", "two");
	const note = world.release.isAtLeast("0.80.3") ? passed : selected;
	expect(notesIn(world.lastRequest)).toEqual([note(CLAUDE, OWN)]);
	// A router would get its note only after its reply.
	await takeSteps(pi, switchTo(GPT), "three", switchTo(OWN), "four");
	expect(notesIn(world.lastRequest).at(-1)).toBe(selected(GPT, OWN));
});

onBoth(
	"a provider with its own stream that has replied gets its notes at once after /tree and /clone",
	async (world) => {
		const pi = await world.start({ model: OWN, ...withOwnStream(world) });
		await takeSteps(pi, "one", "two", switchTo(GPT), "/do-tree 1", "three", switchTo(OWN), "/do-tree 3", "four");
		expect(notesIn(world.lastRequest)).toEqual([selected(OWN, GPT), selected(GPT, OWN)]);
		await pi.prompt("/do-tree 3");
		await pi.send("clone");
		await takeSteps(pi, switchTo(OWN), "five");
		expect(notesIn(world.lastRequest)).toEqual([selected(OWN, GPT), selected(GPT, OWN)]);
	},
);

before("0.80.3")("a run that a follow-up prolongs does not make the new model a router for good", async (world) => {
	const pi = await world.start(withOwnStream(world));
	const switchAndFollowUp = () => pi.select(OWN).then(() => pi.send("follow_up", { message: "two" }));
	world.server.script.push({ before: switchAndFollowUp });
	await takeSteps(pi, "one", "three", switchTo(GPT), "four", switchTo(OWN), "five");
	expect(notesIn(world.lastRequest).at(-1)).toBe(selected(GPT, OWN));
});

/** A server step that calls the tool of last-tool.ts, which ends the run. */
const LAST_CALL = { call: { name: "finish", args: {} } };

// An extension's message after a tool result carries no note, so that one waits for the next prompt.
for (const [start, prompt, note] of [["the user", "two", selected], ["an extension", "/do-turn two", passed]]) {
	onBoth(
		`a switch after a run that ends on a tool call makes no router, if ${start} starts the next run`,
		async (world) => {
			const pi = await world.start({ model: OWN, ...withOwnStream(world, fixture("last-tool.ts")) });
			world.server.script.push(LAST_CALL);
			await takeSteps(pi, "one", switchTo(GPT), prompt, "three", switchTo(OWN), "four");
			expect(notesIn(world.lastRequest)).toEqual([note(OWN, GPT), selected(GPT, OWN)]);
			expect(cacheBreaks(world.turns)).toEqual([]);
		},
	);
}

before("0.80.3")(
	"a router's reply after a run that ends on a tool call counts for that router alone",
	async (world) => {
		const pi = await world.start({ model: OWN, ...withOwnStream(world, fixture("last-tool.ts"), fixture("relay.ts")) });
		world.server.script.push(LAST_CALL);
		await takeSteps(pi, "one", switchTo("relay/auto"), "two", "three", switchTo(OWN), "four");
		expect(notesIn(world.lastRequest)).toEqual([passed(OWN, CLAUDE), selected(CLAUDE, OWN)]);
	},
);

before("0.80.3")("a steer in a tool loop does not end the run on the old model", async (world) => {
	const pi = await world.start(withOwnStream(world));
	const switchAndSteer = () => pi.select(OWN).then(() => pi.send("steer", { message: "steer" }));
	world.server.script.push(world.readStep(100, { before: switchAndSteer }));
	await pi.prompt("one", "two");
	expect(outline(world.lastRequest).slice(-4)).toEqual(["steer", "assistant", selected(CLAUDE, OWN), "two"]);
});

for (const provider of ["chat", "lab"]) {
	onBoth(
		`a switch by --model to a dated id keeps its one note after the next resume, on ${provider}`,
		async (world) => {
			const [first, second] = ["kimi-k2", "kimi-k2-0905"].map((id) => {
				world.providers[provider].models.push({ id });
				return `${provider}/${id}`;
			});
			let pi = await world.start({ model: first });
			await pi.prompt("one");
			pi = await world.resume(pi, { model: second });
			await pi.prompt("two");
			pi = await world.resume(pi);
			await pi.prompt("three");
			expect(outline(world.lastRequest)).toEqual([
				"one",
				"assistant",
				selected(first, second),
				"two",
				"assistant",
				"three",
			]);
			expect(cacheBreaks(world.turns)).toEqual([]);
		},
	);
}
