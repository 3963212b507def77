// A model server on loopback. It reports a request's size as its usage, at four characters a token, and honours
// the output limit.
import { APIS } from "./wire.ts";

export const tokensOf = (text) => Math.ceil(text.length / 4);

/** About `tokens` tokens of text that starts with `label`. */
export const filler = (tokens, label = "") => label + " lorem ipsum dolor sit amet consectetur.".repeat(tokens / 10);

/**
 * Ordinary requests take their steps from `script` and summaries from `summaryScript`. A step may hold `read` (call
 * that tool on a file), `text`, `servedBy`, `fail` (an HTTP status) and `before` (awaited first).
 */
export function startServer() {
	const requests = [];
	const script = [];
	const summaryScript = [];

	async function fetch(http) {
		const path = new URL(http.url).pathname;
		const api = APIS.find((api) => api.path.test(path));
		if (!api) return new Response("no such API", { status: 404 });
		const raw = await http.text();
		const body = JSON.parse(raw);
		const request = { api: api.name, raw, tools: JSON.stringify(body.tools ?? []), ...api.read(body, path) };
		request.tokens = request.parts.reduce((sum, { text }) => sum + tokensOf(text), tokensOf(request.tools));
		request.isSummary = /summarization assistant/.test(request.parts[0].text);
		const number = requests.push(request);

		const step = (request.isSummary ? summaryScript : script).shift() ?? {};
		await step.before?.();
		if (step.fail) {
			const message = step.fail >= 500 ? "overloaded" : "refused";
			return Response.json({ error: { message } }, { status: step.fail, headers: { "x-should-retry": "false" } });
		}
		const whole = step.text ?? (request.isSummary ? filler(300, "Summary.") : `Reply ${number}.`);
		const text = whole.slice(0, (request.limit ?? Infinity) * 4);
		const events = api.answer({
			text,
			cut: text !== whole,
			call: step.read && { id: `call_${number}`, name: "read", args: { path: step.read } },
			model: step.servedBy ?? request.model,
			input: request.tokens,
			output: tokensOf(text),
		});
		return new Response(events, { headers: { "content-type": "text/event-stream" } });
	}

	const server = Bun.serve({ hostname: "127.0.0.1", port: 0, idleTimeout: 0, fetch });
	return { url: `http://127.0.0.1:${server.port}`, requests, script, summaryScript, stop: () => server.stop(true) };
}
