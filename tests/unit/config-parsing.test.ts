// parseConfig in both extensions: what it accepts, and how it explains a mistake.
import { expect, test } from "bun:test";
import { parseCap, parseProvenance } from "../support/rules.ts";

test.each(["", " \n", "// nothing yet\n/* at all */", '{ "$schema": "x", "_note": 1, "//": [] }'])(
	"parseConfig gives the defaults for %j",
	(text) => {
		expect(parseCap(text)).toEqual(parseCap("{}"));
		expect(parseProvenance(text)).toEqual(parseProvenance("{}"));
	},
);

test("parseConfig takes keys in any letter case", () => {
	expect(parseCap('{ "CAP": "90k", "appliesover": 0 }')).toMatchObject({
		cap: { value: 90_000 },
		appliesOver: { value: 0 },
	});
	expect(parseProvenance('{ "NotesInToolLoops": false }').notesInToolLoops.value).toBe(false);
});

test("parseConfig keeps comment marks inside strings", () => {
	const groups = [["goo/*", "*/claude-*", "a//b"]];
	expect(parseProvenance(JSON.stringify({ silentModelGroups: groups })).silentModelGroups.value).toEqual(groups);
});

test.each([
	['{\r\n  "cap": 1000\r\n  "models": {}\r\n}', "line 3, column 3: expected a comma or }"],
	['{\n  /* later\n  "cap": 1000 }', "line 2, column 3: this comment is never closed"],
	['{ "cap": 1000', "line 1, column 14: expected a comma or }"],
	['{ "cap": 150k }', 'line 1, column 10: expected a value, not "150k"; text goes in double quotes'],
	["{ “cap”: 1000 }", "line 1, column 3: expected a key in double quotes; use straight quotes"],
	['{ "cap": “150k” }', "use straight quotes"],
	['{ "cap": "150k” }', "use straight quotes"],
	['{ "cap”: "150k" }', "use straight quotes"],
	['{ "cap": 200 }', /cap is 200; expected a count .* Did you mean "200k"\?/],
	['{ "appliesOver": "25%" }', 'appliesOver is "25%"; expected a token count'],
	['{ "matchPatterns": "claude" }', 'matchPatterns is "claude"; expected a list'],
	['{ "matchPatterns": ["a", 4] }', "matchPatterns[1] is 4"],
	['{ "models": { "a\\u001b": -1 } }', 'models["a\\u001b"] is -1'],
	['{ "models": [] }', "models is []; expected an object"],
	["```json\n{}\n```", "line 1, column 1: this looks like a Markdown code fence"],
	["null", "the file's content is null; expected an object"],
])(
	"context-cap's parseConfig explains the mistake in %j",
	(text, message) => expect(() => parseCap(text)).toThrow(message),
);

test.each([
	["matchPattern", '; did you mean "matchPatterns"?'],
	["cpa", '; did you mean "cap"?'],
	["modles", '; did you mean "models"?'],
	["applies_over", '; did you mean "appliesOver"?'],
	["maxTokens", "."],
	["enabled", "."],
	["__proto__", "."],
	["constructor", "."],
])("context-cap skips the key %j with a warning, and keeps the rest", (key, hint) => {
	const { cap, warnings } = parseCap(`{ "cap": 2000, "${key}": { "cap": 1000 } }`, "file");
	expect(cap.value).toBe(2000);
	expect(warnings).toEqual([
		`Skipped in file: unknown key "${key}"${hint} The keys are cap, appliesOver, matchPatterns, models`,
	]);
});

test.each([
	['{ "maxTokens": 1 }', 'unknown key "maxTokens". The keys are silentModelGroups, notesInToolLoops'],
	['{ "silentModelGroups": ["claude-*"] }', /silentModelGroups\[0\] is "claude-\*"; expected .*\[\["claude-\*"\]/],
	['{ "silentModelGroups": [["a", null]] }', "silentModelGroups[0][1] is null"],
	['{ "silentModelGroups": {} }', "silentModelGroups is {}"],
	['{ "silentGroups": [] }', 'did you mean "silentModelGroups"?'],
])(
	"provenance's parseConfig explains the mistake in %j",
	(text, message) => expect(() => parseProvenance(text)).toThrow(message),
);

test("parseConfig refuses deep nesting and states the limit", () => {
	expect(() => parseCap("[".repeat(500_000))).toThrow("the limit is 32 levels");
});

test.each(["n/a", "25%", "off", "price-tier", 200, null])(
	"the error for appliesOver: %j offers only counts",
	(value) => {
		const hint = value === 200 ? '. Did you mean "200k"?' : "";
		const wanted = `a token count from 1,000 up, like "200k", or 0 for any window${hint}`;
		expect(() => parseCap(JSON.stringify({ appliesOver: value })))
			.toThrow(new TypeError(`appliesOver is ${JSON.stringify(value)}; expected ${wanted}`));
	},
);
