// Every other way in which authorship changes.
import { expect } from "bun:test";
import { NEIGHBOUR, play, ROUTER, withExtensions } from "../support/e2e.ts";
import {
	cacheBreaks,
	continues,
	covers,
	notesIn,
	outline,
	partsWithoutNotes,
	passed,
	selected,
} from "../support/notes.ts";
import { filler } from "../support/server.ts";
import { CHAT, CLAUDE, GEMINI, GPT, PROVENANCE } from "../support/world.ts";

const { both, since } = withExtensions(PROVENANCE, NEIGHBOUR);

both("a switch in a tool loop is told to the model that really goes on", async (world) => {
	const pi = await world.start();
	world.server.script.push(world.read(100, { before: () => pi.pick(GPT) }), world.read(100));
	await pi.prompt("one", "two");
	const old = !world.line.has("0.80.3");
	expect(world.turns.map((r) => r.model)).toEqual(
		[0, 1, 2, 3].map((n) => n < (old ? 3 : 1) ? "claude-big" : "gpt-big"),
	);
	expect(outline(world.last)).toEqual(
		old
			? ["one", "call", "result", "call", "result", "assistant", selected(CLAUDE, GPT), "two"]
			: ["one", "call", "result", continues(CLAUDE, GPT), "call", "result", "assistant", "two"],
	);
	expect(world.turns.map((r) => notesIn(r).length)).toEqual(old ? [0, 0, 0, 1] : [0, 1, 1, 1]);
	expect(cacheBreaks(world.turns)).toEqual([]);
});

both("a turn that an extension starts gets the note before its message", async (world) => {
	await play(await world.start(), "one", GPT, "/do-turn job done", "two");
	expect(outline(world.last)).toEqual(["one", "assistant", continues(CLAUDE, GPT), "job done", "assistant", "two"]);
	expect(cacheBreaks(world.turns)).toEqual([]);
});

for (const type of ["steer", "follow_up"]) {
	both(`a switch with a ${type} message gets one note that stays`, async (world) => {
		const pi = await world.start();
		const before = () => pi.pick(GPT).then(() => pi.send(type, { message: "queued" }));
		world.server.script.push(type === "steer" ? world.read(100, { before }) : { before });
		await pi.prompt("one", "two");
		const lines = outline(world.last);
		expect(notesIn(world.last)).toEqual([selected(CLAUDE, GPT)]);
		expect(lines[lines.indexOf(selected(CLAUDE, GPT)) + 1]).toBe(world.line.has("0.80.3") ? "queued" : "two");
		expect(world.turns.filter((r) => r.model === "claude-big").flatMap(notesIn)).toEqual([]);
		expect(cacheBreaks(world.turns)).toEqual([]);
	});
}

both("an automatic retry on another model gets one note that stays, also after a resume", async (world) => {
	const pi = await world.start();
	world.server.script.push({}, { fail: 529 });
	await play(pi, `/do-fallback ${GPT}`, "one", "two");
	const told = ["one", "assistant", selected(CLAUDE, GPT), "two"];
	expect([world.last.model, outline(world.last)]).toEqual(["gpt-big", told]);
	await play(await world.resume(pi), "three", CLAUDE, "four");
	expect(outline(world.last)).toEqual([...told, "assistant", "three", "assistant", selected(GPT, CLAUDE), "four"]);
	// pi 1.10.0 itself retries with a system prompt that names the first model, and corrects it at the next prompt.
	expect(cacheBreaks(world.answered.map((request) => ({ ...request, parts: request.parts.slice(1) })))).toEqual([]);
});

