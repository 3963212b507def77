// Which notes a conversation gets. Each case lists its messages, with the expected notes as strings among them.
import { expect, test } from "bun:test";
import { author, call, custom, empty, failure, reply, result, user } from "../support/messages.ts";
import { answered, continues, covers, earlier, passed, selected, several } from "../support/notes.ts";
import { notedRequest } from "../support/rules.ts";

const GPT = "openai/gpt-5.5";
const OPUS = "anthropic/claude-opus-4-6";
const SONNET = "anthropic/claude-sonnet-4-6";
const GEMINI = "google/gemini-3-pro";
const summary = { role: "compactionSummary", summary: "Earlier work", timestamp: 1 };
const text = (text) => ({ type: "text", text });
const silent = (...silentModelGroups) => ({ config: { silentModelGroups } });
const summaryOf = (...keys) => ({ summaries: new Map([["compactionSummary 1", { authors: keys.map(author) }]]) });

/** The request that `expected` stands for. A note is in the next prompt, or else at the end of the summary before it. */
function requestOf(expected) {
	const request = [];
	let notes = [];
	for (const [index, item] of expected.entries()) {
		const last = request.at(-1);
		if (typeof item !== "string") {
			request.push(notes.length ? { ...item, content: [text([...notes, item.content[0].text].join("\n\n"))] } : item);
			notes = [];
		} else if (item.startsWith("[Model history") || index === expected.length - 1) {
			request[request.length - 1] = { ...last, summary: `${last.summary}\n\n${item}` };
		} else notes.push(item);
	}
	return request;
}

/** Sends the messages in `expected` to the model `to`, and checks that they get exactly the strings, and none twice. */
function testNotes(name, to, expected, options) {
	test(`embedNotes ${name}`, () => {
		const messages = Object.freeze(expected.filter((item) => typeof item !== "string").map(Object.freeze));
		const request = notedRequest(messages, to, options);
		expect(request).toEqual(requestOf(expected));
		expect(notedRequest(request, to, options)).toEqual(request);
	});
}

testNotes("uses the fixed wording", OPUS, [
	user("Write it"),
	reply(GPT),
	"[Model handoff: previous assistant reply was authored by openai/gpt-5.5. Current assistant model anthropic/claude-opus-4-6 was selected before the following user message.]",
	user("Review it"),
]);

testNotes("keeps earlier handoffs through a tool loop", GPT, [
	user("Write it"),
	reply(GPT),
	selected(GPT, OPUS),
	user("Review it"),
	reply(OPUS),
	user("Anything else?"),
	reply(OPUS),
	selected(OPUS, GPT),
	user("Fix it"),
	call(GPT),
	result(),
]);

testNotes("adds nothing to a first prompt", GPT, [user("Hello")]);
testNotes("treats ids that differ only in case as one model", "OpenAI/GPT-5.5", [user("a"), reply(GPT), user("b")]);
testNotes("treats one id at two providers as two models", "azure/gpt-5.5", [
	reply(GPT),
	selected(GPT, "azure/gpt-5.5"),
	user("b"),
]);
testNotes("adds no note to the results of a tool call", OPUS, [call(GPT), result("one"), result("two")]);
testNotes("notes a switch in a tool loop at the next prompt", OPUS, [
	call(GPT),
	result("one"),
	result("two"),
	reply(OPUS),
	passed(GPT, OPUS),
	user("a"),
]);
testNotes("notes a switch in a tool loop at once on a steer", OPUS, [
	call(GPT),
	result(),
	selected(GPT, OPUS),
	user("a"),
]);
testNotes("puts no note on an extension's message in a tool loop, which may be request-only", OPUS, [
	call(GPT),
	result(),
	custom("a"),
	call(OPUS),
	result(),
	custom("b"),
]);
testNotes("notes a switch in a tool loop at an extension's next turn", OPUS, [
	call(GPT),
	result(),
	reply(OPUS),
	passed(GPT, OPUS),
	custom("a"),
	reply(OPUS),
	user("b"),
]);
testNotes("counts a turn for an extension's message that cannot carry the note", OPUS, [
	call(GPT),
	result(),
	call(OPUS),
	result(),
	custom("a"),
	reply(OPUS),
	earlier(passed(GPT, OPUS)),
	user("b"),
]);
testNotes("puts a waiting note before the user's message rather than an extension's", OPUS, [
	call(GPT),
	result(),
	reply(OPUS),
	custom("x"),
	passed(GPT, OPUS),
	user("a"),
]);
for (
	const [name, ...start] of [
		["the user's command", user("/no_think a")],
		["an extension's command", custom("/no_think a")],
		["an extension's empty message", custom("")],
		["a command and a system message", user("/no_think a"), { role: "system", content: "" }],
	]
) {
	testNotes(`puts no note on a request-only message after ${name}`, OPUS, [reply(GPT), ...start, custom("Goal")]);
}
testNotes("finds that an extension's message starts a turn after shell output and a system message", OPUS, [
	reply(GPT),
	{ role: "bashExecution" },
	{ role: "system", content: "" },
	continues(GPT, OPUS),
	custom("Job done"),
	custom("Goal"),
]);
testNotes("notes a switch in a tool loop at once on a summary", OPUS, [
	call(GPT),
	result(),
	{ ...summary, role: "branchSummary" },
	continues(GPT, OPUS),
]);

