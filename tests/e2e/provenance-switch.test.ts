// The note for a switch that the user or an extension makes.
import { expect } from "bun:test";
import { readFileSync } from "node:fs";
import { switchTo, takeSteps, TEST_COMMANDS, withExtensions } from "../support/e2e.ts";
import {
	cacheBreaks,
	continues,
	earlier,
	notesIn,
	outline,
	passed,
	promptAcrossSwitch,
	selected,
} from "../support/notes.ts";
import { CHAT, CLAUDE, GEMINI, GPT, PROVENANCE } from "../support/world.ts";

const { onBoth, onCurrent, since } = withExtensions(PROVENANCE, TEST_COMMANDS);

onBoth("the note for a switch arrives on four APIs, and stays through tool loops", async (world) => {
	const pi = await world.start({ model: GEMINI });
	await pi.prompt("first");
	const expected = ["first", "assistant"];
	let from = GEMINI;
	for (const to of [CLAUDE, CHAT, GPT, GEMINI]) {
		await pi.select(to);
		world.server.script.push(world.readStep(100));
		await pi.prompt(`to ${to}`);
		expected.push(selected(from, to), `to ${to}`, "call", "result");
		expect(outline(world.lastRequest)).toEqual(expected);
		expected.push("assistant");
		from = to;
	}
	expect(new Set(world.turns.map((request) => request.api)).size).toBe(4);
	expect(cacheBreaks(world.turns)).toEqual([]);
});

onBoth("notes are never stored or shown, and come back after a resume", async (world) => {
	const { pi, notes } = await promptAcrossSwitch(world);
	expect(notes).toEqual([selected(CLAUDE, GPT)]);
	const html = readFileSync((await pi.send("export_html", { outputPath: world.path("out.html") })).path, "utf8");
	const exported = atob(/id="session-data"[^>]*>([^<]*)/.exec(html)[1]);
	for (const text of [exported, readFileSync(await pi.sessionFile(), "utf8"), JSON.stringify(pi.events)]) {
		expect(text).toContain("Reply 2.");
		expect(text).not.toContain("Model handoff");
	}
	await (await world.resume(pi)).prompt("three");
	expect(outline(world.lastRequest)).toEqual(["one", "assistant", ...notes, "two", "assistant", "three"]);
	expect(cacheBreaks(world.turns)).toEqual([]);
});

onCurrent("of several switches between two prompts, only the last gets a note", async (world) => {
	const pi = await world.start();
	await pi.prompt("one");
	for (const model of [GPT, CHAT, CLAUDE]) await pi.select(model);
	await pi.prompt("two");
	expect(notesIn(world.lastRequest)).toEqual([]);
	for (const model of [GPT, CHAT]) await pi.select(model);
	await pi.prompt("three", "four");
	expect(notesIn(world.lastRequest)).toEqual([selected(CLAUDE, CHAT)]);
});

onBoth("after a switch in a tool loop, the next prompt's note says which model really continued", async (world) => {
	const pi = await world.start();
	world.server.script.push(world.readStep(100, { before: () => pi.select(GPT) }), world.readStep(100));
	await pi.prompt("one", "two");
	const finishesOnOldModel = !world.release.isAtLeast("0.80.3");
	expect(world.turns.map((r) => r.model)).toEqual(
		[0, 1, 2, 3].map((n) => n < (finishesOnOldModel ? 3 : 1) ? "claude-big" : "gpt-big"),
	);
	expect(outline(world.lastRequest)).toEqual(
		finishesOnOldModel
			? ["one", "call", "result", "call", "result", "assistant", selected(CLAUDE, GPT), "two"]
			: ["one", "call", "result", "call", "result", "assistant", passed(CLAUDE, GPT), "two"],
	);
	expect(world.turns.map((r) => notesIn(r).length)).toEqual([0, 0, 0, 1]);
	expect(cacheBreaks(world.turns)).toEqual([]);
});

since("0.80.3")("if the request after a switch in a tool loop fails, the next prompt gets the note", async (world) => {
	const pi = await world.start();
	world.server.script.push(world.readStep(100, { before: () => pi.select(GPT) }), { fail: 400 });
	await pi.prompt("one", "two", "three");
	expect(outline(world.lastRequest)).toEqual([
		"one",
		"call",
		"result",
		selected(CLAUDE, GPT),
		"two",
		"assistant",
		"three",
	]);
	expect(cacheBreaks(world.turns)).toEqual([]);
});

for (const command of ["/force-model opus", "$fm opus"]) {
	onBoth(`a gateway gets ${command} as it was typed, and the note waits for the next prompt`, async (world) => {
		const pi = await world.start();
		await takeSteps(pi, "one", switchTo(CHAT), command);
		expect(world.lastRequest.parts.at(-1).text).toBe(command);
		expect(await pi.command("/provenance")).toContain("note will be sent with the next prompt");
		await pi.prompt("/usr/bin/env is missing");
		expect(outline(world.lastRequest).slice(2)).toEqual([
			command,
			"assistant",
			passed(CLAUDE, CHAT),
			"/usr/bin/env is missing",
		]);
		expect(cacheBreaks(world.turns)).toEqual([]);
	});
}

onBoth("a note that has waited past several commands says that the handoff was in an earlier turn", async (world) => {
	await takeSteps(await world.start(), "one", switchTo(CHAT), ...Array(3).fill("/no_think go"), "two", "three");
	expect(outline(world.lastRequest).slice(-4)).toEqual([earlier(passed(CLAUDE, CHAT)), "two", "assistant", "three"]);
	expect(world.turns.map((request) => notesIn(request).length)).toEqual([0, 0, 0, 0, 1, 1]);
	expect(cacheBreaks(world.turns)).toEqual([]);
});

onBoth("a turn that an extension starts gets the note before its message", async (world) => {
	await takeSteps(await world.start(), "one", switchTo(GPT), "/do-turn job done", "two");
	expect(outline(world.lastRequest)).toEqual([
		"one",
		"assistant",
		continues(CLAUDE, GPT),
		"job done",
		"assistant",
		"two",
	]);
	expect(cacheBreaks(world.turns)).toEqual([]);
});

for (const type of ["steer", "follow_up"]) {
	onBoth(`a switch with a ${type} message gets one note that stays`, async (world) => {
		const pi = await world.start();
		const before = () => pi.select(GPT).then(() => pi.send(type, { message: "queued" }));
		world.server.script.push(type === "steer" ? world.readStep(100, { before }) : { before });
		await pi.prompt("one", "two");
		const lines = outline(world.lastRequest);
		expect(notesIn(world.lastRequest)).toEqual([selected(CLAUDE, GPT)]);
		expect(lines[lines.indexOf(selected(CLAUDE, GPT)) + 1]).toBe(world.release.isAtLeast("0.80.3") ? "queued" : "two");
		expect(world.turns.filter((r) => r.model === "claude-big").flatMap(notesIn)).toEqual([]);
		expect(cacheBreaks(world.turns)).toEqual([]);
	});
}
