// A running `pi --mode rpc`.
import { spawn } from "node:child_process";
import { EventEmitter, once } from "node:events";

export class Rpc {
	events = [];
	promptResponses = [];
	stderr = "";
	#waiting = new Map();
	#nextId = 0;
	#emitter = new EventEmitter();

	constructor([command, ...args], options) {
		this.child = spawn(command, [...args, "--mode", "rpc"], options);
		this.closed = once(this.child, "close");
		this.child.stdin.on("error", () => {});
		this.child.stderr.on("data", (chunk) => this.stderr += chunk);
		let rest = "";
		this.child.stdout.setEncoding("utf8").on("data", (chunk) => {
			const lines = (rest + chunk).split("\n");
			rest = lines.pop();
			for (const event of lines.map((line) => JSON.parse(line))) {
				if (event.command === "prompt") this.promptResponses.push(event);
				if (event.type === "response") this.#waiting.get(event.id)(event);
				else {
					this.events.push(event);
					this.#emitter.emit(event.type);
				}
			}
		});
	}

	async send(type, fields = {}) {
		const id = String(this.#nextId++);
		const answered = new Promise((resolve) => this.#waiting.set(id, resolve));
		this.child.stdin.write(`${JSON.stringify({ id, type, ...fields })}\n`);
		const response = await Promise.race([answered, this.closed]);
		if (!response.success) throw new Error(`${type} failed: ${response.error ?? `pi exited: ${this.stderr}`}`);
		return response.data;
	}

	ofType(type) {
		return this.events.filter((event) => event.type === type);
	}

	/** Resolves at pi's next event of that type. */
	next(type) {
		return once(this.#emitter, type);
	}

	/** Waits until no run, retry or compaction is under way. pi 0.73.1 has no single event for that. */
	async settle() {
		for (let quiet = 0; quiet < 2; await Bun.sleep(5)) {
			const { isStreaming, isCompacting } = await this.send("get_state");
			const open = (kind) => this.events.findLast(({ type }) => type === `${kind}_start` || type === `${kind}_end`);
			const busy = ["agent", "auto_retry", "compaction"].some((kind) => open(kind)?.type.endsWith("_start"));
			quiet = isStreaming || isCompacting || busy ? 0 : quiet + 1;
		}
	}

	/** Sends each message, and waits until pi has finished with it before the next. */
	async prompt(...messages) {
		for (const message of messages) {
			await this.send("prompt", { message });
			await this.settle();
		}
	}

	/** Runs a slash command and returns what it showed. */
	async command(text) {
		const before = this.notices().length;
		await this.prompt(text);
		return this.notices().slice(before).join("\n");
	}

	/** Switches to the model `provider/id`. */
	select(key) {
		const [provider, ...id] = key.split("/");
		return this.send("set_model", { provider, modelId: id.join("/") });
	}

	/** The context window that pi's footer shows. */
	async footerWindow() {
		return (await this.send("get_session_stats")).contextUsage?.contextWindow;
	}

	/** Switches to each model in turn, and returns the footer's window for each. */
	async footerWindowsFor(...models) {
		const found = [];
		for (const model of models) found.push(await this.select(model).then(() => this.footerWindow()));
		return found;
	}

	async sessionFile() {
		return (await this.send("get_state")).sessionFile;
	}

	/** The messages that extensions have shown the user: all of them, or those of one level. */
	notices(level) {
		return this.events.filter((e) => e.method === "notify" && (!level || e.notifyType === level)).map((e) => e.message);
	}

	/** How many compactions pi has started, whether or not they succeeded. */
	compactionsStarted() {
		return this.ofType("compaction_start").length;
	}

	/** How many compactions have succeeded. */
	compactions() {
		return this.ofType("compaction_end").filter((event) => event.result).length;
	}

	async stop() {
		this.child.kill("SIGKILL");
		await this.closed;
	}
}
