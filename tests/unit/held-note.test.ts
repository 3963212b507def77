// A note that is held back from a router gives the same payload as one that is not, in each of pi's own adapters.
import { expect, test } from "bun:test";
import { convertToLlm } from "@earendil-works/pi-coding-agent";
import { holdBackNote, withHeldNote } from "../../provenance.ts";
import { call, custom, reply, result, user } from "../support/messages.ts";
import { notedRequest } from "../support/rules.ts";

const APIS = [
	"anthropic-messages",
	"azure-openai-responses",
	"bedrock-converse-stream",
	"google-generative-ai",
	"google-interactions",
	"google-vertex",
	"mistral-conversations",
	"openai-codex-responses",
	"openai-completions",
	"openai-responses",
	"pi-messages",
];
/** The Codex adapter reads an account from its key. */
const KEY = `x.${btoa(JSON.stringify({ "https://api.openai.com/auth": { chatgpt_account_id: "test" } }))}.x`;
const IMAGE = { type: "image", data: "AAAA", mimeType: "image/png" };
const text = (text) => ({ type: "text", text });

/** The payload that pi's adapter builds. Throwing from the hook keeps it from being sent. */
async function payloadFor(api, messages) {
	const { stream } = await import(`@earendil-works/pi-ai/api/${api}`);
	const cost = { input: 0, output: 0, cacheRead: 0, cacheWrite: 0 };
	const model = { api, provider: "p", id: "m", baseUrl: "http://127.0.0.1:1", input: ["text", "image"], cost };
	let payload;
	const onPayload = (built) => {
		payload = built;
		throw new Error("not sent");
	};
	const options = { apiKey: KEY, headers: { authorization: "test" }, env: { AWS_BEDROCK_SKIP_AUTH: "1" }, onPayload };
	const sized = { ...model, name: "m", contextWindow: 1e6, maxTokens: 1000 };
	const { errorMessage } = await stream(sized, { messages: convertToLlm(messages) }, options).result();
	if (!payload) throw new Error(`${api} built no payload: ${errorMessage}`);
	return payload;
}

/** A conversation in which `prompt` carries the note for a reroute. Every other text in it is "text". */
function conversation(prompt, ...later) {
	const same = { content: [text("text")] };
	const toolCall = {
		...call("p/b"),
		content: [{ type: "toolCall", id: "call", name: "read", arguments: user("text") }],
	};
	const loop = [toolCall, { ...result(), content: [text("text"), IMAGE] }];
	return [user("text"), reply("p/a", same), user("text"), reply("p/b", same), prompt, ...later, ...loop];
}

function hold(request) {
	const noted = notedRequest(request, undefined, { routed: new Set(request.map((m) => m.timestamp)) });
	return { noted, ...holdBackNote(request, noted) };
}

const CASES = {
	"a prompt like every other text": conversation(user("text")),
	"a prompt that is a string": conversation({ ...user(), content: "user" }),
	"a prompt with several parts": conversation({ ...user(), content: [IMAGE, text(" "), text("a"), text("a")] }),
	"a prompt with no text": conversation({ ...user(), content: [text(""), IMAGE] }),
	"a prompt with half an emoji": conversation(user("cut \ud83d")),
	"a prompt before an extension's message with the same text": conversation(user("text"), custom("text")),
};

for (const api of APIS) {
	test.each(Object.entries(CASES))(`withHeldNote restores the payload on ${api}, for %s`, async (_, request) => {
		const { noted, messages, held } = hold(request);
		expect(messages).toEqual(request);
		const payload = await payloadFor(api, messages);
		const restored = withHeldNote(payload, held);
		expect(JSON.stringify(restored)).toContain("[Model handoff");
		// Only the pi-messages adapter would keep the half emoji.
		expect(JSON.stringify(restored)).toBe(JSON.stringify(await payloadFor(api, noted)).replace("\\ud83d", ""));
		expect(JSON.stringify(payload)).not.toContain("[Model handoff");
	});
}

test("withHeldNote finds the prompt after a router has dropped older messages", async () => {
	const { noted, messages, held } = hold(conversation(user("text")).slice(0, -2));
	const payloadOf = (list) => payloadFor("openai-completions", list.slice(2));
	expect(withHeldNote(await payloadOf(messages), held)).toEqual(await payloadOf(noted));
});

test("withHeldNote gives no earlier prompt the note if a router has rewritten the last one", async () => {
	const { messages, held } = hold(conversation(user("text")));
	expect(withHeldNote(await payloadFor("openai-completions", messages.with(4, user("other"))), held)).toBeUndefined();
});

test.each([[null], ["text"], [{ messages: [null, "text", { role: "user" }, { role: "user", content: 5 }] }]])(
	"withHeldNote leaves the payload %j alone",
	(payload) => expect(withHeldNote(payload, hold(conversation(user("text"))).held)).toBeUndefined(),
);

test("withHeldNote finds a prompt with no text before an empty message, which pi leaves out", async () => {
	const { noted, messages, held } = hold(conversation({ ...user(), content: [IMAGE] }, custom("")));
	const payloadOf = (list) => payloadFor("anthropic-messages", list);
	expect(withHeldNote(await payloadOf(messages), held)).toEqual(await payloadOf(noted));
});