for (
	const command of [
		"/force-model opus",
		"$fm opus",
		"/status",
		" /rf+\nGood",
		"/gate:pin opus",
		"$HOME is wrong",
		"/tmp is full",
	]
) {
	testNotes(`lets the notes wait past the command ${JSON.stringify(command)}`, OPUS, [
		reply(GPT),
		user(command),
		reply(OPUS, { responseModel: "claude-sonnet-4-6" }),
		user(command),
		reply(OPUS, { responseModel: "claude-sonnet-4-6" }),
		earlier(passed(GPT, SONNET)),
		user("a"),
	]);
}
testNotes("says of each note in one prompt whether its handoff was in the previous turn", SONNET, [
	reply(GPT),
	user("/no_think a"),
	reply(OPUS),
	user("/no_think b"),
	call(SONNET),
	result(),
	reply(SONNET),
	earlier(passed(GPT, OPUS)),
	passed(OPUS, SONNET),
	user("c"),
]);
testNotes("says that a fallback after a switch was in an earlier turn", OPUS, [
	reply(GPT),
	selected(GPT, OPUS),
	user("a"),
	reply(OPUS, { responseModel: "claude-sonnet-4-6" }),
	user("/no_think b"),
	reply(OPUS, { responseModel: "claude-sonnet-4-6" }),
	earlier(answered(OPUS, SONNET)),
	user("c"),
]);
testNotes("counts no turn for a command that got no reply", OPUS, [
	call(GPT),
	result(),
	reply(OPUS),
	user("/no_think a"),
	failure(OPUS),
	passed(GPT, OPUS),
	user("b"),
]);
for (const prompt of ["/usr/bin/env is missing", "$5 is too much", "$ ls", "// a comment", "Try /force-model"]) {
	testNotes(`takes ${JSON.stringify(prompt)} for no command`, OPUS, [reply(GPT), selected(GPT, OPUS), user(prompt)]);
}
testNotes("adds no note to an extension's message that is a command", OPUS, [reply(GPT), custom("/force-model opus")]);
testNotes("notes a switch on the prompt after a command whose request failed", OPUS, [
	reply(GPT),
	user("/force-model opus"),
	failure(OPUS),
	selected(GPT, OPUS),
	user("a"),
]);
testNotes("puts a note before an extension's message", OPUS, [reply(GPT), continues(GPT, OPUS), custom("Job done")]);
testNotes("puts a note before the user's message rather than an extension's", OPUS, [
	reply(GPT),
	custom("x"),
	selected(GPT, OPUS),
	user("a"),
	user("b"),
]);
testNotes("ignores a failed reply", GPT, [reply(GPT), user("a"), failure(OPUS), user("b")]);
testNotes("ignores an aborted reply", OPUS, [user("a"), reply(GPT, { stopReason: "aborted" }), user("b")]);

testNotes("keeps a note where a failed request had it", OPUS, [
	reply(GPT),
	selected(GPT, OPUS),
	user("a"),
	failure(OPUS),
	user("b"),
]);

testNotes("gives the next prompt a note if a failed request in a tool loop had none", OPUS, [
	call(GPT),
	result(),
	failure(OPUS),
	selected(GPT, OPUS),
	user("Again"),
]);

