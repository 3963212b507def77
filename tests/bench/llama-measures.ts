// What the benchmark measures on a real llama-server. Each measure takes the model files, a release of pi and the
// extensions to load, and gets a server of its own.
import { join } from "node:path";
import { filler } from "../support/server.ts";
import { GLOBAL_CAP_FILE, World } from "../support/world.ts";
import { READ_FILE } from "./gguf.ts";
import { MODELS, startLlama } from "./llama-server.ts";

export const LLAMA_CAP = 20_000;
const QWEN = "local/qwen-a";

/** A world whose only provider, `local`, is that server. Its file for the tool calls has about `fileTokens` tokens. */
function worldFor(llama, release, extensions, fileTokens = 0) {
	const world = new World(release, extensions);
	const models = Object.keys(MODELS).map((id) => ({ id, contextWindow: 131_072, maxTokens: 4096 }));
	world.providers = { local: { baseUrl: `${llama.url}/v1`, api: "openai-completions", apiKey: "unused", models } };
	world.write(`project/${READ_FILE}`, filler(fileTokens));
	return world;
}

/** The answers without summaries. It throws unless the server accepted every request, and there are `count` of them. */
function turnsOf({ answers }, count) {
	const refused = answers.find(({ error }) => error);
	if (refused) throw new Error(`llama-server refused a request: ${refused.error}`);
	const turns = answers.filter(({ isSummary }) => !isSummary);
	if (turns.length !== count) throw new Error(`llama-server answered ${turns.length} requests; expected ${count}`);
	return turns;
}

/** Throws unless the extensions, and only they, sent a note. Sending none would be a way to get a perfect figure. */
function checkNotes({ answers }, extensions) {
	const count = answers.filter(({ hasNote }) => hasNote).length;
	if (Boolean(count) !== Boolean(extensions.length)) {
		throw new Error(`${count} requests had a note, with ${extensions.length} extensions loaded`);
	}
}

/** 8 prompts, each with two tool calls, across three switches. */
export async function evaluatedTokens(models, release, extensions) {
	await using llama = await startLlama(models);
	await using world = worldFor(llama, release, extensions, 500);
	const pi = await world.start({ model: QWEN });
	for (let n = 0; n < 8; n++) {
		if (n % 2 === 0) await pi.select(n % 4 ? "local/qwen-b" : QWEN);
		llama.toolCalls = 2;
		await pi.prompt(filler(2000, `prompt ${n}`));
	}
	checkNotes(llama, extensions);
	return turnsOf(llama, 24).reduce((sum, { evaluated }) => sum + evaluated, 0);
}

/** The HTTP status of the first request after a switch to a model with Gemma 3's template. */
export async function gemmaStatus(models, release, extensions) {
	await using llama = await startLlama(models);
	await using world = worldFor(llama, release, extensions);
	const pi = await world.start({ model: QWEN });
	await pi.prompt("one");
	turnsOf(llama, 1);
	await pi.select("local/gemma");
	await pi.prompt("two");
	checkNotes(llama, extensions);
	const { status, error } = llama.answers[1];
	if (error && !error.includes("must alternate")) throw new Error(`llama-server refused for another reason: ${error}`);
	return status;
}

/** The largest request in a loop of 14 tool calls. The current pi reaches the server by its own llama.cpp provider. */
export async function largestUnderCap(models, release, extensions) {
	await using llama = await startLlama(models);
	await using world = worldFor(llama, release, extensions, 4000);
	world.write(GLOBAL_CAP_FILE, { models: { "qwen-a": LLAMA_CAP } });
	world.settings({ compaction: { reserveTokens: 4000, keepRecentTokens: 4000 } });
	world.env = { LLAMA_BASE_URL: llama.url };
	let model = QWEN;
	if (release.isAtLeast("1.10.0")) {
		// pi stores the list, so the next start has these models from the beginning, as a user's would.
		const first = await world.start({ model, extensions: [join(import.meta.dir, "llama-catalog.ts")] });
		await first.prompt("/list-llama");
		await first.stop();
		model = "llama.cpp/qwen-a";
	}
	const pi = await world.start({ model });
	llama.toolCalls = 14;
	await pi.prompt("read");
	return Math.max(...turnsOf(llama, 15).map(({ cached, evaluated }) => cached + evaluated));
}
