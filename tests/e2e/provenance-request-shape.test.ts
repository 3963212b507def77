// With notes, a request has the roles, parts and headers that it has on bare pi.
import { expect } from "bun:test";
import { switchTo, takeSteps, TEST_COMMANDS, withExtensions } from "../support/e2e.ts";
import { cacheBreaks, notesIn, outline, partsWithoutNotes, passed } from "../support/notes.ts";
import { filler } from "../support/server.ts";
import { CHAT, CLAUDE, GEMINI, GPT, MISTRAL, PROVENANCE, releasesFor } from "../support/world.ts";

const { on, onBoth, since } = withExtensions(PROVENANCE, TEST_COMMANDS);
const OTHER = "lab/claude-small";
/** These differ between any two sessions. */
const VOLATILE = /content-length|session|request-id|affinity/;

function shapeOf(request) {
	const headers = Object.entries(request.headers).map(([name, value]) => VOLATILE.test(name) ? name : [name, value]);
	return {
		roles: request.roles,
		headers,
		texts: request.raw.split('"text":').length,
		parts: partsWithoutNotes(request),
	};
}

for (const model of [CLAUDE, CHAT, GPT, GEMINI, MISTRAL]) {
	on(releasesFor(model))(
		`every kind of note leaves roles, headers and the other text as they are, on ${model}`,
		async (world) => {
			const talk = async (extensions) => {
				const pi = await world.start({ model: OTHER, extensions });
				await takeSteps(pi, "one", switchTo(model), "two", switchTo(OTHER));
				world.server.script.push(world.readStep(100, { before: () => pi.select(model) }));
				await takeSteps(
					pi,
					"three",
					switchTo(OTHER),
					"four",
					switchTo(model),
					"/do-turn job done",
					switchTo(OTHER),
					"aside",
				);
				await takeSteps(pi, switchTo(model), "/do-tree 6 summarize", "five", filler(25_000, "six"));
				await pi.send("compact");
				await pi.prompt("seven");
				return world.server.requests.splice(0).filter(({ isSummary }) => !isSummary);
			};
			const bare = await talk([TEST_COMMANDS]);
			const noted = await talk([PROVENANCE, TEST_COMMANDS]);
			expect(noted.map(shapeOf)).toEqual(bare.map(shapeOf));
			const results = (requests) => requests.flatMap(({ parts }) => parts.filter(({ role }) => role === "result"));
			expect(results(noted)).not.toBeEmpty();
			expect(results(noted)).toEqual(results(bare));
			const notes = noted.filter((request) => model.endsWith(request.model)).flatMap(notesIn).join();
			for (const kind of ["was selected", "continues from", "Model history"]) expect(notes).toContain(kind);
		},
	);
}

onBoth("a server that demands alternating roles answers after a switch", async (world) => {
	world.server.traits.refuses = ({ roles }) => roles.join().includes("user,user");
	await takeSteps(await world.start(), "one", switchTo(CHAT), "two", "three");
	expect(world.answered.map((request) => notesIn(request).length)).toEqual([0, 1, 1]);
});

async function switchInLoop(world, model) {
	const pi = await world.start();
	world.server.script.push(world.readStep(100, { before: () => pi.select(model) }));
	await pi.prompt("one");
	expect(outline(world.lastRequest)).toEqual(["one", "call", "result"]);
	return pi;
}

for (const model of [CHAT, MISTRAL]) {
	since("0.80.3")(
		`a server that refuses a user message after a tool result accepts a switch in a tool loop, on ${model}`,
		async (world) => {
			world.server.traits.refuses = ({ roles }) => roles.join().includes("tool,user");
			await (await switchInLoop(world, model)).prompt("two");
			expect(world.answered).toHaveLength(3);
			expect(notesIn(world.lastRequest)).toEqual([passed(CLAUDE, model)]);
		},
	);
}

since("0.80.3")("GitHub Copilot sees a switch in a tool loop as the agent's request", async (world) => {
	world.providers["github-copilot"] = { ...world.providers.chat, models: [{ id: "pilot" }] };
	await switchInLoop(world, "github-copilot/pilot");
	expect(world.lastRequest.headers["x-initiator"]).toBe("agent");
});

since("0.87.0")("notes leave pi's mid-conversation system messages where they are", async (world) => {
	for (const name of ["lab", "resp"]) world.providers[name].compat = { supportsMidConvoSystemMessages: true };
	const talk = async (extensions) => {
		const pi = await world.start({ extensions });
		await takeSteps(
			pi,
			"one",
			switchTo(GPT),
			"two",
			"/do-flag section",
			"three",
			"/do-tools read",
			"four",
			switchTo(CLAUDE),
			"five",
		);
		return world.server.requests.splice(0);
	};
	const [bare, noted] = [await talk([TEST_COMMANDS]), await talk([PROVENANCE, TEST_COMMANDS])];
	expect(bare[2].parts.slice(1).some(({ role, text }) => role === "system" && text.includes("Be brief."))).toBe(true);
	expect(noted.map(partsWithoutNotes)).toEqual(bare.map(partsWithoutNotes));
	expect(notesIn(noted.at(-1))).toHaveLength(2);
	expect(cacheBreaks(noted)).toEqual(cacheBreaks(bare));
});