testNotes("keeps a note where the second of two failed requests had it", OPUS, [
	call(GPT),
	result(),
	failure(OPUS),
	continues(GPT, OPUS),
	custom("Job done"),
	failure(OPUS),
	user("Again"),
]);

testNotes("does not name a failed model to a third model", GEMINI, [
	reply(GPT),
	selected(GPT, GEMINI),
	user("Review it"),
	failure(OPUS),
	user("You then"),
]);

testNotes("ignores an empty reply", GPT, [reply(GPT), user("a"), empty(OPUS), user("b")]);
testNotes("counts a reply of reasoning alone if pi sends it", GPT, [
	reply(GPT),
	selected(GPT, OPUS),
	user("a"),
	empty(OPUS),
	selected(OPUS, GPT),
	user("b"),
], { sendsReasoning: true });
testNotes("ignores redacted or blank reasoning, which pi sends to no other model", GPT, [
	reply(GPT),
	user("a"),
	reply(OPUS, {
		content: [{ type: "thinking", thinking: "Hm.", redacted: true }, { type: "thinking", thinking: " " }],
	}),
	user("b"),
], { sendsReasoning: true });
testNotes("ignores a reply of white space", GPT, [
	reply(GPT),
	reply(OPUS, { content: [{ type: "text", text: "\n" }] }),
]);
testNotes("puts no note on an empty message, which pi leaves out", OPUS, [
	reply(GPT),
	user(""),
	selected(GPT, OPUS),
	user("a"),
]);

testNotes("notes a switch at the next prompt if its own request had no place for a note", OPUS, [
	reply(GPT),
	custom(""),
	reply(OPUS),
	passed(GPT, OPUS),
	user("a"),
]);

testNotes("notes a fallback before a later switch in the same tool loop", GPT, [
	call(OPUS),
	result(),
	{ ...call(OPUS), responseModel: "claude-sonnet-4-6" },
	result(),
	passed(OPUS, SONNET),
	selected(SONNET, GPT),
	user("A steer"),
]);

testNotes("notes a fallback on the first reply after a switch", OPUS, [
	reply(GPT),
	selected(GPT, OPUS),
	user("a"),
	reply(OPUS, { responseModel: "claude-sonnet-4-6" }),
	answered(OPUS, SONNET),
	user("b"),
]);

for (
	const [id, responseModel, isOther] of [
		["claude-sonnet-4-0", "claude-sonnet-4-20250514"],
		["claude-opus-5.5", "claude-opus-5-5"],
		["anthropic/claude-sonnet-4.5", "anthropic/claude-4.5-sonnet-20250929"],
		["us.anthropic.claude-opus-4-1-20250805-v1:0", "claude-opus-4-1"],
		["mistral-large-latest", "mistral-large-2411"],
		["qwen3-32b:free", "/models/Qwen3-32B.gguf"],
		["tiny-q4", "C:\\models\\tiny-q4.gguf"],
		["C:\\models\\tiny-q4.gguf", "tiny-q4"],
		["tiny-q4", "/models/tiny-q4/"],
		["us.anthropic.claude-opus-4-6-v1", "claude-opus-4-6"],
		["claude-opus-4-6", "us-gov.anthropic.claude-opus-4-6-v1"],
		["claude-opus-5[1m]", "claude-opus-5"],
		["global.anthropic.claude-opus-4-6-v1[1m]", "claude-opus-4-6"],
		["deepseek-v4.1-flash", "deepseek-v4.1-flash-1017"],
		["qwen3-235b-2507", "qwen3-235b-07-25"],
		["qwen3-235b-2507", "qwen3-235b-0725"],
		["gpt-4o-2024-08-06", "gpt-4o@20240806"],
		["zai-org/GLM-5.3", "accounts/fireworks/models/glm-5p3"],
		["accounts/fireworks/models/kimi-k2p5", "moonshotai/Kimi-K2.5"],
		["meta-llama/Llama-3.1-8B-Instruct", "accounts/fireworks/models/llama-v3p1-8b-instruct"],
		["glm-5", "glm-5p0"],
		["glm-5.2", "glm-5p3", true],
		["glm-5.3", "glm-5.3p", true],
		["deepseek-v4.1-flash-1214", "deepseek-v4.1-flash-1017", true],
		["mistral-large-2411", "mistral-large-2512", true],
		["gemini-2.5-pro-05-06", "gemini-2.5-pro-06-05", true],
		["gpt-4o-2024-05-13", "gpt-4o-2024-08-06", true],
		["deepseek-v1", "deepseek", true],
		["claude-opus-5", "claude-opus-5-5", true],
		["claude-opus-4-5", "claude-opus-5-4", true],
		["gpt-5", "gpt-5-mini", true],
		["qwen3:8b", "qwen3:32b", true],
	]
) {
	testNotes(`treats ${responseModel} and ${id} as ${isOther ? "two models" : "one model"}`, `p/${id}`, [
		reply(`p/${id}`),
		reply(`p/${id}`, { responseModel }),
		...isOther ? [passed(`p/${id}`, `p/${responseModel}`)] : [],
		user("a"),
	]);
}

