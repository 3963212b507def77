// A router that is a provider reads the last prompt without its notes. The model that it chooses still gets them.
import { expect } from "bun:test";
import { readFileSync } from "node:fs";
import { OWN, ROUTER, switchTo, takeSteps, TEST_COMMANDS, withExtensions, withOwnStream } from "../support/e2e.ts";
import { cacheBreaks, covers, notesIn, outline, partsWithoutNotes, passed, selected } from "../support/notes.ts";
import { filler } from "../support/server.ts";
import { CHAT, CLAUDE, fixture, GEMINI, GPT, MISTRAL, PROVENANCE, releasesFor } from "../support/world.ts";

const OTHERS = [TEST_COMMANDS, fixture("prompt-router.ts")];
const { on, onBoth, onCurrent, since } = withExtensions(PROVENANCE, ...OTHERS);
const SMALL = "lab/claude-small";
const readPrompts = async (pi) => JSON.parse(await pi.command("/read-prompts"));

/** Starts pi on the router, and has it reroute to `model`. The note for that waits for the next prompt. */
async function startRerouted(world, model, options) {
	const pi = await world.start({ model: "reader/auto", env: { ONE_LINE: model }, ...options });
	await pi.prompt("two\nlines", "text");
	return pi;
}

for (const model of [CLAUDE, CHAT, GPT, GEMINI, MISTRAL]) {
	on(releasesFor(model))(
		`a router chooses as on bare pi, and the note reaches ${model} in the right one of many equal texts`,
		async (world) => {
			world.write("project/file", "text");
			const talk = async (extensions) => {
				const pi = await startRerouted(world, model, { extensions });
				world.server.script.push({ read: "file" }, { text: "text" });
				await pi.prompt("text", "text");
				return { read: await readPrompts(pi), requests: world.server.requests.splice(0) };
			};
			const [bare, ours] = [await talk(OTHERS), await talk(world.extensions)];
			expect(ours.requests.map(({ model }) => model)).toEqual(bare.requests.map(({ model }) => model));
			expect(ours.read).toEqual(bare.read);
			expect(ours.requests.map(partsWithoutNotes)).toEqual(bare.requests.map(partsWithoutNotes));
			const noted = ["two\nlines", "assistant", "text", "assistant", passed(SMALL, model), "text"];
			expect(ours.requests.slice(2).map(outline)).toEqual([
				noted,
				[...noted, "call", "result"],
				[...noted, "call", "result", "assistant", "text"],
			]);
			expect(cacheBreaks(ours.requests)).toEqual([]);
		},
	);
}

for (const way of ["without its options", "ignoring what onPayload returns"]) {
	onBoth(`a router that passes a request on ${way} keeps working, and the note comes a prompt late`, async (world) => {
		const pi = await startRerouted(world, CHAT);
		await pi.prompt(`/reader ${way}`, "three", "four");
		expect(world.answered.slice(2).map(notesIn)).toEqual([[], [passed(SMALL, CHAT)]]);
	});
}

since("1.2.0")("a classifier that a router asks about the last prompt gets no note", async (world) => {
	const pi = await startRerouted(world, CHAT);
	await pi.prompt("/reader after asking a classifier", "three");
	expect(world.turns.slice(2).map(({ model }) => model)).toEqual(["classifier", "kimi-big"]);
	expect(world.turns.slice(2).map(notesIn)).toEqual([[], [passed(SMALL, CHAT)]]);
});

onBoth("behind a router, a second copy of provenance.ts adds no second note", async (world) => {
	const pi = await startRerouted(world, CHAT, { also: [world.write("copy/provenance.ts", readFileSync(PROVENANCE))] });
	await pi.prompt("text");
	expect(outline(world.lastRequest).slice(2)).toEqual(["text", "assistant", passed(SMALL, CHAT), "text"]);
});

// An older pi cannot compact while the last tool result exceeds `keepRecentTokens`.
since("0.86.0")("a router reads no note in a summary that has taken the last prompt's place", async (world) => {
	world.settings({ compaction: { reserveTokens: 970_000, keepRecentTokens: 5000 } });
	const pi = await startRerouted(world, CHAT);
	world.server.script.push(...Array(3).fill(world.readStep(10_000)));
	await pi.prompt(filler(100));
	expect(outline(world.lastRequest)).toEqual(["summary", covers(`${SMALL} and ${CHAT}`), "call", "result"]);
	expect(JSON.stringify(await readPrompts(pi))).not.toContain("[Model");
});

