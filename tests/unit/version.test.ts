// Someone with a pasted file finds its version in the opening comment, and looks that up in the changelog.
import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "../support/world.ts";

const read = (name) => readFileSync(join(ROOT, name), "utf8");
const { version } = JSON.parse(read("package.json"));

test.each(["provenance.ts", "context-cap.ts"])("the opening comment of %s has the package's version", (name) => {
	expect(/^\/\*\*\n \* [\w ]+ (\d\S*) - /.exec(read(name))?.[1]).toBe(version);
});

test("the changelog's first section has the package's version", () => {
	expect(/^## (.*)/m.exec(read("docs/changelog.md"))?.[1]).toBe(version);
});