for (
	const [path, name] of [
		["/home/me/models/tiny-q4.gguf", "tiny-q4.gguf"],
		["C:\\Users\\me\\tiny-q4.gguf", "tiny-q4.gguf"],
		["C:/Users/me/tiny-q4", "tiny-q4"],
		["\\\\nas\\me\\tiny-q4\\", "tiny-q4"],
		["/home/me/tiny-q4/", "tiny-q4"],
		["~/models/tiny-q4", "tiny-q4"],
		["../me/tiny-q4", "tiny-q4"],
		["file:///home/me/tiny-q4", "tiny-q4"],
		["me/models/tiny-q4.GGUF", "tiny-q4.GGUF"],
		["hosted_vllm//home/me/tiny-q4", "tiny-q4"],
		["arn:aws:bedrock:eu-west-1:111122223333:application-inference-profile/k3x9q2", "k3x9q2"],
		["bedrock/converse/arn:aws-us-gov:bedrock:us-gov-west-1:111122223333:inference-profile/nova-v1:0", "nova-v1:0"],
		["arn:aws:lambda:eu-west-1:111122223333:function:tuned", "function:tuned"],
		["projects/acme-payroll/locations/us-central1/endpoints/4242", "4242"],
		["vertex_ai/projects/acme-payroll/locations/us-central1/endpoints/4242", "4242"],
		["accounts/acme-corp/models/tuned-v2", "tuned-v2"],
		["fireworks_ai/accounts/acme-corp/models/tuned-v2", "tuned-v2"],
		["ft:gpt-4.1-2025-04-14:acme-corp:billing:Ab12Cd34", "ft:gpt-4.1-2025-04-14"],
		["openai/ft:gpt-4.1-2025-04-14:acme-corp::Ab12Cd34:ckpt-step-88", "ft:gpt-4.1-2025-04-14"],
		["deepseek/deepseek-v4", "deepseek-v4"],
		["ft:acme/llama:acme-corp::Ab12Cd34", "llama"],
		["tiny-ft:8b:free", "tiny-ft:8b:free"],
		["acme/llama-tuned", "llama-tuned"],
		["outputs/alice/step-500", "step-500"],
		["~vendor/tiny-latest", "tiny-latest"],
		["/", "/"],
		["gpt://acme-folder/qwen3.6/latest", "qwen3.6"],
		["gpt://acme-folder/qwen3.6", "qwen3.6"],
		["openai/gpt://acme-folder/yandexgpt-lite/rc@tuned", "yandexgpt-lite"],
		["gpt://acme-folder/latest", "latest"],
		["outputs/alice/latest", "latest"],
		["/hub/models--alice--tuned-27b/snapshots/0a1b2c3d", "tuned-27b"],
		["C:\\hub\\models--gpt2\\snapshots\\0a1b2c3d\\", "gpt2"],
		["/hub/models--alice--qwen/snapshots/0a1b2c3d/Qwen3-8B-Q4_K_M.gguf", "Qwen3-8B-Q4_K_M.gguf"],
		["/home/alice/snapshots/0a1b2c3d", "0a1b2c3d"],
	]
) {
	testNotes(`names the model ${path} as ${name}, whether served or requested`, GPT, [
		reply("p/local", { responseModel: path }),
		selected(`p/${name}`, GPT),
		user("a"),
		reply(GPT),
		selected(GPT, `q/${name}`),
		user("b"),
		reply(`q/${path}`),
	]);
}

for (const pattern of ["tiny-*", "p/tiny-q4.gguf", "p//home/me/*"]) {
	testNotes(`silences a model that is named by a path with the pattern ${pattern}`, GPT, [
		reply("p/local", { responseModel: "/home/me/tiny-q4.gguf" }),
		user("a"),
	], silent([pattern, GPT]));
}

