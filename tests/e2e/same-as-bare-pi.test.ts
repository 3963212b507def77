// A walk is a seeded series of steps, taken side by side on bare pi with a model whose window equals the cap, and on pi
// with both files. Nothing may differ. It has no long prompt, since the cap compacts before one on purpose, and needs
// pi 1.2.0, since the cap holds messages on an older pi. WALKS=50 runs the seeds from 1 to 50.
import { expect } from "bun:test";
import process from "node:process";
import { withCap, withExtensions } from "../support/e2e.ts";
import { seeded } from "../support/random.ts";
import { filler, tokensOf } from "../support/server.ts";
import { until } from "../support/until.ts";
import { CLAUDE, CONTEXT_CAP, fixture, GPT, NATIVE, PROVENANCE, World } from "../support/world.ts";

const OTHERS = ["run-starter.ts", "window-compactor.ts", "model-keeper.ts", "payload-editor.ts", "goal-keeper.ts"].map(
	fixture,
);
/** This one loads before ours, so that it selects its model before the cap has started. */
const STORER = fixture("model-storer.ts");
const { since } = withExtensions(STORER, PROVENANCE, CONTEXT_CAP, ...OTHERS);
const WALKS = Number(process.env.WALKS ?? 3);
if (!Number.isInteger(WALKS) || WALKS < 1) throw new Error(`WALKS is "${process.env.WALKS}"; expected a count like 50`);
const CAP = 50_000;
/** The cap's notices at the start of a session, and for a compaction ahead of a prompt. */
const NOTICES = /^context-cap: (capped \d+ model|with the new message)/;

/** Sends a prompt, whose run the server answers with `script`. */
function run({ world, pi }, ...script) {
	world.server.script.splice(0, Infinity, ...script);
	return pi.prompt("go on");
}

const reply = (tokens, before) => ({ text: filler(tokens), before });

/** Runs /compact with the compactor set to `way`, after a reply that gives it something to summarise. */
async function compactBy(side, way) {
	await run(side, reply(5000));
	await side.pi.prompt(`/compact-by ${way}`);
	await side.pi.send("compact").finally(() => side.pi.prompt("/compact-by"));
}

/** Each step gets one side of the comparison, and the size in tokens of its replies and tool results. */
const STEPS = {
	"a prompt": (side) => run(side),
	"a long reply": (side) => run(side, reply(8000)),
	"tool calls": (side, size) => run(side, ...Array(3).fill(side.world.readStep(size))),
	"a steer": (side, size) => run(side, reply(size, () => side.pi.send("steer", { message: "steer" })), reply(size)),
	"a follow-up": (side, size) => run(side, reply(size, () => side.pi.send("follow_up", { message: "more" }))),
	"a retry": (side, size) => run(side, { fail: 529 }, reply(size)),
	"a refused request": (side) => run(side, { fail: 400 }),
	"a prompt that pi refuses": ({ pi }) => pi.prompt("/refuse-next-prompt", "go on"),
	"a prompt whose images are no list": ({ pi }) => pi.send("prompt", { message: "look", images: {} }),
	"an abort": (side) => run(side, { before: () => side.pi.send("abort") }),
	"a shell command": ({ pi }) => pi.send("bash", { command: "echo hello" }),
	"/compact": ({ pi }) => pi.send("compact"),
	"a compactor that reads the window": (side) => compactBy(side, "naming the window"),
	"a compactor that switches models and back": (side) => compactBy(side, "switching and back"),
	"a compactor that compares its model as JSON": (side) => compactBy(side, "comparing models"),
	"a compactor that resends the conversation": (side) => compactBy(side, "resending text"),
	"a compactor that selects a frozen copy in the next turn": async (side) => {
		await side.pi.prompt("/keep a frozen copy");
		await compactBy(side, "naming the window");
		await side.pi.prompt("/select-in turn_start");
		await run(side);
	},
	"a compactor that selects a stored copy after /reload": async (side) => {
		await compactBy(side, "naming the window");
		await side.pi.prompt("/reload-stored");
		await run(side);
	},
	"two reloads": ({ pi }) => pi.prompt("/reload-stored", "/reload-stored", "go on"),
	"a switch of model and back": async ({ pi }) => {
		await pi.select(GPT);
		await pi.select(CLAUDE);
	},
	"a switch and back in a context hook": ({ pi }) => pi.prompt("/switch-back-in context", "go on"),
	"a switch and back in a retry's turn_start": (side) =>
		run(side, { fail: 529, before: () => side.pi.send("prompt", { message: "/switch-back-in turn_start" }) }),
	"a /tree jump": ({ pi }) => pi.prompt("/go-back"),
	"/clone": ({ pi }) => pi.send("clone"),
	"a prompt from a timer at agent_end": async (side, size) => {
		await side.pi.prompt("/prompt-after-runs 3");
		await run(side, reply(size), reply(size));
		// pi is idle for a moment between these runs. It refuses the prompt if it is compacting, and that ends them.
		await until(() => side.pi.ofType("agent_settled").length > 3 || side.pi.ofType("extension_error").length);
		await side.pi.prompt("/prompt-after-runs 0");
	},
	"a gateway's command": ({ pi }) => pi.prompt("/force-model opus"),
	"an extension that replaces the payload": ({ pi }) => pi.prompt("/edit-payload", "go on"),
	"a request-only message, in a tool loop and in an extension's turn": async (side, size) => {
		await side.pi.prompt("/toggle-goal");
		await run(side, side.world.readStep(size));
		await side.pi.prompt("/start-turn job", "/toggle-goal");
	},
	"a small skill": ({ pi }) => pi.prompt("/skill:small"),
	"an extension's turn": ({ pi }) => pi.prompt("/start-turn job"),
	"a message from agent_before_settle": async (side, size) => {
		await side.pi.prompt("/send-before-settle more");
		await run(side, reply(size), reply(size));
	},
	// If pi warms the cache at all, it does so every second.
	"an idle pause": async ({ world: { server: { warmings } } }) => {
		const count = warmings.length;
		for (let waited = 0; waited < 3000 && warmings.length === count; waited += 50) await Bun.sleep(50);
		return warmings.length > count ? "pi warms the cache" : "pi does not warm the cache";
	},
};

