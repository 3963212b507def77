// Conversations as a person reads them. Each lists its messages, with the expected notes as strings among them.
import { expect, test } from "bun:test";
import { addNotes, embedNotes, parseConfig } from "../../provenance.ts";
import { author, call, custom, empty, failure, reply, result, user } from "../support/messages.ts";
import { answered, continues, covers, passed, selected, several } from "../support/notes.ts";

const GPT = "openai/gpt-5.5";
const OPUS = "anthropic/claude-opus-4-6";
const SONNET = "anthropic/claude-sonnet-4-6";
const GEMINI = "google/gemini-3-pro";
const summary = { role: "compactionSummary", summary: "Earlier work", timestamp: 1 };
const silent = (...silentModelGroups) => ({ config: { silentModelGroups } });
const hiding = (...keys) => ({ summaries: new Map([["compactionSummary 1", { authors: keys.map(author) }]]) });

function sends(name, to, expected, { config = {}, summaries = new Map() } = {}) {
	test(`addNotes ${name}`, () => {
		const messages = expected.filter((item) => typeof item !== "string").map(Object.freeze);
		const history = { routed: new Set(), failures: new Map(), summaries };
		const add = (list) => addNotes(Object.freeze(list), author(to), parseConfig(JSON.stringify(config)), history);
		const request = add(messages);
		expect(request.map((message) => messages.includes(message) ? message : message.content)).toEqual(expected);
		expect(add(request)).toEqual(request);
	});
}

sends("uses the fixed wording", OPUS, [
	user("Write it"),
	reply(GPT),
	"[Model handoff: previous assistant reply was authored by openai/gpt-5.5. Current assistant model anthropic/claude-opus-4-6 was selected before the following user message.]",
	user("Review it"),
]);