for (const pattern of ["tuned-v2", "p/accounts/acme-corp/*", "*acme-corp*"]) {
	testNotes(`silences a model whose id names an account with the pattern ${pattern}`, GPT, [
		reply("p/accounts/acme-corp/models/tuned-v2"),
		user("a"),
	], silent([pattern, GPT]));
}

for (
	const [first, second, name] of [
		["/models/qwen/model.gguf", "/models/llama/model.gguf", "model.gguf"],
		["outputs/alice/step-500", "outputs/bob/step-500", "step-500"],
		["acme/tuned", "other/tuned", "tuned"],
		["tuned", "acme/tuned", "tuned"],
		["accounts/acme/models/tuned", "accounts/other/models/tuned", "tuned"],
		["ft:gpt-4.1:acme:billing:Ab", "ft:gpt-4.1:acme:legal:Cd", "ft:gpt-4.1"],
	]
) {
	const [one, two] = [`p/${name}`, `p/${name} (2)`];
	testNotes(`tells ${first} from ${second} by a number, which a later summary does not change`, `p/${first}`, [
		reply(`p/${first}`),
		selected(one, two),
		user("a"),
		reply(`p/${second}`),
		{ ...summary, role: "branchSummary" },
		covers(`${two} and ${one}`),
		selected(two, one),
		user("b"),
	], { summaries: new Map([["branchSummary 1", { authors: [`p/${second}`, `p/${first}`].map(author) }]]) });
}

testNotes("tells two models apart that are served from files of one name", "p/llama", [
	reply("p/qwen", { responseModel: "/models/qwen/tuned.gguf" }),
	selected("p/tuned.gguf", "p/tuned.gguf (2)"),
	user("a"),
	reply("p//models/llama/tuned.gguf"),
	selected("p/tuned.gguf (2)", "p/llama"),
	user("b"),
]);

for (
	const [served, id, name] of [
		["outputs/alice/step-500", "outputs/bob/step-500", "step-500"],
		["acme/tuned", "other/tuned", "tuned"],
		["acme/tuned", "not-acme/tuned", "tuned"],
		["/models/tiny.gguf", "/srv/models/tiny.gguf", "tiny.gguf"],
		["ft:gpt-4.1:acme:billing:Ab", "ft:gpt-4.1:acme:billing:Cd", "ft:gpt-4.1"],
	]
) {
	testNotes(`notes a switch from the served ${served} to ${id}`, `p/${id}`, [
		reply("p/local", { responseModel: served }),
		selected(`p/${name}`, `p/${name} (2)`),
		user("a"),
	]);
}

testNotes("gives one model one name, with or without the vendor's prefix that a server adds", "p/big", [
	reply("p/auto", { responseModel: "vendor/big" }),
	selected("p/big", GPT),
	user("a"),
	reply(GPT),
	selected(GPT, "p/big"),
	user("b"),
]);

testNotes("numbers two owners' models although a served name without an owner fits both", "p/other/tuned", [
	reply("p/auto", { responseModel: "tuned" }),
	selected("p/tuned", GPT),
	user("a"),
	reply(GPT),
	selected(GPT, "p/tuned"),
	user("b"),
	reply("p/acme/tuned"),
	selected("p/tuned", "p/tuned (2)"),
	user("c"),
]);

for (const pattern of ["claude-*", "gate/claude-*", "gate/anthropic/*", "anthropic*"]) {
	testNotes(`silences a model behind a gateway with the pattern ${pattern}`, GPT, [
		reply("gate/anthropic/claude-opus-4.6"),
		user("a"),
	], silent([pattern, GPT]));
}

testNotes("treats files of one name as one model if one id was requested for both", "p/local", [
	reply("p/local", { responseModel: "/srv/a/tiny.gguf" }),
	reply("p/local", { responseModel: "/srv/b/tiny.gguf" }),
	user("a"),
]);

for (
	const [first, second] of [
		["/models/tiny.gguf", "tiny"],
		["tiny", "/models/tiny.gguf"],
		["vendor/big", "big"],
		["gate/Vendor/big", "vendor/big"],
		["vendor/big", "gate/vendor/big"],
		["deepseek/deepseek-0324", "deepseek/deepseek"],
		["anthropic/claude-4.5-sonnet-20250929", "anthropic/claude-sonnet-4.5"],
	]
) {
	testNotes(`treats the served ${first} and the selected ${second} as one model`, `p/${second}`, [
		reply("p/local", { responseModel: first }),
		user("a"),
	]);
}

