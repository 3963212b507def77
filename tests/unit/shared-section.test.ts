// The section that both files share, compared with reference implementations.
import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { getNodeValue, parseTree } from "jsonc-parser";
import { matchesGlob, parseJsonc } from "../../provenance.ts";
import { seeded } from "../support/random.ts";
import { CONTEXT_CAP, PROVENANCE } from "../support/world.ts";

const sources = [PROVENANCE, CONTEXT_CAP].map((path) => readFileSync(path, "utf8"));

test("the shared section is identical in both files", () => {
	const [first, second] = sources.map((source) => /\/\/ ---- Shared[^]*End of the shared section/.exec(source)[0]);
	expect(first).toContain("function parseJsonc");
	expect(first).toBe(second);
});

test("at run time the files import only node: modules and pi", () => {
	const paths = sources.flatMap((source) => new Bun.Transpiler({ loader: "ts" }).scanImports(source));
	const others = paths.map(({ path }) => path).filter((path) => !path.startsWith("node:"));
	expect(others).toEqual(["@mariozechner/pi-coding-agent", "@mariozechner/pi-coding-agent"]);
});

test("matchesGlob agrees with a regular expression", () => {
	const { below, pick } = seeded(1);
	const word = (letters) => Array.from({ length: below(7) }, () => pick(letters)).join("");
	for (let n = 0; n < 20_000; n++) {
		const [pattern, text] = [word("aAb/.?**"), word("aaBb/.?")];
		const reference = new RegExp(`^${pattern.replace(/[.?]/g, "\\$&").replaceAll("*", ".*")}$`, "i");
		expect(matchesGlob(pattern, text), JSON.stringify({ pattern, text })).toBe(reference.test(text));
	}
});

test("matchesGlob finishes on a pattern that a backtracking matcher would need years for", () => {
	expect(matchesGlob(`${"*a".repeat(200)}*b*`, "a".repeat(100_000))).toBe(false);
});

test("parseJsonc agrees with jsonc-parser on generated and damaged texts", () => {
	const { below, chance, pick } = seeded(2);
	const strings = ['"a"', '"*/claude-*"', '"goo/*"', '"//"', '"\\"\\\\"', '"\\u00e9"', '",]"', '"__proto__"', '""'];
	const scalars = [...strings, "0", "-1.5e3", "150000", "true", "false", "null"];
	const gap = () => pick(["", "", " ", "\r\n", "\t", '/* " , */', "/**/", "// ] /*\n"]);
	const list = (item) => {
		const items = Array.from({ length: below(4) }, item);
		return items.join(",") + (items.length && chance(30) ? "," : "") + gap();
	};
	const value = (depth) => {
		if (depth > 3 || chance(35)) return gap() + pick(scalars) + gap();
		if (chance(50)) return `${gap()}[${list(() => value(depth + 1))}]`;
		return `{${list(() => `${gap()}${pick(strings)}${gap()}:${value(depth + 1)}`)}}${gap()}`;
	};
	const outcomes = { read: 0, refused: 0 };
	for (let n = 0; n < 20_000; n++) {
		let text = value(0);
		for (let damage = below(3); damage > 0; damage--) {
			const at = below(text.length);
			text = text.slice(0, at) + (chance(50) ? pick(',:"\\/*[]{}0.-e\n\t') : "") + text.slice(at + below(2));
		}
		const errors = [];
		const tree = parseTree(text, errors, { allowTrailingComma: true, allowEmptyContent: true });
		outcomes[errors.length ? "refused" : "read"]++;
		if (errors.length) expect(() => parseJsonc(text), text).toThrow(/^line \d+, column \d+: /);
		else expect(JSON.stringify(parseJsonc(text)), text).toBe(JSON.stringify(tree && getNodeValue(tree)));
	}
	expect(Math.min(outcomes.read, outcomes.refused)).toBeGreaterThan(5000);
});

test("parseJsonc reads long comments and strings", () => {
	const long = "x*".repeat(400_000);
	expect(parseJsonc(`/*${long}*/1`)).toBe(1);
	expect(parseJsonc(`"${long}"`)).toBe(long);
});
