// Every config sample in the manual and the headers parses, and does what its caption says.
import { expect, test } from "bun:test";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { SettingsManager } from "@earendil-works/pi-coding-agent";
import * as cap from "../../context-cap.ts";
import { author, reply, user } from "../support/messages.ts";
import { NOTE } from "../support/notes.ts";
import { notedRequest, parseCap } from "../support/rules.ts";
import { ROOT } from "../support/world.ts";

const read = (name) => readFileSync(join(ROOT, name), "utf8");
const pages = ["README.md", ...readdirSync(join(ROOT, "docs")).map((name) => `docs/${name}`)];
const samples = [...pages.map(read).join("").matchAll(/```jsonc?\n([^`]*)```/g)].map(([, text]) => text);
const sample = (caption) => samples.find((text) => text.startsWith(`// ${caption}`));
const header = (name) => /^ \* {3}\{$[^]*?^ \* {3}\}$/m.exec(read(name))[0].replace(/^ \*/gm, "");

const BEDROCK = "amazon-bedrock/us.anthropic.claude-opus-4-6-v1";
const MODELS = ["anthropic/claude-opus-4-6", BEDROCK, "anthropic/claude-sonnet-4-6", "openai/gpt-5.5"].map((key) => ({
	provider: author(key).provider,
	id: author(key).model,
	contextWindow: 1e6,
	cost: { tiers: key.includes("gpt") ? [{ inputTokensAbove: 272_000 }] : [] },
}));
const windows = (text) => MODELS.map((model) => cap.windowFor(cap.ruleFor(model, parseCap(text)).size, model));

const RECIPES = [
	["Claude, GPT and Gemini", [200_000, 200_000, 200_000, 200_000]],
	["cap every model", [200_000, 200_000, 200_000, 200_000]],
	["one model only", [300_000, 1e6, 1e6, 1e6]],
	["by family", [300_000, 300_000, 150_000, 272_000]],
];

test.each(RECIPES)("the recipe for %s gives its windows", (caption, expected) => {
	expect(windows(sample(`context-cap.json: ${caption}`))).toEqual(expected);
});

test("the README's recipe caps Gemini too, and no other family", () => {
	const config = parseCap(sample("context-cap.json: Claude, GPT and Gemini"));
	const sizeFor = (id) => cap.ruleFor({ provider: "p", id, contextWindow: 1e6 }, config).size;
	expect(sizeFor("gemini-3-pro")).toBe(200_000);
	expect(sizeFor("kimi-k2")).toBe("off");
});

test("the sample in context-cap's header is the defaults and a price tier", () => {
	expect(windows(header("context-cap.ts"))).toEqual([...windows("").slice(0, 3), 272_000]);
});

test("both provenance samples silence a family, on Bedrock too", () => {
	for (const text of [sample("provenance.json"), header("provenance.ts")]) {
		const notesTo = (key) =>
			JSON.stringify(notedRequest([reply(BEDROCK), user("a")], key, { config: cap.parseJsonc(text) })).match(NOTE)
				?.length ?? 0;
		expect(notesTo("anthropic/claude-sonnet-4-6")).toBe(0);
		expect(notesTo("openai/gpt-5.5")).toBe(1);
	}
});

test("a note shortens each id as the manual's table says", () => {
	const rows = [...read("docs/provenance.md").matchAll(/^\| `(\S+)` +\| `(\S+)` +\|$/gm)];
	expect(rows).toHaveLength(6);
	for (const [, id, shown] of rows) {
		const [, prompt] = notedRequest([reply(`chat/${id}`), user("a")], "lab/big");
		expect(JSON.stringify(prompt)).toContain(`authored by chat/${shown}. Current`);
	}
});

test("the sample for pi's own settings compacts at 200k", () => {
	const settings = SettingsManager.inMemory(cap.parseJsonc(sample("settings.json")));
	expect(1e6 - settings.getCompactionSettings(MODELS[0]).reserveTokens).toBe(200_000);
});

test("every config sample in the manual is tested", () => expect(samples).toHaveLength(RECIPES.length + 2));
