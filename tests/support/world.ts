// A scratch home, project and model server in which real pi runs, with an environment built from nothing.
import { mkdirSync, mkdtempSync, readFileSync, realpathSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join, resolve } from "node:path";
import process from "node:process";
import { Rpc } from "./rpc.ts";
import { filler, startServer } from "./server.ts";
import { until } from "./until.ts";

export const ROOT = resolve(import.meta.dir, "../..");
export const PROVENANCE = join(ROOT, "provenance.ts");
export const CONTEXT_CAP = join(ROOT, "context-cap.ts");
export const fixture = (name) => join(ROOT, "tests/fixtures", name);
export const dependency = (path) => join(ROOT, "node_modules", path);

const NODE_22 = dependency("node/bin/node");

/** The release of pi that is installed in `folder`. */
function releaseIn(folder, runtime = NODE_22) {
	const { version, bin } = JSON.parse(readFileSync(join(folder, "package.json"), "utf8"));
	const isAtLeast = (other) => Bun.semver.order(version, other) >= 0;
	return {
		name: `pi ${version}`,
		version,
		isAtLeast,
		runtime,
		folder: realpathSync(folder),
		cli: join(folder, bin.pi),
	};
}

/** Under `npm test`, pi 0.73.1 runs on the machine's own Node, so that Node 20 is tested too. */
export const OLD = releaseIn(dependency("@mariozechner/pi-coding-agent"), process.env.npm_node_execpath);
/** Set by tests/release.ts, whose pi then replaces both supported releases. */
export const OTHER_PI = process.env.OTHER_PI;
export const CURRENT = releaseIn(OTHER_PI ?? dependency("@earendil-works/pi-coding-agent"));
export const ON_BUN = { ...CURRENT, name: `${CURRENT.name} on Bun`, runtime: process.execPath };
export const RELEASES = OTHER_PI ? [CURRENT] : [OLD, CURRENT];

/** One model for each wire API, all with a native window of a million tokens. Only CLAUDE is capped by default. */
export const CLAUDE = "lab/claude-big";
export const CHAT = "chat/kimi-big";
export const GPT = "resp/gpt-big";
export const GEMINI = "goo/gemini-big";
export const MISTRAL = "mis/mistral-big";
/** The Mistral adapter of pi 0.74.2 fails against the test server, without our extensions too. */
export const releasesFor = (model) => RELEASES.filter(({ version }) => model !== MISTRAL || version !== "0.74.2");
export const NATIVE = 1_000_000;
/** A built-in model that is capped by default. It can be selected once ANTHROPIC_API_KEY is set. */
export const OPUS = "anthropic/claude-opus-4-6";

/** The config files, relative to a world's folder. */
export const GLOBAL_CAP_FILE = "agent/extensions/context-cap.json";
export const PROJECT_CAP_FILE = "project/.pi/extensions/context-cap.json";

function providers(baseUrl) {
	const model = (id, more) => ({ id, contextWindow: NATIVE, maxTokens: 64_000, reasoning: true, ...more });
	const provider = (api, ...models) => ({ baseUrl, api, apiKey: "test-key", models });
	return {
		lab: provider("anthropic-messages", model("claude-big"), model("claude-small", { contextWindow: 200_000 })),
		chat: provider("openai-completions", model("kimi-big")),
		resp: provider("openai-responses", model("gpt-big")),
		goo: provider("google-generative-ai", model("gemini-big")),
		mis: provider("mistral-conversations", model("mistral-big")),
	};
}

export class World {
	dir = realpathSync(mkdtempSync(join(tmpdir(), "pi-world-")));
	#started = [];

	/** Every pi that this world starts gets these `extensions` and this `env`. */
	constructor(release, extensions = [], env = {}) {
		Object.assign(this, { release, extensions, env });
		this.server = startServer([this.dir, release.folder]);
		this.providers = providers(this.server.url);
		for (const folder of ["tmp", "project"]) mkdirSync(this.path(folder));
		// Every world shares pi's transpile cache, which is keyed by content. A cold one takes a second for each start.
		const transpiled = dependency(`.cache/jiti-${release.version}`);
		mkdirSync(transpiled, { recursive: true });
		symlinkSync(transpiled, this.path("tmp/jiti"));
		this.settings({});
	}

	path(relative) {
		return join(this.dir, relative);
	}