async function startSide(world, contextWindow, options) {
	// pi warms the cache if that pays and the model has no thinking budget. It never lowers so low an output limit.
	const cost = { input: 500, cacheRead: 5, cacheWrite: 620, output: 25 };
	const warmable = { cost, reasoning: false, promptCache: { short: 11 } };
	Object.assign(world.providers.lab.models[0], { ...warmable, contextWindow, maxTokens: 8000 });
	world.settings({ cacheWarming: "idle", compaction: { keepRecentTokens: 4000 } });
	world.writeSkill("small", "Be brief.");
	// The server counts in whole thousands, so that a few words of prompt never decide whether the cap compacts.
	const count = (text) => Math.round(tokensOf(text) / 1000) * 1000;
	Object.assign(world.server.traits, { count, isWarming: ({ limit }) => limit === 1 });
	return { world, pi: await world.start(options), requestsSeen: 0 };
}

/**
 * Takes a step, and returns what is compared. That leaves out `NOTICES`, and the `usage` entries of cache warming, which
 * depend on time.
 */
async function observe(side, step, size) {
	const { world, pi } = side;
	const outcome = await STEPS[step](side, size).then(
		(result) => typeof result === "string" ? result : "accepted",
		(error) => error.message,
	);
	await pi.settle();
	const file = Bun.file(await pi.sessionFile());
	const entries = await file.exists() ? Bun.JSONL.parse(await file.text()) : [];
	const requests = world.server.requests.slice(side.requestsSeen);
	side.requestsSeen += requests.length;
	const events = pi.events.splice(0).filter(({ entry, notifyType, message }) =>
		entry?.type !== "usage" && !(notifyType === "info" && NOTICES.test(message))
	);
	const { model } = await pi.send("get_state");
	const hasOwnWindow = model.contextWindow === world.providers.lab.models[0].contextWindow;
	return [
		outcome,
		...pi.promptResponses.splice(0).map((response) => JSON.stringify({ ...response, id: undefined })),
		`model ${model.id} with ${Object.keys(model)}, and ${hasOwnWindow ? "its own" : "another"} window`,
		...events.map(({ type, reason, error }) => `event ${type} ${reason ?? error ?? ""}`),
		...requests.flatMap(({ raw }) => `request ${raw.replaceAll(world.dir, "")}`.split(/(?={"role")/)),
		...entries.filter(({ type }) => type !== "usage").map(({ type }) => `entry ${type}`),
		`window ${await pi.footerWindow()}`,
	];
}

async function walk(world, seed) {
	await using bareWorld = new World(world.release, [STORER, ...OTHERS], world.env);
	const sides = await Promise.all([startSide(bareWorld, CAP), startSide(world, NATIVE, withCap(`${CAP}`))]);
	const random = seeded(seed);
	const taken = [];
	const seen = new Set();
	async function take(step) {
		const size = random.pick([2000, 3000, 5000]);
		const [bare, ours] = await Promise.all(sides.map((side) => observe(side, step, size)));
		const place = `seed ${seed}, step ${taken.push(step)} (${step}), after: ${taken.slice(0, -1).join(", ")}`;
		// Both lists end in the window, so a longer one differs before the other has ended.
		for (const [index, fact] of bare.entries()) expect(ours[index], place).toBe(fact);
		for (const fact of bare) seen.add(fact);
		return bare[0];
	}
	const steps = [...Object.keys(STEPS), ...Object.keys(STEPS)];
	while (steps.length > 0) await take(steps.splice(random.below(steps.length), 1)[0]);
	// Whatever the order was, a walk passes through an automatic compaction, and ends with a warm cache.
	while (!seen.has("event compaction_start threshold")) await take("a long reply");
	await take("a prompt");
	expect(await take("an idle pause")).toBe("pi warms the cache");
}

for (let seed = 1; seed <= WALKS; seed++) {
	since("1.2.0")(
		`with one model, pi acts as bare pi does in a window of the cap's size, seed ${seed}`,
		(world) => walk(world, seed),
	);
}
