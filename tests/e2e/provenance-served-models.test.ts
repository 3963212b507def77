// Replies for which the server names another model than the requested one: aliases and fallbacks.
import { expect } from "bun:test";
import { readFileSync, writeFileSync } from "node:fs";
import { OWN, switchTo, takeSteps, TEST_COMMANDS, withExtensions, withOwnStream } from "../support/e2e.ts";
import { answered, cacheBreaks, covers, notesIn, outline, passed, selected, several } from "../support/notes.ts";
import { filler } from "../support/server.ts";
import { CHAT, CLAUDE, GPT, PROVENANCE } from "../support/world.ts";

const { onBoth, onCurrent, since } = withExtensions(PROVENANCE, TEST_COMMANDS);
const servedBy = (...names) => names.map((servedBy) => ({ servedBy }));

onBoth(
	"a switch to a model whose server gives a dated name gets its note at once, and the note stays",
	async (world) => {
		const dated = { servedBy: "claude-big-20260101" };
		world.server.script.push({}, world.readStep(100, dated), dated, dated);
		await takeSteps(await world.start({ model: GPT }), "one", switchTo(CLAUDE), "two", "three");
		expect(world.turns.map(notesIn)).toEqual([[], ...Array(3).fill([selected(GPT, CLAUDE)])]);
		expect(cacheBreaks(world.turns)).toEqual([]);
	},
);

onBoth("a keep-alive chunk's name counts as no model, in the notes and in /provenance", async (world) => {
	const pi = await world.start({ model: CHAT });
	world.server.script.push(...servedBy("keepalive", undefined, "keepalive", undefined, undefined, "keepalive"));
	await takeSteps(pi, "one", "two", "three", "four", switchTo(GPT), "five", switchTo(CHAT), "six", "seven");
	expect(notesIn(world.lastRequest)).toEqual([selected(CHAT, GPT), selected(GPT, CHAT)]);
	expect(await pi.command("/provenance")).toMatch(/replies 1-4 +chat\/kimi-big\n.*\n +replies 6-7 +chat\/kimi-big /);
});

onCurrent("a note corrects a requested model that the server always answers with another", async (world) => {
	world.server.script.push({}, ...servedBy("glm-5", "glm-5", "glm-5"));
	await takeSteps(await world.start(), "one", switchTo(CHAT), "two", "three", "four");
	expect(notesIn(world.lastRequest)).toEqual([selected(CLAUDE, CHAT), answered(CHAT, "chat/glm-5")]);
	expect(cacheBreaks(world.turns)).toEqual([]);
});

for (const folder of ["/home/someone/", "C:\\Users\\someone\\"]) {
	onBoth(`a model that is served from ${folder} is named by its file`, async (world) => {
		world.server.script.push({}, ...servedBy(`${folder}kimi-big.gguf`, `${folder}tiny-q4.gguf`));
		await takeSteps(await world.start({ model: CHAT }), "one", "two", "three", switchTo(GPT), "four");
		expect(notesIn(world.lastRequest)).toEqual([passed(CHAT, "chat/tiny-q4.gguf"), selected("chat/tiny-q4.gguf", GPT)]);
		expect(world.lastRequest.raw).not.toContain("someone");
	});
}

for (
	const [id, name] of [
		["arn:aws:bedrock:eu-west-1:111122223333:application-inference-profile/k3x9q2", "k3x9q2"],
		["projects/acme-payroll/locations/us-central1/endpoints/4242", "4242"],
		["accounts/acme-corp/models/tuned-v2", "tuned-v2"],
		["outputs/acme-alice/step-500", "step-500"],
		["acme-corp/llama-tuned", "llama-tuned"],
		["ft:gpt-4.1-2025-04-14:acme-corp:billing:Ab12Cd34", "ft:gpt-4.1-2025-04-14"],
	]
) {
	onBoth(`no account's name in ${id} reaches the next provider, whether requested or served`, async (world) => {
		world.providers.chat.models.push({ id });
		const pi = await world.start();
		for (const [model, step] of [[`chat/${id}`, {}], [CHAT, { servedBy: `gate/${id}` }]]) {
			world.server.script.push(step);
			await takeSteps(pi, switchTo(model), "one", switchTo(GPT), "two", filler(25_000));
			await pi.send("compact");
			await pi.prompt("four");
			const notes = [[selected(`chat/${name}`, GPT)], [covers(`chat/${name} and ${GPT}`)]];
			expect(world.turns.slice(2).map(notesIn)).toEqual(notes);
			for (const { raw } of world.server.requests.slice(1)) expect(raw).not.toMatch(/111122223333|acme-|:billing/);
			await world.newSession(pi);
		}
	});
}

onCurrent("two files of one name differ in the note and in /provenance, and neither shows a folder", async (world) => {
	const ids = ["/models/qwen/model.gguf", "/models/llama/model.gguf"];
	world.providers.chat.models.push(...ids.map((id) => ({ id })));
	const pi = await world.start();
	await takeSteps(pi, switchTo(`chat/${ids[0]}`), "one", switchTo(`chat/${ids[1]}`), "two");
	expect(notesIn(world.lastRequest)).toEqual([selected("chat/model.gguf", "chat/model.gguf (2)")]);
	expect(await pi.command("/provenance")).toMatch(/reply 1 +chat\/model.gguf\n +reply 2 +chat\/model.gguf \(2\) /);
});

