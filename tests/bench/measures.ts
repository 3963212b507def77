// What the benchmark measures. Each measure takes a release of pi and the extensions to load.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { enableBilling, serverBill } from "../support/bills.ts";
import { reply, user } from "../support/messages.ts";
import { notesIn, uncachedIn } from "../support/notes.ts";
import { filler, tokensOf } from "../support/server.ts";
import { CHAT, CLAUDE, fixture, GLOBAL_CAP_FILE, GPT, World } from "../support/world.ts";

export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/** The dollars that `work` costs under a cap, on a model from `models.json` or on a built-in one. */
export async function bill(release, extensions, work, model, cap) {
	await using world = new World(release, extensions);
	enableBilling(world);
	world.write(GLOBAL_CAP_FILE, { cap });
	// Naming a built-in provider in models.json would make it a custom one. The proxy keeps any stray request on loopback.
	const { url } = world.server;
	const env = { ANTHROPIC_API_KEY: "test-key", SERVER: url, HTTPS_PROXY: url, NO_PROXY: "127.0.0.1" };
	const pi = await world.start({ model, env, also: [join(import.meta.dir, "redirect.ts")] });
	if ((await pi.send("get_state")).model.baseUrl !== url) throw new Error(`${model} is not on the loopback server`);
	await work(world, pi);
	return serverBill(world);
}

/** 12 prompts of 6k tokens, each with two tool calls, across three switches. */
export async function uncachedTokens(release, extensions) {
	await using world = new World(release, extensions);
	const pi = await world.start();
	for (let n = 0; n < 12; n++) {
		if (n % 3 === 0) await pi.select(n % 6 ? GPT : CLAUDE);
		world.server.script.push(world.readStep(200), world.readStep(200));
		await pi.prompt(filler(6_000, `prompt ${n}`));
	}
	return uncachedIn(world.turns);
}

async function largestOverCap(release, extensions, cap, talk) {
	await using world = new World(release, extensions);
	world.write(GLOBAL_CAP_FILE, { cap });
	await talk(await world.start(), world);
	return world.largestRequestSize / cap;
}

export const largestInLoop = (release, extensions) =>
	largestOverCap(release, extensions, 80_000, (pi, world) => {
		world.server.script.push(...Array(16).fill(world.readStep(10_000)));
		return pi.prompt("read");
	});

export const largestWithPaste = (release, extensions) =>
	largestOverCap(release, extensions, 100_000, (pi) => pi.prompt(...Array(7).fill(filler(10_000)), filler(45_000)));

/**
 * A session file of that many messages, with a handoff after every hundred. With a `router`, they are reroutes. With
 * `hasJumps`, the user leaves every twentieth turn by /tree, with a summary.
 */
function writeSession(world, messages, text, router, hasJumps) {
	const timestamp = new Date(0).toISOString();
	const entries = [{ type: "session", version: 3, id: "bench", timestamp, cwd: world.path("project") }];
	const add = (entry) => {
		const index = entries.length;
		entries.push({ id: `e${index}`, parentId: index > 1 ? `e${index - 1}` : null, timestamp, ...entry });
	};
	for (let n = 0; n < messages; n += 2) {
		const key = Math.floor(n / 100) % 2 ? CHAT : GPT;
		const [provider, modelId] = (router ?? key).split("/");
		if (router ? n === 0 : n % 100 === 0) add({ type: "model_change", provider, modelId });
		add({ type: "message", message: { ...user(text), timestamp: n + 1 } });
		const answer = reply(key, { content: [{ type: "text", text }], timestamp: n + 2 });
		add({ type: "message", message: { ...answer, usage: { ...answer.usage, input: (n + 1) * tokensOf(text) } } });
		if (!hasJumps || n % 40 !== 38) continue;
		const jump = { fromId: entries.at(-1).id, parentId: entries.at(-3).id, timestamp: new Date(n + 2).toISOString() };
		add({ type: "branch_summary", summary: text, ...jump });
	}
	return world.write("session.jsonl", entries.map((entry) => `${JSON.stringify(entry)}\n`).join(""));
}

