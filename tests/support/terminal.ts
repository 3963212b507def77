// pi's terminal UI, on a pseudo-terminal.
import { stripVTControlCharacters } from "node:util";
import { until } from "./until.ts";
import { CONTEXT_CAP, OPUS } from "./world.ts";

/** Start options for a built-in model that is capped by default. The key only makes it selectable: nothing is sent. */
export const ON_OPUS = {
	model: OPUS,
	env: { ANTHROPIC_API_KEY: "unused", CHILD_LOADS: CONTEXT_CAP },
};

/** Starts pi with the options of `world.launch`. `shows` waits until pi has drawn a text since the last `type`. */
export function openTerminal(world, launch) {
	let screen = "";
	const [command, options] = world.launch(launch);
	const terminal = { cols: 200, rows: 40, data: (_, bytes) => screen += new TextDecoder().decode(bytes) };
	const pi = Bun.spawn(command, { ...options, terminal });
	// Strip each escape sequence by itself. On the whole screen, the text between two of pi's markers would be lost.
	const plain = () => screen.split("\x1b").map((piece) => stripVTControlCharacters(`\x1b${piece}`)).join("");
	// pi can break a line at any space, and where it does depends on the length of any path in that line.
	const unwrapped = (text) => text.replace(/\s+/g, " ");
	function shows(text) {
		return until(() => unwrapped(plain()).includes(unwrapped(text)), `pi to show "${text}"`).catch((error) => {
			throw new Error(`${error.message}. It last drew:\n${plain().replace(/ +/g, " ").slice(-2000)}`);
		});
	}
	async function type(keys, expected) {
		screen = "";
		pi.terminal.write(keys);
		await shows(expected);
	}

	/** Waits for any late notice, and returns all that is on the screen. A change of width makes pi draw it again. */
	async function redraw() {
		await Bun.sleep(500);
		screen = "";
		pi.terminal.resize(--terminal.cols, terminal.rows);
		pi.kill("SIGWINCH");
		// The footer, which pi draws last, names the model.
		await until(() => /\(auto\).*claude/.test(plain()), "pi to draw its footer");
		return unwrapped(plain());
	}

	return { shows, type, redraw, drawn: () => screen, [Symbol.asyncDispose]: () => (pi.kill("SIGKILL"), pi.exited) };
}
