// Builders for pi's messages.
export function author(key) {
	const [provider, ...id] = key.split("/");
	return { provider, model: id.join("/") };
}

export const keyOf = ({ provider, model }) => `${provider}/${model}`;

const message = (role, text, more) => ({ role, content: [{ type: "text", text }], timestamp: Date.now(), ...more });
const usage = { input: 0, output: 0, cacheRead: 0, cacheWrite: 0, totalTokens: 0, cost: { total: 0 } };

export const user = (text) => message("user", text);
export const custom = (text) => message("custom", text, { customType: "other", display: true });
export const result = (text = "result") => message("toolResult", text, { toolCallId: "call", toolName: "read" });
export const reply = (key, more) =>
	message("assistant", `reply by ${key}`, { ...author(key), api: "test", usage, stopReason: "stop", ...more });
export const call = (key) => reply(key, { stopReason: "toolUse" });
export const failure = (key) => reply(key, { stopReason: "error" });
export const empty = (key) => reply(key, { content: [{ type: "thinking", thinking: "Hm." }] });