onBoth("a switch from a served checkpoint to another owner's of that name gets its note", async (world) => {
	world.providers.chat.models.push({ id: "outputs/bob/step-500" });
	world.server.script.push({ servedBy: "outputs/alice/step-500" });
	await takeSteps(await world.start({ model: CHAT }), "one", switchTo("chat/outputs/bob/step-500"), "two");
	expect(notesIn(world.lastRequest)).toEqual([selected("chat/step-500", "chat/step-500 (2)")]);
});

for (const [id, served] of [["zai-org/GLM-5.3", "accounts/fireworks/models/glm-5p3"], ["glm-5", "z-ai/glm-5"]]) {
	onBoth(`${id} is one model, whether or not the server calls it ${served}`, async (world) => {
		world.providers.chat.models.push({ id });
		world.server.script.push({}, ...servedBy(served, undefined, served));
		await takeSteps(await world.start(), "one", switchTo(`chat/${id}`), "two", "three", "four", "five");
		expect(notesIn(world.lastRequest)).toEqual([selected(CLAUDE, `chat/${id.split("/").at(-1)}`)]);
	});
}

onCurrent("a gateway that alternates between two models in a tool loop causes one note", async (world) => {
	const steps = Array.from({ length: 40 }, (_, n) => world.readStep(10, { servedBy: n % 2 ? "qwen" : "glm" }));
	world.server.script.push(...steps, ...servedBy("qwen", "qwen", "qwen"));
	await takeSteps(await world.start({ model: CHAT }), "one", "two", "three");
	expect(notesIn(world.lastRequest)).toEqual([several("chat/glm and chat/qwen", "chat/qwen")]);
	expect(cacheBreaks(world.turns)).toEqual([]);
});

onBoth("a change of served model gets a note, and a served name that never changes gets none", async (world) => {
	const pi = await world.start({ model: CHAT });
	world.server.script.push(...["kimi-0901", "kimi-0901", "glm-5", "glm-5"].map((servedBy) => ({ servedBy })));
	await pi.prompt("one", "two", "three");
	expect(world.turns.flatMap(notesIn)).toEqual([]);
	await pi.prompt("four", "five");
	expect(outline(world.lastRequest).slice(6)).toEqual([
		passed("chat/kimi-0901", "chat/glm-5"),
		"four",
		"assistant",
		"five",
	]);
	expect(cacheBreaks(world.turns)).toEqual([]);
});

onCurrent("a silent group with the dated names that a note shows silences that note", async (world) => {
	const pi = await world.start({ model: CHAT });
	world.server.script.push(...servedBy("kimi-big-1017", ...Array(3).fill("kimi-big-1214")));
	await pi.prompt("one", "two", "three");
	const names = [`${CHAT}-1017`, `${CHAT}-1214`];
	expect(notesIn(world.lastRequest)).toEqual([passed(...names)]);
	world.write("agent/extensions/provenance.json", { silentModelGroups: [names] });
	await pi.prompt("/do-reload");
	expect(await pi.command("/provenance")).toContain("note silenced by");
	await pi.prompt("four");
	expect(notesIn(world.lastRequest)).toEqual([]);
});

for (const [model, declare] of [[CHAT, onBoth], [CLAUDE, since("0.87.0")]]) {
	const [provider, id] = model.split("/");
	const spare = `${provider}/spare`;

	declare(`a fallback for one reply gets a note each way, and a dated name gets none, on ${model}`, async (world) => {
		const pi = await world.start({ model });
		world.server.script.push({}, { servedBy: "spare" }, {}, { servedBy: `${id}-20260101` });
		await pi.prompt("one", "two", "three", "four", "five");
		expect(outline(world.lastRequest).slice(4)).toEqual([
			...[passed(model, spare), "three", "assistant"],
			...[passed(spare, model), "four", "assistant", "five"],
		]);
		expect(cacheBreaks(world.turns)).toEqual([]);
		expect(await pi.command("/provenance")).toMatch(
			new RegExp(`reply 2 +${spare} +gets a note\\n +replies 3-5 +${model}`),
		);
	});

	declare(`the note for a switch straight after a fallback names the model that wrote, on ${model}`, async (world) => {
		world.server.script.push({}, { servedBy: "spare" });
		await takeSteps(await world.start({ model }), "one", "two", switchTo(GPT), "three");
		expect(outline(world.lastRequest).slice(4)).toEqual([passed(model, spare), selected(spare, GPT), "three"]);
	});
}

onCurrent(
	"a dated name that an extension's own stream stores is the same model, also after a reload",
	async (world) => {
		const pi = await world.start(withOwnStream(world));
		await takeSteps(pi, "one", switchTo(OWN), "two", `/answer-as ${OWN}-20260101`, "three", "/do-reload", "four");
		expect(world.turns.map(notesIn)).toEqual([[], ...Array(3).fill([selected(CLAUDE, OWN)])]);
	},
);

onCurrent("a dated name that pi 0.85.1 stored is the requested model, even if the catalog has it", async (world) => {
	world.providers.lab.models.push({ id: "claude-big-20260101" });
	const pi = await world.start({ model: GPT });
	await takeSteps(pi, "one", switchTo(CLAUDE), "two");
	const file = await pi.sessionFile();
	const stored = readFileSync(file, "utf8").replace('"model":"claude-big"', '"model":"claude-big-20260101"');
	expect(stored).toContain("claude-big-20260101");
	writeFileSync(file, stored);
	await (await world.resume(pi, { model: CLAUDE })).prompt("three");
	expect(notesIn(world.lastRequest)).toEqual([selected(GPT, CLAUDE)]);
});
