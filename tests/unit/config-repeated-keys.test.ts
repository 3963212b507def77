// A key that stands twice in one config file never drops a setting unnoticed.
import { expect, test } from "bun:test";
import { parseJsonc } from "../../context-cap.ts";
import { seeded } from "../support/random.ts";
import { parseCap, parseProvenance } from "../support/rules.ts";

const repeated = (field) => `In file, ${field} is set more than once, and the last value applies. Remove the others.`;
const sizes = ({ models }) => [...models.values()].map(({ key, value }) => `${key} ${value}`);
const objectOf = (members) => `{ ${members.join(", ")} }`;

test.each(["models", "Models"])("a second object under %j merges as one in a second file does", (key) => {
	const members = ['"models": { "a*": "50%", "b": 2000 }', `"${key}": { "*c": "off" }`];
	const config = parseCap(objectOf(members), "file");
	expect(sizes(config)).toEqual(["a* 50%", "b 2000", "*c off"]);
	expect(config).toEqual(members.reduce((base, member) => parseCap(objectOf([member]), "file", base), undefined));
	expect(config.warnings).toEqual([]);
});

test.each([
	['{ "cap": 1000, "cap": 2000 }'],
	['{ "cap": 1000, "CAP": 2000 }'],
	['{ "cap": 1000, " Cap": 3000, "cap": 2000 }'],
	['{ "cap": "lots", "cap": 2000 }'],
])("in %s, the last cap wins, with one warning", (text) => {
	expect(parseCap(text, "file")).toMatchObject({ cap: { value: 2000 }, warnings: [repeated('"cap"')] });
});

test.each([
	['{ "models": { "a": 1000, "a": 3000, "a": 2000 } }'],
	['{ "models": { "A ": 1000, "a": 2000 } }'],
	['{ "models": { "a": 1000 }, "models": { "a": 2000 } }'],
])("in %s, the last entry for the model wins, with one warning", (text) => {
	const config = parseCap(text, "file");
	expect(sizes(config)).toEqual(["a 2000"]);
	expect(config.warnings).toEqual([repeated('models["a"]')]);
});

test.each([
	['{ "models": 5, "models": { "a": 2000 } }', "models is 5"],
	['{ "models": { "a": 2000, "b": "lots" }, "models": {} }', 'models["b"] is "lots"'],
	['{ "models": { "a": "lots", "a": 2000 } }', 'models["a"] is "lots"'],
])("%s loads, and a warning names the invalid value that is skipped", (text, problem) => {
	const config = parseCap(text, "file");
	expect(sizes(config)).toEqual(["a 2000"]);
	expect(config.warnings).toEqual([expect.stringContaining(`Skipped in file: ${problem}; expected`)]);
});

test("provenance takes the last value of each key, with one warning for each", () => {
	const text = '{ "silentModelGroups": 5, "notesInToolLoops": true, "silentModelGroups": [["a"]], ' +
		'"notesintoolloops": false }';
	expect(parseProvenance(text, "file")).toMatchObject({
		silentModelGroups: { value: [["a"]] },
		notesInToolLoops: { value: false },
		warnings: [repeated('"silentModelGroups"'), repeated('"notesInToolLoops"')],
	});
});

test("comments may repeat, and so may a key of an earlier file", () => {
	const comments = '"//": 1, "//": 2, "_note": { "a": 1, "a": 2 }, "_note": 3';
	const cap = `{ ${comments}, "cap": 1000, "models": { ${comments}, "a": 1000 } }`;
	expect(parseCap(cap, "second", parseCap(cap, "first")).warnings).toEqual([]);
	const provenance = `{ ${comments}, "notesInToolLoops": false }`;
	expect(parseProvenance(provenance, "second", parseProvenance(provenance, "first")).warnings).toEqual([]);
});

test("two long ids with the same beginning are no repeat", () => {
	const models = { [`${"x".repeat(100)}1`]: 1000, [`${"x".repeat(100)}2`]: 1000 };
	expect(parseCap(JSON.stringify({ models })).warnings).toEqual([]);
});

test("an unknown key that repeats gets one warning", () => {
	expect(parseCap('{ "foo": 1, "foo": 2 }').warnings).toEqual([expect.stringContaining('unknown key "foo"')]);
});

test("a text loads exactly if it does with only the last value of each key", () => {
	const { below, chance, pick } = seeded(3);
	const object = (member) => objectOf(Array.from({ length: below(4) }, member));
	const size = () => pick(["1000", '"50%"', '"off"', '"lots"', "{}"]);
	const models = () => chance(20) ? size() : object(() => `"${pick("abA_")}": ${size()}`);
	const loads = (text) => {
		try {
			return Boolean(parseCap(text));
		} catch {
			return false;
		}
	};
	let loaded = 0;
	for (let n = 0; n < 3000; n++) {
		const text = object(() => pick([`"cap": ${size()}`, `"models": ${models()}`]));
		expect(loads(text), text).toBe(loads(JSON.stringify(JSON.parse(text))));
		expect(parseJsonc(text), text).toStrictEqual(JSON.parse(text));
		loaded += loads(text);
	}
	expect(loaded).toBeWithin(1000, 2500);
});
