import { expect, test } from "bun:test";
import { CURRENT, fixture, LINES, World } from "./world.ts";

export const NEIGHBOUR = fixture("neighbour.ts");
export const ROUTER = fixture("router.ts");

/** Test declarers whose bodies get a world with `extensions` loaded. No handler may have thrown by the end. */
export function withExtensions(...extensions) {
	const on = (lines) => (name, body) => {
		for (const line of lines) {
			test(`${name} (${line.name})`, async () => {
				await using world = new World(line, extensions);
				await body(world);
				expect(world.faults).toEqual([]);
			});
		}
	};
	return { on, both: on(LINES), current: on([CURRENT]) };
}
