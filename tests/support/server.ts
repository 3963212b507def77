// A model server on loopback. It reports a request's size as its usage, and honours the output limit.
import { APIS } from "./wire.ts";

export const tokensOf = (text) => Math.ceil(text.length / 4);

/** About `tokens` tokens of text that starts with `label`. */
export const filler = (tokens, label = "") => label + " lorem ipsum dolor sit amet consectetur.".repeat(tokens / 10);

/** That many prompts, each of about `tokens` tokens and with its own label. */
export const prompts = (count, tokens) => Array.from({ length: count }, (_, n) => filler(tokens, `prompt ${n}`));

export const chinese = (characters) => "天地玄黄宇宙洪荒日月".repeat(characters / 10);

/** A tokenizer that takes 0.8 tokens for a Chinese character. */
export function countChinese(text) {
	const rest = text.replace(/\p{Script=Han}/gu, "");
	return tokensOf(rest) + Math.round(0.8 * (text.length - rest.length));
}

/** A port on loopback that nothing listens on, for a server that cannot choose its own. */
export function freePort() {
	const probe = Bun.listen({ hostname: "127.0.0.1", port: 0, socket: { data() {} } });
	const { port } = probe;
	probe.stop(true);
	return port;
}

const partsOf = (request) => [{ role: "tools", text: request.tools }, ...request.parts];

/** The leading parts of `request` that `earlier` had too. */
export function sharedParts(earlier, request) {
	const [first, second] = [partsOf(earlier), partsOf(request)];
	const index = second.findIndex(({ role, text }, n) => role !== first[n]?.role || text !== first[n].text);
	return index < 0 ? second : second.slice(0, index);
}

/**
 * Each ordinary request takes the next step from `script`, and each summary request the next from `summaryScript`.
 * Without a step, the server gives a short reply. Tests may also change `traits`. A step may have these fields:
 *
 *   text       The reply's text
 *   reasoning  Its reasoning, on the Chat Completions API
 *   read       A file for pi to read, by a tool call
 *   call       Any other tool call, as { name, args }
 *   servedBy   The model name to put in the response
 *   reports    A false input size to report
 *   fail       An HTTP status to fail with
 *   error      The message for that failure
 *   cold       Whether the prompt cache has expired
 *   before     A function that is awaited before the server answers
 *
 * pi's requests to keep the cache warm come at any time. Those for which `traits.isWarming` holds take no step, and are
 * listed in `warmings` in place of `requests`. `traits.summaryReasoning` is billed as output with each summary.
 *
 * pi's system prompt names some `folders`. Each counts as the same short path, so that no size depends on where it is.
 */
export function startServer(folders) {
	const longestFirst = folders.toSorted((a, b) => b.length - a.length);
	const withoutFolders = (text) => longestFirst.reduce((rest, folder) => rest.replaceAll(folder, "/folder"), text);
	const traits = { count: tokensOf, reportsUsage: true, caches: false, summaryTokens: 300, refuses: () => false };
	const requests = [];
	const warmings = [];
	let cache = [];
	const script = [];
	const summaryScript = [];

	async function fetch(http) {
		const path = new URL(http.url).pathname;
		const api = APIS.find((api) => api.path.test(path));
		if (!api) return new Response("no such API", { status: 404 });
		const raw = await http.text();
		const body = JSON.parse(raw);
		const request = { api: api.name, raw, tools: JSON.stringify(body.tools ?? []), ...api.read(body, path) };
		const sizeOf = (parts) => parts.reduce((sum, { text }) => sum + traits.count(withoutFolders(text)), 0);
		request.tokens = sizeOf(partsOf(request));
		request.headers = http.headers.toJSON();
		request.roles = (body.messages ?? body.input ?? body.contents).map(({ role, type }) => role ?? type);
		request.isSummary = /summarization assistant/.test(request.parts[0].text);
		const isWarming = traits.isWarming?.(request);
		const number = (isWarming ? warmings : requests).push(request);

		const step = isWarming ? {} : (request.isSummary ? summaryScript : script).shift() ?? {};
		await step.before?.();
		const status = step.fail ?? (traits.refuses(request) && 400);
		if (status) {
			const message = step.error ?? (status >= 500 ? "overloaded" : "refused");
			return Response.json({ error: { message } }, { status, headers: { "x-should-retry": "false" } });
		}
		if (step.cold) cache = [];
		const earlier = cache.filter(({ model }) => model === request.model);
		const cached = Math.max(0, ...earlier.map((other) => sizeOf(sharedParts(other, request))));
		const isCovered = (other) =>
			other.model === request.model && sharedParts(other, request).length > other.parts.length;
		if (traits.caches) cache = [...cache.filter((other) => !isCovered(other)), request];
		// Where a compaction splits a turn, a second request asks for a short summary of that turn's start.
		const isOfTurn = request.isSummary && raw.includes("## Original Request\\n[");
		const summary = filler(isOfTurn ? 300 : traits.summaryTokens, `Summary ${number}.`);
		const whole = step.text ?? (request.isSummary ? summary : `Reply ${number}.`);
		const text = whole.slice(0, (request.limit ?? Infinity) * 4);
		// Anthropic writes to its cache only when asked, and has a price for it.
		const written = traits.caches && raw.includes('"cache_control"') ? request.tokens - cached : 0;
		const output = traits.count(text) + (request.isSummary && traits.summaryReasoning || 0);
		request.usage = { input: step.reports ?? request.tokens, cached, written, output };
		const events = api.answer({
			text,
			reasoning: step.reasoning,
			cut: text !== whole,
			call: (step.read || step.call) && { id: `call_${number}`, name: "read", args: { path: step.read }, ...step.call },
			model: step.servedBy ?? request.model,
			...traits.reportsUsage ? request.usage : { input: 0, cached: 0, written: 0, output: 0 },
		});
		return new Response(events, { headers: { "content-type": "text/event-stream" } });
	}

	const server = Bun.serve({ hostname: "127.0.0.1", port: 0, idleTimeout: 0, fetch });
	const url = `http://127.0.0.1:${server.port}`;
	return { url, traits, requests, warmings, script, summaryScript, stop: () => server.stop(true) };
}
