// The five wire APIs. For each: how to read a request, and the server-sent events that answer it.
// A reply is { text, reasoning?, call?: { id, name, args }, cut, model, input, cached, written, output }. `input` is
// the whole request; only the first two APIs report the cache.

const blocks = (content) => typeof content === "string" ? [{ type: "text", text: content }] : content ?? [];
const textOf = (content) => blocks(content).map((block) => block.text ?? "").join("");
const named = (events) => events.map((event) => `event: ${event.type}\ndata: ${JSON.stringify(event)}\n\n`).join("");
const plain = (events) => events.map((event) => `data: ${JSON.stringify(event)}\n\n`).join("");

const anthropic = {
	name: "anthropic-messages",
	path: /\/messages$/,
	read: (body) => ({
		model: body.model,
		limit: body.max_tokens,
		thinking: body.thinking,
		parts: [
			{ role: "system", text: textOf(body.system) },
			...body.messages.flatMap(({ role, content }) =>
				blocks(content).map((block) => {
					if (block.type === "tool_result") return { role: "result", text: textOf(block.content) };
					if (block.type === "tool_use") return { role: "call", text: JSON.stringify(block.input) };
					return { role, text: block.text ?? JSON.stringify(block) };
				})
			),
		],
	}),
	answer: ({ text, call, cut, model, input, cached, written, output }) =>
		named([
			{
				type: "message_start",
				message: {
					id: "msg",
					model,
					usage: {
						input_tokens: input - cached - written,
						cache_read_input_tokens: cached,
						cache_creation_input_tokens: written,
						output_tokens: 0,
					},
				},
			},
			{
				type: "content_block_start",
				index: 0,
				content_block: call
					? { type: "tool_use", id: call.id, name: call.name, input: {} }
					: { type: "text", text: "" },
			},
			{
				type: "content_block_delta",
				index: 0,
				delta: call
					? { type: "input_json_delta", partial_json: JSON.stringify(call.args) }
					: { type: "text_delta", text },
			},
			{ type: "content_block_stop", index: 0 },
			{
				type: "message_delta",
				delta: { stop_reason: cut ? "max_tokens" : call ? "tool_use" : "end_turn" },
				usage: { output_tokens: output },
			},
			{ type: "message_stop" },
		]),
};

const completions = {
	name: "openai-completions",
	path: /\/chat\/completions$/,
	read: (body) => ({
		model: body.model,
		limit: body.max_completion_tokens ?? body.max_tokens,
		thinking: body.reasoning_effort,
		parts: body.messages.map(({ role, content, tool_calls }) =>
			tool_calls
				? { role: "call", text: tool_calls[0].function.arguments }
				: { role: { tool: "result", developer: "system" }[role] ?? role, text: textOf(content) }
		),
	}),
	answer({ text, reasoning, call, cut, model, input, cached, output }) {
		const tool = call && { name: call.name, arguments: JSON.stringify(call.args) };
		const delta = call
			? { tool_calls: [{ index: 0, id: call.id, type: "function", function: tool }] }
			: { content: text, reasoning_content: reasoning };
		const usage = {
			prompt_tokens: input,
			completion_tokens: output,
			total_tokens: input + output,
			prompt_tokens_details: { cached_tokens: cached },
		};
		return plain([
			{ id: "chat", model, choices: [{ index: 0, delta, finish_reason: null }] },
			{
				id: "chat",
				model,
				choices: [{ index: 0, delta: {}, finish_reason: cut ? "length" : call ? "tool_calls" : "stop" }],
				usage,
			},
		]) + "data: [DONE]\n\n";
	},
};

const mistral = { ...completions, name: "mistral-conversations", path: /\/v1\/chat\/completions$/ };

const responses = {
	name: "openai-responses",
	path: /\/responses$/,
	read: (body) => ({
		model: body.model,
		limit: body.max_output_tokens,
		thinking: body.reasoning,
		parts: body.input.map((item) => {
			if (item.type === "function_call") return { role: "call", text: item.arguments };
			if (item.type === "function_call_output") return { role: "result", text: textOf(item.output) };
			return { role: item.role === "developer" ? "system" : item.role, text: textOf(item.content) };
		}),
	}),
	answer({ text, call, cut, model, input, output }) {
		const item = call
			? {
				type: "function_call",
				id: `fc_${call.id}`,
				call_id: call.id,
				name: call.name,
				arguments: JSON.stringify(call.args),
			}
			: { type: "message", id: `msg_${input}`, role: "assistant", content: [{ type: "output_text", text }] };
		const usage = { input_tokens: input, output_tokens: output, total_tokens: input + output };
		return named([
			{ type: "response.created", response: { id: "resp" } },
			{ type: "response.output_item.added", output_index: 0, item: { ...item, content: [], arguments: "" } },
			{ type: "response.output_item.done", output_index: 0, item },
			{ type: "response.completed", response: { id: "resp", model, status: cut ? "incomplete" : "completed", usage } },
		]);
	},
};

const gemini = {
	name: "google-generative-ai",
	path: /:streamGenerateContent$/,
	read: (body, path) => ({
		model: decodeURIComponent(/models\/(.*):/.exec(path)[1]),
		limit: body.generationConfig?.maxOutputTokens,
		thinking: body.generationConfig?.thinkingConfig,
		parts: [
			{ role: "system", text: textOf(body.systemInstruction?.parts) },
			...body.contents.flatMap(({ role, parts }) =>
				parts.map((part) => {
					if (part.functionCall) return { role: "call", text: JSON.stringify(part.functionCall.args) };
					if (part.functionResponse) return { role: "result", text: part.functionResponse.response.output ?? "" };
					return { role: role === "model" ? "assistant" : role, text: part.text ?? "" };
				})
			),
		],
	}),
	answer: ({ text, call, cut, model, input, output }) =>
		plain([{
			candidates: [{
				content: { role: "model", parts: [call ? { functionCall: call } : { text }] },
				finishReason: cut ? "MAX_TOKENS" : "STOP",
			}],
			modelVersion: model,
			usageMetadata: { promptTokenCount: input, candidatesTokenCount: output, totalTokenCount: input + output },
		}]),
};

export const APIS = [anthropic, mistral, completions, responses, gemini];