onCurrent("a provider with its own stream that is no router gets its note without a payload hook", async (world) => {
	const options = withOwnStream(world);
	const pi = await world.start({ ...options, env: { ...options.env, DROP_ON_PAYLOAD: "1" } });
	await takeSteps(pi, "one", switchTo(OWN), "two", "three");
	expect(world.turns.map(notesIn)).toEqual([[], [selected(CLAUDE, OWN)], [selected(CLAUDE, OWN)]]);
});

onBoth("a router reads no note in an extension's turn, and the model that it chooses gets it", async (world) => {
	const pi = await startRerouted(world, CHAT);
	await pi.prompt("/do-turn job", "/do-turn again");
	expect(JSON.stringify(await readPrompts(pi))).not.toContain("[Model");
	expect(outline(world.turns[2]).slice(-2)).toEqual([passed(SMALL, CHAT), "job"]);
	expect(cacheBreaks(world.turns)).toEqual([]);
});

onBoth("behind a router that does not pass its options on, an extension's second turn has the note", async (world) => {
	const pi = await startRerouted(world, CHAT);
	await pi.prompt("/reader without its options", "/do-turn job", "/do-turn again");
	expect(world.answered.slice(2).map(notesIn)).toEqual([[], [passed(SMALL, CHAT)]]);
});

for (const resumes of [false, true]) {
	const when = resumes ? "after a resume" : "in the same session";

	onBoth(`a known router's other profile chooses as on bare pi, ${when}`, async (world) => {
		const talk = async (extensions) => {
			let pi = await startRerouted(world, CHAT, { extensions });
			if (resumes) pi = await world.resume(pi, { model: "reader/deep", env: { ONE_LINE: CHAT }, extensions });
			else await pi.select("reader/deep");
			await pi.prompt("three", "four");
			return { read: await readPrompts(pi), requests: world.server.requests.splice(0) };
		};
		const [bare, ours] = [await talk(OTHERS), await talk(world.extensions)];
		expect(ours.read).toEqual(bare.read);
		expect(ours.requests.map(({ model }) => model)).toEqual(bare.requests.map(({ model }) => model));
		expect(ours.requests.slice(2).map(notesIn)).toEqual(Array(2).fill([passed(SMALL, CHAT)]));
		// From 1.9.1, pi's own system prompt names the selected model.
		expect(cacheBreaks(ours.requests)).toEqual(cacheBreaks(bare.requests));
	});

	onBoth(`a known router's other model keeps the cache if it turns out to be no router, ${when}`, async (world) => {
		const PLAIN = "reader/plain";
		let pi = await startRerouted(world, CHAT);
		world.server.script.push(world.readStep(100));
		await takeSteps(pi, switchTo(PLAIN), "three");
		if (resumes) pi = await world.resume(pi, { model: PLAIN, env: { ONE_LINE: CHAT } });
		// Once it has replied as itself, a switch to it gets its note at once.
		await takeSteps(pi, "four", switchTo(GPT), "five", switchTo(PLAIN), "six");
		expect(outline(world.lastRequest).slice(4)).toEqual([
			...[passed(SMALL, CHAT), "three", "call", "result", "assistant"],
			...[passed(CHAT, PLAIN), "four", "assistant"],
			...[selected(PLAIN, GPT), "five", "assistant"],
			...[selected(GPT, PLAIN), "six"],
		]);
		expect(cacheBreaks(world.turns)).toEqual([]);
	});
}

since("0.99.0")("a virtual model does not make routers of its provider's other models", async (world) => {
	const options = withOwnStream(world, ROUTER);
	const pi = await world.start({ ...options, model: "own/auto", env: { ...options.env, ROUTER_KEY: "own/auto" } });
	await takeSteps(pi, "one", switchTo(OWN), "two");
	expect(notesIn(world.lastRequest)).toEqual([selected(CLAUDE, OWN)]);
});
