// With notes, a request has the roles, parts and headers that it has on bare pi.
import { expect } from "bun:test";
import { NEIGHBOUR, play, withExtensions } from "../support/e2e.ts";
import { continues, notesIn, outline, partsWithoutNotes } from "../support/notes.ts";
import { filler } from "../support/server.ts";
import { CHAT, CLAUDE, GEMINI, GPT, MISTRAL, PROVENANCE } from "../support/world.ts";

const { both, since } = withExtensions(PROVENANCE, NEIGHBOUR);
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
	both(`every kind of note leaves roles, headers and the other text as they are, on ${model}`, async (world) => {
		const talk = async (extensions) => {
			const pi = await world.start({ model: OTHER, extensions });
			await play(pi, "one", model, "two", OTHER);
			world.server.script.push(world.read(100, { before: () => pi.pick(model) }));
			await play(pi, "three", OTHER, "four", model, "/do-turn job done", OTHER, "aside");
			await play(pi, model, "/do-tree 6 summarize", "five", filler(25_000, "six"));
			await pi.send("compact");
			await pi.prompt("seven");
			return world.server.requests.splice(0).filter(({ isSummary }) => !isSummary);
		};
		const bare = await talk([NEIGHBOUR]);
		const noted = await talk([PROVENANCE, NEIGHBOUR]);
		expect(noted.map(shapeOf)).toEqual(bare.map(shapeOf));
		const notes = noted.filter((request) => model.endsWith(request.model)).flatMap(notesIn).join();
		for (const kind of ["was selected", "continues from", "Model history"]) expect(notes).toContain(kind);
	});
}

both("a server that demands alternating roles answers after a switch", async (world) => {
	world.server.traits.refuses = ({ roles }) => roles.join().includes("user,user");
	await play(await world.start(), "one", CHAT, "two", "three");
	expect(world.answered.map((request) => notesIn(request).length)).toEqual([0, 1, 1]);
});

async function switchInLoop(world, model) {
	const pi = await world.start();
	world.server.script.push(world.read(100, { before: () => pi.pick(model) }));
	await pi.prompt("one");
	expect(outline(world.last)).toEqual(["one", "call", "result", continues(CLAUDE, model)]);
	return pi;
}

for (const model of [CHAT, MISTRAL]) {
	since("0.80.3")(
		`a server that refuses a user message after a tool's takes over a loop, on ${model}`,
		async (world) => {
			world.server.traits.refuses = ({ roles }) => roles.join().includes("tool,user");
			await (await switchInLoop(world, model)).prompt("two");
			expect(world.answered).toHaveLength(3);
		},
	);
}

since("0.80.3")("GitHub Copilot sees a switch in a tool loop as the agent's request", async (world) => {
	world.providers["github-copilot"] = { ...world.providers.chat, models: [{ id: "pilot" }] };
	await switchInLoop(world, "github-copilot/pilot");
	expect(world.last.headers["x-initiator"]).toBe("agent");
});