	write(relative, content) {
		const path = this.path(relative);
		mkdirSync(dirname(path), { recursive: true });
		writeFileSync(
			path,
			typeof content === "string" || content instanceof Uint8Array ? content : JSON.stringify(content),
		);
		return path;
	}

	/** Writes pi's global settings.json. */
	settings(values) {
		this.write("agent/settings.json", { retry: { baseDelayMs: 20, provider: { maxRetries: 0 } }, ...values });
	}

	/** Writes a global skill, which `/skill:NAME` sends. */
	writeSkill(name, text) {
		this.write(`agent/skills/${name}/SKILL.md`, `---\nname: ${name}\ndescription: A test\n---\n${text}`);
	}

	/** A server step that has pi read a file of that many tokens. */
	readStep(tokens, more = {}) {
		this.write(`project/${tokens}.txt`, filler(tokens));
		return { read: `${tokens}.txt`, ...more };
	}

	/** Start options under which pi trusts the project. Before 0.79.0, pi trusts every project. */
	get trusting() {
		return { args: this.release.isAtLeast("0.79.0") ? ["--approve"] : [] };
	}

	/** The requests so far, without summary requests. */
	get turns() {
		return this.server.requests.filter((request) => !request.isSummary);
	}

	/** The turns that the server has answered without an error. */
	get answered() {
		return this.turns.filter((request) => request.usage);
	}

	get largestRequestSize() {
		return Math.max(...this.turns.map((request) => request.tokens));
	}

	get lastRequest() {
		return this.turns.at(-1);
	}

	/** Waits until the server has received a summary request. */
	summaryRequested() {
		return until(() => this.server.requests.some(({ isSummary }) => isSummary), "a summary request");
	}

	/**
	 * The command line and spawn options. `extensions` replaces the world's extensions, and `also` adds to them.
	 * `model: null` leaves the choice of model to pi, as when resuming.
	 */
	launch({ model = CLAUDE, extensions = this.extensions, also = [], args = [], env = {} } = {}) {
		this.write("agent/models.json", { providers: this.providers });
		const loads = [...extensions, ...also].flatMap((path) => ["-e", path]);
		// pi would read an AGENTS.md in any folder above the scratch folder.
		const flags = ["install", "remove", "list"].includes(args[0])
			? []
			: ["--no-context-files", ...model ? ["--model", model] : [], ...loads];
		return [[this.release.runtime, this.release.cli, ...flags, ...args], {
			cwd: this.path("project"),
			env: {
				PATH: [dirname(this.release.runtime), "/usr/local/bin", "/usr/bin", "/bin"].join(":"),
				HOME: this.dir,
				TMPDIR: this.path("tmp"),
				PI_CODING_AGENT_DIR: this.path("agent"),
				// By default pi names this folder after the whole path of the project, which can be too long for one name.
				PI_CODING_AGENT_SESSION_DIR: this.path("agent/sessions"),
				PI_OFFLINE: "1",
				...this.env,
				...env,
			},
		}];
	}

	/** Starts pi in RPC mode, with the options of `launch`. */
	async start(options) {
		const pi = new Rpc(...this.launch(options));
		this.#started.push(pi);
		await pi.send("get_state");
		return pi;
	}

	/** Stops `pi` and opens its session in a new process. */
	async resume(pi, options = {}) {
		const file = await pi.sessionFile();
		await pi.stop();
		return this.start({ model: null, ...options, args: ["--session", file, ...options.args ?? []] });
	}

	/** Starts a new session in `pi`, which is quicker than a new process, and forgets the requests and events so far. */
	async newSession(pi) {
		await pi.send("new_session");
		this.server.requests.length = 0;
		pi.events = pi.ofType("extension_error");
	}

	/** Runs pi to its end, as for print mode or `pi install`. */
	async run(options) {
		const [command, spawnOptions] = this.launch(options);
		const child = Bun.spawn(command, { ...spawnOptions, stdin: new Blob([options.stdin ?? ""]), stderr: "pipe" });
		const [stdout, stderr, code] = await Promise.all([child.stdout.text(), child.stderr.text(), child.exited]);
		return { stdout, stderr, code };
	}

	/** The errors that pi caught in extensions' hooks. */
	get extensionErrors() {
		return this.#started.flatMap((pi) => pi.ofType("extension_error"));
	}

	async [Symbol.asyncDispose]() {
		await Promise.all(this.#started.map((pi) => pi.stop()));
		this.server.stop();
		rmSync(this.dir, { recursive: true, force: true });
	}
}