/**
 * The median time and allocation in hooks over 21 prompts, after 5 to warm up. With a `router`, the session is on a
 * virtual model with that provider and id.
 */
export async function hookCost(release, extensions, messages, { text = "Some text.", router } = {}) {
	await using world = new World(release);
	// pi wants a key for a virtual model's provider, although no request goes there.
	if (router?.startsWith("openrouter/")) world.providers.openrouter = { baseUrl: world.server.url, apiKey: "unused" };
	const source = readFileSync(join(import.meta.dir, "stopwatch.ts"));
	const pi = await world.start({
		extensions: [world.write("first.ts", source), ...extensions, world.write("last.ts", source)],
		args: ["--session", writeSession(world, messages, text, router)],
		...router && { model: router, also: [fixture("router.ts")], env: { ROUTER_KEY: router } },
	});
	const laps = [];
	for (let n = 0; n < 26; n++) {
		await pi.prompt("hello");
		laps.push(JSON.parse(await pi.command("/lap")));
	}
	const notes = notesIn(world.lastRequest).length;
	if (notes !== (extensions.length ? messages / 100 : 0)) throw new Error(`${notes} notes in ${messages} messages`);
	const warm = laps.slice(5);
	// A garbage collection during a prompt hides how much it allocated.
	const allocated = warm.filter(({ collected }) => !collected).map(({ bytes }) => bytes / 1000);
	return { ms: median(warm.map(({ ms }) => ms)), kB: median(allocated) };
}

/** The CPU time of a whole turn under a virtual model, after 5,000 turns with /tree summaries: the mean of 20. */
export async function turnCpuTime(release, extensions) {
	await using world = new World(release, extensions);
	const pi = await world.start({
		model: "router/auto",
		also: [fixture("router.ts"), join(import.meta.dir, "cpu-clock.ts")],
		args: ["--session", writeSession(world, 10_000, "Some text.", "router/auto", true)],
	});
	async function clockAfter(turns) {
		for (let n = 0; n < turns; n++) await Promise.all([pi.next("agent_settled"), pi.send("prompt", { message: "hi" })]);
		return Number(await pi.command("/cpu"));
	}
	const [warm, end] = [await clockAfter(5), await clockAfter(20)];
	const [notes, summaries] = [notesIn(world.lastRequest).length, world.lastRequest.raw.split("<summary>").length - 1];
	if (summaries !== 250 || notes !== (extensions.length ? 100 : 0)) {
		throw new Error(`${notes} notes and ${summaries} summaries in 5,000 turns`);
	}
	return (end - warm) / 20;
}

/** Milliseconds until `/context-cap cost` has answered, on a branch of that many messages. */
export async function costCommandTime(release, extensions, messages) {
	await using world = new World(release, extensions);
	const pi = await world.start({ args: ["--session", writeSession(world, messages, filler(40))] });
	const since = performance.now();
	await pi.send("prompt", { message: "/context-cap cost" });
	const ms = performance.now() - since;
	if (!pi.notices().at(-1).includes("in force")) throw new Error(`No table: ${pi.notices().at(-1)}`);
	return ms;
}

/** Milliseconds until pi answers over RPC, for each set in rotating order, with warm caches. */
export async function startupTimes(release, sets, rounds) {
	await using world = new World(release);
	const empty = world.write("empty.ts", "export default function () {}");
	const copies = sets.map((set, s) => set.map((path, n) => world.write(`set${s}/${n}/index.ts`, readFileSync(path))));
	const times = sets.map(() => []);
	for (let round = -2; round < rounds; round++) {
		for (const turn of copies.keys()) {
			const index = (turn + round + 2) % copies.length;
			const set = copies[index];
			const since = performance.now();
			const pi = await world.start({ extensions: set.length ? set : [empty] });
			if (round >= 0) times[index].push(performance.now() - since);
			await pi.stop();
		}
	}
	return times;
}