testNotes("names no served date where two requested ids tell the models apart", "p/pro", [
	reply("p/flash", { responseModel: "flash-1017" }),
	user("/no_think a"),
	reply("p/pro", { responseModel: "pro-1214" }),
	passed("p/flash", "p/pro"),
	user("b"),
]);

testNotes("notes a change between two dated names for one requested id", "p/flash", [
	reply("p/flash", { responseModel: "flash-1017" }),
	reply("p/flash", { responseModel: "flash-1214" }),
	passed("p/flash-1017", "p/flash-1214"),
	user("a"),
]);

const flashOf = (date) => reply("chat/flash", { responseModel: `flash-${date}` });

for (const group of [["flash-1017", "flash-1214"], ["chat/flash-*"], ["flash"]]) {
	testNotes(`silences a change between two dated names with the group ${group}`, "chat/flash", [
		flashOf(1017),
		flashOf(1214),
		user("a"),
	], silent(group));

	testNotes(`silences a summary of two dated names and another model with the group ${group}`, GPT, [summary], {
		summaries: new Map([["compactionSummary 1", { authors: [flashOf(1017), flashOf(1214), author(GPT)] }]]),
		...silent([...group, GPT]),
	});
}

testNotes("notes a change to a dated name that is outside the silent group", "chat/flash", [
	flashOf(1017),
	flashOf(1214),
	passed("chat/flash-1017", "chat/flash-1214"),
	user("a"),
], silent(["flash-1017", "flash-0901"]));

testNotes("matches no silent group to a keep-alive's name", GPT, [
	reply(OPUS, { responseModel: "keepalive" }),
	selected(OPUS, GPT),
	user("a"),
], silent(["k*", GPT]));

testNotes("treats two dated ids as two models when the user selects them", "p/gpt-4o-2024-08-06", [
	reply("p/gpt-4o-2024-05-13"),
	selected("p/gpt-4o-2024-05-13", "p/gpt-4o-2024-08-06"),
	user("a"),
]);

/** A tool loop in which the server answers requests for gate/auto with each of these models in turn. */
const gateway = (...ids) => ids.flatMap((id) => [reply("gate/auto", { responseModel: id }), result()]);

testNotes("notes two reroutes separately, in order", "gate/auto", [
	...gateway("a", "b", "a"),
	passed("gate/a", "gate/b"),
	passed("gate/b", "gate/a"),
	user("Next"),
]);

testNotes("merges more than two reroutes into one note, before a switch's note", GPT, [
	...gateway("a", "b", "c", "b"),
	several("gate/a, gate/b and gate/c", "gate/b"),
	selected("gate/b", GPT),
	user("Next"),
]);

testNotes("says that a merged note's reroutes were in earlier turns if the first one was", "gate/auto", [
	...gateway("a", "b"),
	user("/no_think a"),
	...gateway("a", "b"),
	earlier(several("gate/a and gate/b", "gate/b")),
	user("b"),
]);

testNotes("leaves a requested model that wrote nothing out of a merged note", "gate/auto", [
	reply(GPT),
	selected(GPT, "gate/auto"),
	user("a"),
	...gateway("a", "b", "a"),
	several("gate/a and gate/b", "gate/a"),
	user("b"),
]);

testNotes("does not count silenced reroutes toward a merged note, but names the true last author", "gate/auto", [
	...gateway("x1", "x2", "x1", "x2", "y"),
	passed("gate/x2", "gate/y"),
	user("a"),
	...gateway("x1", "y", "x1", "x2"),
	several("gate/y, gate/x1 and gate/x2", "gate/x2"),
	user("b"),
], silent(["x*"]));

testNotes("does not treat a keep-alive's name as a reroute", "gate/auto", [
	...gateway("keepalive", "a", "keepalive", "a"),
	user("a"),
]);

testNotes("names the last known author after a keep-alive", GPT, [
	...gateway("a", "keepalive"),
	selected("gate/a", GPT),
	user("a"),
]);