sends("keeps earlier handoffs through a tool loop", GPT, [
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

sends("adds nothing to a first prompt", GPT, [user("Hello")]);
sends("takes keys in another case for one model", "OpenAI/GPT-5.5", [user("a"), reply(GPT), user("b")]);
sends("tells providers of one id apart", "azure/gpt-5.5", [reply(GPT), selected(GPT, "azure/gpt-5.5"), user("b")]);
sends("goes after all results of a call", OPUS, [call(GPT), result("one"), result("two"), continues(GPT, OPUS)]);
sends("goes before an extension's turn", OPUS, [reply(GPT), continues(GPT, OPUS), custom("Job done")]);
sends("prefers the user's message", OPUS, [reply(GPT), custom("x"), selected(GPT, OPUS), user("a"), user("b")]);
sends("credits no failed reply", GPT, [reply(GPT), user("a"), failure(OPUS), user("b")]);
sends("credits no aborted reply", OPUS, [user("a"), reply(GPT, { stopReason: "aborted" }), user("b")]);

sends("stays where a failed try got it", OPUS, [reply(GPT), selected(GPT, OPUS), user("a"), failure(OPUS), user("b")]);

sends("stays where a failed try got it in a tool loop", OPUS, [
	call(GPT),
	result(),
	continues(GPT, OPUS),
	failure(OPUS),
	user("Again"),
]);

sends("hides a failed try from a third model", GEMINI, [
	reply(GPT),
	selected(GPT, GEMINI),
	user("Review it"),
	failure(OPUS),
	user("You then"),
]);

sends("credits no empty reply", GPT, [reply(GPT), user("a"), empty(OPUS), user("b")]);
sends("takes white space for empty", GPT, [reply(GPT), reply(OPUS, { content: [{ type: "text", text: "\n" }] })]);
sends("avoids a message that pi leaves out", OPUS, [call(GPT), result(), continues(GPT, OPUS), custom("")]);

sends("tells a pick afterwards if its request had no place for a note", OPUS, [
	reply(GPT),
	custom(""),
	reply(OPUS),
	passed(GPT, OPUS),
	user("a"),
]);

sends("tells a fallback before a later pick in the same loop", GPT, [
	call(OPUS),
	result(),
	{ ...call(OPUS), responseModel: "claude-sonnet-4-6" },
	result(),
	passed(OPUS, SONNET),
	continues(SONNET, GPT),
]);

sends("tells a fallback on the first reply after a pick", OPUS, [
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
		["claude-opus-5", "claude-opus-5-5", true],
		["claude-opus-4-5", "claude-opus-5-4", true],
		["gpt-5", "gpt-5-mini", true],
		["qwen3:8b", "qwen3:32b", true],
	]
) {
	sends(`takes ${responseModel} for ${isOther ? "another model than" : "a name of"} ${id}`, `p/${id}`, [
		reply(`p/${id}`),
		reply(`p/${id}`, { responseModel }),
		...isOther ? [passed(`p/${id}`, `p/${responseModel}`)] : [],
		user("a"),
	]);
}

sends("tells two dated ids apart when the user picks them", "p/gpt-4o-2024-08-06", [
	reply("p/gpt-4o-2024-05-13"),
	selected("p/gpt-4o-2024-05-13", "p/gpt-4o-2024-08-06"),
	user("a"),
]);

const gateway = (...ids) => ids.flatMap((id) => [reply("gate/auto", { responseModel: id }), result()]);

sends("tells two of a server's switches, in order", "gate/auto", [
	...gateway("a", "b", "a"),
	passed("gate/a", "gate/b"),
	passed("gate/b", "gate/a"),
	user("Next"),
]);

sends("tells more than two in one note, before a pick", GPT, [
	...gateway("a", "b", "c", "b"),
	several("gate/a, gate/b and gate/c", "gate/b"),
	selected("gate/b", GPT),
	user("Next"),
]);

sends("leaves an id that wrote nothing out of that note", "gate/auto", [
	reply(GPT),
	selected(GPT, "gate/auto"),
	user("a"),
	...gateway("a", "b", "a"),
	several("gate/a and gate/b", "gate/a"),
	user("b"),
]);

sends("counts no silent switch, but names who really wrote last", "gate/auto", [
	...gateway("x1", "x2", "x1", "x2", "y"),
	passed("gate/x2", "gate/y"),
	user("a"),
	...gateway("x1", "y", "x1", "x2"),
	several("gate/y, gate/x1 and gate/x2", "gate/x2"),
	user("b"),
], silent(["x*"]));

sends("takes a keep-alive's name for no change", "gate/auto", [
	...gateway("keepalive", "a", "keepalive", "a"),
	user("a"),
]);

sends("names the last known writer after a keep-alive", GPT, [
	...gateway("a", "keepalive"),
	selected("gate/a", GPT),
	user("a"),
]);

sends("tells an alias that shows only after a keep-alive", "gate/auto", [
	reply(GPT),
	selected(GPT, "gate/auto"),
	user("a"),
	...gateway("keepalive", "a"),
	answered("gate/auto", "gate/a"),
	user("b"),
]);

sends("ignores an alias that only some replies report", GPT, [
	reply(GPT),
	user("a"),
	reply(GPT, { responseModel: "gpt-5.5-2026-04-23" }),
	user("b"),
]);

sends("passes unknown roles through", OPUS, [reply(GPT), { role: "hologram" }, selected(GPT, OPUS), user("a")]);
sends("claims nothing about a reply without metadata", OPUS, [reply(GPT), { role: "assistant" }, user("a")]);

sends("escapes control characters in an id", OPUS, [
	reply("evil/a\n\x1b[2J\u2028\u202eb"),
	selected("evil/a\\u{a}\\u{1b}[2J\\u{2028}\\u{202e}b", OPUS),
	user("a"),
]);

sends("leaves a tool continuation alone on request", OPUS, [reply(GPT), user("a"), call(OPUS), result()], {
	config: { notesInToolLoops: false },
});

sends("is silent within a group", SONNET, [reply(OPUS), user("a")], silent(["*/CLAUDE-*"]));
sends("is silent across a group's patterns", GPT, [reply(OPUS), user("a")], silent(["claude-*", "openai/*"]));
sends("speaks between groups", GPT, [reply(OPUS), selected(OPUS, GPT), user("a")], silent(["claude-*"], ["gpt-*"]));

sends("matches a pattern without a slash to the id alone", SONNET, [
	reply(OPUS),
	selected(OPUS, SONNET),
	user("a"),
], silent(["anthropic*"]));

sends("is silent about a server's switch within a group", "x/auto", [
	reply("x/auto", { responseModel: "claude-a" }),
	reply("x/auto", { responseModel: "claude-b" }),
	user("a"),
], silent(["claude-*"]));

sends("is silent about a group's id that the server calls otherwise", OPUS, [
	reply(OPUS),
	user("a"),
	reply("azure/ours", { responseModel: "gpt-5.5" }),
	user("b"),
], silent(["claude-*", "ours"]));

sends("speaks of a fallback that leaves a group", OPUS, [
	reply(OPUS),
	reply(OPUS, { responseModel: "glm-5" }),
	passed(OPUS, "anthropic/glm-5"),
	user("a"),
], silent(["claude-*"]));

sends("names a summary's authors", GPT, [summary, covers(`${GPT} and ${OPUS}`), user("a")], hiding(GPT, OPUS));
sends("says nothing of the reader's own summary", GPT, [summary, user("a")], hiding(GPT));
sends("is silent about a group's summary", OPUS, [summary], { ...hiding(OPUS, SONNET), ...silent(["claude-*"]) });

sends("keeps a long list of authors short", GPT, [
	summary,
	covers("p/0, p/1, p/2 and 37 other models"),
], hiding(...Array.from({ length: 40 }, (_, n) => `p/${n}`)));

const IMAGE = { type: "image", data: "", mimeType: "image/png" };
const text = (text) => ({ type: "text", text });
const [PICK, TAKEOVER] = [selected(GPT, OPUS), continues(GPT, OPUS)];

test.each([
	["a prompt's first text", user, [IMAGE, text(" "), text("a"), text("b")], 2, `${PICK}\n\na`],
	["a result's last text", result, [text("a"), text("b"), IMAGE], 1, `b\n\n${TAKEOVER}`],
])("embedNotes sets a note apart inside %s", (_, build, content, index, noted) => {
	const request = embedNotes([call(GPT), { ...build(), content }], author(OPUS));
	expect(request[1].content).toEqual(content.with(index, text(noted)));
});

test("embedNotes gives a message with no text a part for its note", () => {
	const request = embedNotes([reply(GPT), { ...user(), content: [IMAGE] }], author(OPUS));
	expect(request[1].content).toEqual([text(PICK), IMAGE]);
});
