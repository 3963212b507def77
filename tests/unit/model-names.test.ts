// Which names mean one model. notes.test.ts has the ordinary spellings, and this file the versions and placeholders.
import { expect, test } from "bun:test";
import { reply, user } from "../support/messages.ts";
import { NOTE, passed } from "../support/notes.ts";
import { notedRequest } from "../support/rules.ts";

/** The notes after replies for the requested `id`, which the server gave these `names`. */
function notesAfter(id, names, options) {
	const replies = names.map((responseModel) => reply(`p/${id}`, { responseModel }));
	return notedRequest([...replies, user("a")], `p/${id}`, options).at(-1).content[0].text.match(NOTE) ?? [];
}

const snapshot = (hash) => `/hub/models--alice--tuned/snapshots/${hash}`;

test.each([
	"model",
	"Model.GGUF",
	"C:\\models\\model.gguf",
	"model-00001-of-00002.gguf",
	"ggml-model-Q4_K_M.gguf",
	"ggml-model-f16.gguf",
	"default",
	"default-model",
])("the served name %s is a placeholder", (name) => {
	expect(notesAfter("qwen3", [undefined, name, undefined])).toEqual([]);
});

test.each(["local-model", "model-a", "model-2.gguf", "default-7b"])("the served name %s is no placeholder", (name) => {
	expect(notesAfter("qwen3", [undefined, name])).toEqual([passed("p/qwen3", `p/${name}`)]);
});

test("a placeholder's reply does not count as that of the fallback before it", () => {
	expect(notesAfter("qwen3", ["glm-5", "model.gguf"])).toEqual([passed("p/glm-5", "p/qwen3")]);
});

test.each([
	["step-1000", "step-2000"],
	["step-1024", "step-2048"],
	["step-0500", "step-2500"],
	["step-1200", "step-2401"],
	["qwen3-2507-step-1000", "qwen3-2507-step-2000"],
	["qwen3-20250725-step-1000", "qwen3-20250725-step-2000"],
])("the served names %s and %s are two models", (first, second) => {
	expect(notesAfter("local", [first, second])).toEqual([passed(`p/${first}`, `p/${second}`)]);
});

test.each([
	["qwen3-2507", "qwen3-2507-8192"],
	["qwen3-0725", "qwen3-2507"],
	["gpt://folder/qwen3.6/latest", "qwen3.6"],
	["gpt://folder/qwen3.6/latest", "qwen3.6/latest"],
	["gpt://folder/qwen3.6", "gpt://folder/qwen3.6/latest"],
	["alice/tuned", snapshot("0a1b")],
	[snapshot("0a1b"), "0a1b"],
])("%s, served as %s, is one model", (id, name) => {
	expect(notesAfter(id, [undefined, name])).toEqual([]);
});

test("a fallback between two ids that end in one version gets a note", () => {
	expect(notesAfter("gpt://f/qwen/latest", [undefined, "gpt://f/gemma/latest"])).toEqual([passed("p/qwen", "p/gemma")]);
});

test("two snapshots of one name are two models", () => {
	expect(notesAfter("local", [snapshot("0a1b"), snapshot("2c3d")])).toEqual([passed("p/tuned", "p/tuned (2)")]);
});