testNotes("notes an alias that shows only after a keep-alive", "gate/auto", [
	reply(GPT),
	selected(GPT, "gate/auto"),
	user("a"),
	...gateway("keepalive", "a"),
	answered("gate/auto", "gate/a"),
	user("b"),
]);

testNotes("ignores an alias that only some replies report", GPT, [
	reply(GPT),
	user("a"),
	reply(GPT, { responseModel: "gpt-5.5-2026-04-23" }),
	user("b"),
]);

testNotes("passes unknown roles through", OPUS, [reply(GPT), { role: "hologram" }, selected(GPT, OPUS), user("a")]);
testNotes("claims nothing about a reply without metadata", OPUS, [reply(GPT), { role: "assistant" }, user("a")]);

testNotes("escapes control characters in an id", OPUS, [
	reply("evil/a\n\x1b[2J\u2028\u202eb"),
	selected("evil/a\\u{a}\\u{1b}[2J\\u{2028}\\u{202e}b", OPUS),
	user("a"),
]);

testNotes("adds nothing to a tool continuation with notesInToolLoops: false", OPUS, [
	reply(GPT),
	user("a"),
	call(OPUS),
	result(),
], {
	config: { notesInToolLoops: false },
});

testNotes("adds no note within a silent group", SONNET, [reply(OPUS), user("a")], silent(["*/CLAUDE-*"]));
testNotes(
	"adds no note between two patterns of one silent group",
	GPT,
	[reply(OPUS), user("a")],
	silent(["claude-*", "openai/*"]),
);
testNotes(
	"adds a note between two silent groups",
	GPT,
	[reply(OPUS), selected(OPUS, GPT), user("a")],
	silent(["claude-*"], ["gpt-*"]),
);

testNotes("matches a pattern without a slash to the id alone", SONNET, [
	reply(OPUS),
	selected(OPUS, SONNET),
	user("a"),
], silent(["anthropic*"]));

testNotes("adds no note for a reroute within a silent group", "x/auto", [
	reply("x/auto", { responseModel: "claude-a" }),
	reply("x/auto", { responseModel: "claude-b" }),
	user("a"),
], silent(["claude-*"]));

for (const [pattern, notes] of [["chat/*", []], ["chat/auto", [passed("chat/a", "chat/b")]]]) {
	testNotes(`adds ${notes.length} notes for a gateway's reroute with the silent group ${pattern}`, "chat/auto", [
		reply("chat/auto", { responseModel: "a" }),
		reply("chat/auto", { responseModel: "b" }),
		...notes,
		user("a"),
	], silent([pattern]));
}

testNotes("adds no note for a silent group's model that the server names differently", OPUS, [
	reply(OPUS),
	user("a"),
	reply("azure/ours", { responseModel: "gpt-5.5" }),
	user("b"),
], silent(["claude-*", "ours"]));

testNotes("notes a fallback that leaves a silent group", OPUS, [
	reply(OPUS),
	reply(OPUS, { responseModel: "glm-5" }),
	passed(OPUS, "anthropic/glm-5"),
	user("a"),
], silent(["claude-*"]));

testNotes("names a summary's authors", GPT, [summary, covers(`${GPT} and ${OPUS}`), user("a")], summaryOf(GPT, OPUS));
testNotes("adds no note to a summary of the recipient's own replies", GPT, [summary, user("a")], summaryOf(GPT));
testNotes("adds no note to a summary of one silent group's replies", OPUS, [summary], {
	...summaryOf(OPUS, SONNET),
	...silent(["claude-*"]),
});

testNotes("keeps a long list of authors short", GPT, [
	summary,
	covers("p/0, p/1, p/2 and 37 other models"),
], summaryOf(...Array.from({ length: 40 }, (_, n) => `p/${n}`)));

const IMAGE = { type: "image", data: "", mimeType: "image/png" };
const SELECTED = selected(GPT, OPUS);

test("embedNotes sets a note apart inside a prompt's first text", () => {
	const content = [IMAGE, text(" "), text("a"), text("b")];
	const request = notedRequest([call(GPT), { ...user(), content }], OPUS);
	expect(request[1].content).toEqual(content.with(2, text(`${SELECTED}\n\na`)));
});

test("embedNotes gives a message with no text a part for its note", () => {
	const request = notedRequest([reply(GPT), { ...user(), content: [IMAGE] }], OPUS);
	expect(request[1].content).toEqual([text(SELECTED), IMAGE]);
});
