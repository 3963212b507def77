// pi's terminal UI, on a pseudo-terminal.
import { expect } from "bun:test";
import { stripVTControlCharacters } from "node:util";
import { until } from "./e2e.ts";

/** Starts pi with the options of `world.launch`. `shows` waits for a text among what was drawn since the last keys. */
export function openTerminal(world, launch) {
	let screen = "";
	const [command, options] = world.launch(launch);
	const terminal = { cols: 200, rows: 40, data: (_, bytes) => screen += new TextDecoder().decode(bytes) };
	const pi = Bun.spawn(command, { ...options, terminal });
	// Given the whole screen, the stripper can take all that lies between two of pi's markers for one sequence.
	const plain = () => screen.split("\x1b").map((piece) => stripVTControlCharacters(`\x1b${piece}`)).join("");
	async function shows(text) {
		await until(() => plain().includes(text));
		expect(plain()).toContain(text);
	}
	async function type(keys, expected) {
		screen = "";
		pi.terminal.write(keys);
		await shows(expected);
	}

	return { shows, type, drawn: () => screen, [Symbol.asyncDispose]: () => (pi.kill("SIGKILL"), pi.exited) };
}