for (const how of ["fails", "is aborted"]) {
	both(`when a first try ${how}, its note stays where it was sent`, async (world) => {
		const pi = await world.start();
		world.server.script.push({}, how === "fails" ? { fail: 400 } : { before: () => pi.send("abort") });
		await play(pi, "one", GPT, "two", "three", "four");
		expect(outline(world.last)).toEqual([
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

both("a model that failed is never named to others, and binds no later request", async (world) => {
	const pi = await world.start();
	world.server.script.push({}, { fail: 400 });
	await play(pi, "one", GPT, "two", CHAT, "three");
	expect(outline(world.last)).toEqual(["one", "assistant", selected(CLAUDE, CHAT), "two", "three"]);
	await play(pi, GPT, "four", CHAT, "five");
	expect(cacheBreaks(world.answered)).toEqual([]);
});

both("a model that failed and is picked again later gets one note, after the last reply", async (world) => {
	world.server.script.push({}, { fail: 400 });
	await play(await world.start(), "one", GPT, "two", CLAUDE, "three", "four", GPT, "five");
	expect(outline(world.last)).toEqual([
		...["one", "assistant", "two", "three", "assistant", "four", "assistant"],
		...[selected(CLAUDE, GPT), "five"],
	]);
});

both("an empty reply is nobody's authorship", async (world) => {
	world.server.script.push({}, { text: "" });
	await play(await world.start(), "one", CHAT, "two", CLAUDE, "three");
	expect(outline(world.last)).toEqual(["one", "assistant", "two", "three"]);
});

both("a retry that the user cancels for a third model leaves no false note", async (world) => {
	world.settings({ retry: { baseDelayMs: 60_000, provider: { maxRetries: 0 } } });
	const pi = await world.start();
	world.server.script.push({}, { fail: 529 });
	await play(pi, "one", GPT);
	await pi.send("prompt", { message: "two" });
	while (pi.ofType("auto_retry_start").length === 0) await Bun.sleep(10);
	await pi.send("abort_retry");
	await pi.settle();
	await play(pi, CHAT, "three");
	expect(outline(world.last)).toEqual(["one", "assistant", selected(CLAUDE, CHAT), "two", "three"]);
});

both("a compaction's note survives more compactions and a resume", async (world) => {
	const pi = await world.start();
	await play(pi, "one", GPT, "two", filler(25_000, "three"));
	await pi.send("compact");
	await pi.prompt("four");
	expect(outline(world.last)).toEqual(["summary", covers(`${CLAUDE} and ${GPT}`), "three", "assistant", "four"]);
	await play(pi, CHAT, "five", filler(25_000, "six"));
	await pi.send("compact");
	await pi.prompt("seven");
	await (await world.resume(pi)).prompt("eight");
	expect(outline(world.last).slice(0, 3)).toEqual(["summary", covers(`${CLAUDE}, ${GPT} and ${CHAT}`), "six"]);
	expect(cacheBreaks(world.turns.slice(-2))).toEqual([]);
});

both("a summary of one model's replies is news only to other models", async (world) => {
	const pi = await world.start();
	await pi.prompt("one", filler(25_000, "two"));
	await pi.send("compact");
	await play(pi, "three", GPT, "four", CLAUDE, "five");
	const requests = world.turns.slice(-3);
	expect(requests.map((r) => notesIn(r).includes(covers(CLAUDE)))).toEqual([false, true, false]);
	expect(cacheBreaks(requests)).toEqual([]);
});

both("a branch summary names the authors of the branch that was left", async (world) => {
	const pi = await world.start();
	await play(pi, "one", GPT, "two", CLAUDE, "/do-tree 1 summarize", "three");
	expect(outline(world.last)).toEqual(["one", "assistant", "summary", covers(GPT), "three"]);
	// The branch left this time is not the one that was written to last.
	await play(pi, "/do-tree 1", GEMINI, "four", CLAUDE, "/do-tree 2", "/do-tree 1 summarize", "five");
	await (await world.resume(pi)).prompt("six");
	expect(outline(world.last)).toEqual(["one", "assistant", "summary", covers(GPT), "five", "assistant", "six"]);
});

since("0.99.0")("a router's change is told before the next user message, by physical names", async (world) => {
	const pi = await world.start({ model: "router/auto", also: [ROUTER] });
	world.server.script.push({}, {}, world.read(100));
	await play(pi, "one", "two", `/route ${CLAUDE} ${GPT}`, "three");
	expect(world.turns.flatMap(notesIn)).toEqual([]);
	await play(pi, "four", CHAT, "five", "router/auto", "six");
	await play(await world.resume(pi, { also: [ROUTER] }), `/route ${GPT}`, "seven");
	expect(outline(world.last).slice(4)).toEqual([
		...["three", "call", "result", "assistant"],
		...[passed(CLAUDE, GPT), "four", "assistant"],
		...[selected(GPT, CHAT), "five", "assistant"],
		...["six", "assistant"],
		...[passed(CHAT, GPT), "seven"],
	]);
	expect(cacheBreaks(world.turns)).toEqual([]);
});

both("a server's switch behind one id is told, and a steady alias is not", async (world) => {
	const pi = await world.start({ model: CHAT });
	world.server.script.push(...["kimi-0901", "kimi-0901", "glm-5", "glm-5"].map((servedBy) => ({ servedBy })));
	await pi.prompt("one", "two", "three");
	expect(world.turns.flatMap(notesIn)).toEqual([]);
	await pi.prompt("four", "five");
	expect(outline(world.last).slice(6)).toEqual([passed("chat/kimi-0901", "chat/glm-5"), "four", "assistant", "five"]);
	expect(cacheBreaks(world.turns)).toEqual([]);
});

for (const [model, declare] of [[CHAT, both], [CLAUDE, since("0.87.0")]]) {
	const [provider, id] = model.split("/");
	const spare = `${provider}/spare`;

	declare(`a fallback for one reply is told both ways, and a dated name is not, on ${model}`, async (world) => {
		const pi = await world.start({ model });
		world.server.script.push({}, { servedBy: "spare" }, {}, { servedBy: `${id}-20260101` });
		await pi.prompt("one", "two", "three", "four", "five");
		expect(outline(world.last).slice(4)).toEqual([
			...[passed(model, spare), "three", "assistant"],
			...[passed(spare, model), "four", "assistant", "five"],
		]);
		expect(cacheBreaks(world.turns)).toEqual([]);
		expect(await pi.command("/provenance")).toMatch(
			new RegExp(`reply 2 +${spare} +note sent\\n +replies 3-5 +${model}`),
		);
	});

	declare(`a pick straight after a fallback names the model that wrote, on ${model}`, async (world) => {
		world.server.script.push({}, { servedBy: "spare" });
		await play(await world.start({ model }), "one", "two", GPT, "three");
		expect(outline(world.last).slice(4)).toEqual([passed(model, spare), selected(spare, GPT), "three"]);
	});
}

both("a steady alias is not news in a summary of its own replies", async (world) => {
	const pi = await world.start({ model: CHAT });
	world.server.script.push(...Array(3).fill({ servedBy: "glm-5" }));
	await pi.prompt("one", filler(25_000, "two"));
	await pi.send("compact");
	await pi.prompt("three");
	expect(outline(world.last)).toEqual(["summary", "two", "assistant", "three"]);
});

since("0.87.0")("pi's system messages stay where they are", async (world) => {
	for (const name of ["lab", "resp"]) world.providers[name].compat = { supportsMidConvoSystemMessages: true };
	const talk = async (extensions) => {
		const pi = await world.start({ extensions });
		await play(pi, "one", GPT, "two", "/do-flag section", "three", "/do-tools read", "four", CLAUDE, "five");
		return world.server.requests.splice(0);
	};
	const [bare, noted] = [await talk([NEIGHBOUR]), await talk([PROVENANCE, NEIGHBOUR])];
	expect(bare[2].parts.slice(1).some(({ role, text }) => role === "system" && text.includes("Be brief."))).toBe(true);
	expect(noted.map(partsWithoutNotes)).toEqual(bare.map(partsWithoutNotes));
	expect(notesIn(noted.at(-1))).toHaveLength(2);
	expect(cacheBreaks(noted)).toEqual(cacheBreaks(bare));
});
