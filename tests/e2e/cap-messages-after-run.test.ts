// Messages that arrive around the compaction that follows a run. Each way of sending is tried at each moment.
import { expect } from "bun:test";
import { TEST_COMMANDS, withCap, withExtensions } from "../support/e2e.ts";
import { outline } from "../support/notes.ts";
import { filler } from "../support/server.ts";
import { until } from "../support/until.ts";
import { CONTEXT_CAP, fixture } from "../support/world.ts";

const { onBoth, before } = withExtensions(CONTEXT_CAP, fixture("sender.ts"));
const MESSAGES = ["first", "second"];
/** After a prompt of 45k, this reply takes the conversation over the threshold of a 100k cap. */
const LONG_REPLY = { text: filler(40_000) };
const SLOW_SUMMARY = { before: () => Bun.sleep(400) };

/** Each way gives the RPC prompt that sends `text`. */
const WAYS = {
	"an RPC prompt": (text) => ({ message: text, streamingBehavior: "followUp" }),
	"sendUserMessage": (text) => ({ message: `/send sendUserMessage ${text}` }),
	"sendMessage": (text) => ({ message: `/send sendMessage ${text}` }),
};

/** Resolves once the server has got the long reply's request, and pi has had time to receive that reply. */
const afterLongReply = (world) => until(() => world.answered.length > 1).then(() => Bun.sleep(200));

/**
 * `setup` has the commands to run before the run that passes the threshold, and `reached` resolves at the moment.
 * `only` names the ways that the moment exists for. With `mayGoFirst`, a message need not wait for the compaction.
 */
const MOMENTS = {
	"from an agent_end hook": {
		only: ["sendUserMessage", "sendMessage"],
		setup: (way) => MESSAGES.map((text) => `/send-at-agent-end ${way} ${text}`),
	},
	"late in an agent_end hook": {
		only: ["sendUserMessage", "sendMessage"],
		setup: (way) => ["/delay agent_end 50", ...MESSAGES.map((text) => `/send-at-agent-end ${way} ${text}`)],
	},
	"at agent_end": { reached: (_, pi) => pi.next("agent_end") },
	"during the compaction": { reached: (_, pi) => pi.next("compaction_start") },
	"at compaction_end": { reached: (_, pi) => pi.next("compaction_end") },
	"during a compaction whose cap was just turned off": {
		reached: (_, pi) => pi.next("compaction_start").then(() => pi.send("prompt", { message: "/context-cap off" })),
	},
	"during a slow agent_end hook": { setup: () => ["/delay agent_end 800"], reached: afterLongReply },
	"during an agent_end hook that outlasts the wait": {
		setup: () => ["/delay agent_end 4000"],
		reached: afterLongReply,
		mayGoFirst: true,
	},
	"while an agent_end hook waits for the next input": {
		only: ["an RPC prompt", "sendUserMessage"],
		texts: ["first"],
		setup: () => ["/await-input"],
		reached: afterLongReply,
	},
	"during the run, into an input hook that outlasts it": {
		only: ["an RPC prompt", "sendUserMessage"],
		texts: ["first"],
		reached: (_, pi) => pi.next("agent_start").then(() => pi.send("prompt", { message: "/delay input 500" })),
	},
};

/** Gives pi a conversation that the next run takes over the threshold. */
async function fillNearThreshold(world, pi) {
	await pi.prompt(filler(45_000));
	world.server.script.push({ ...LONG_REPLY, before: () => Bun.sleep(200) });
	world.server.summaryScript.push(SLOW_SUMMARY);
}

/**
 * Sends the prompts together. Before 1.8.0, an idle pi loses the second of two that arrive in one tick, and from 1.2.0
 * the cap holds no messages. So on the releases between, each prompt waits for the response to the one before it.
 */
async function sendAll({ release }, pi, prompts) {
	const needsTurns = release.isAtLeast("1.2.0") && !release.isAtLeast("1.8.0");
	if (!needsTurns) return Promise.all(prompts.map((prompt) => pi.send("prompt", prompt)));
	for (const prompt of prompts) await pi.send("prompt", prompt);
}

const requestsWith = (world, text) => world.answered.filter((request) => outline(request).includes(text));

/** Asserts that the last request holds each of `texts` once and in order, and the reply that each one got. */
function expectKept(world, texts, way = "a prompt") {
	expect(outline(world.lastRequest).filter((text) => texts.includes(text)), way).toEqual(texts);
	const sent = world.lastRequest.parts.map((part) => part.text);
	for (const text of texts) {
		const number = world.server.requests.indexOf(requestsWith(world, text)[0]) + 1;
		expect(sent, `the reply to ${text}, sent by ${way}`).toContain(`Reply ${number}.`);
	}
}

/** Waits for the replies to `texts` and for the compaction, and then sends one more prompt. */
async function finish(world, pi, texts) {
	for (const text of texts) await until(() => requestsWith(world, text).length, `a request that holds "${text}"`);
	await until(() => pi.compactions());
	await pi.settle();
	await pi.prompt("last");
}

for (const [moment, { only, setup, reached, texts = MESSAGES, mayGoFirst }] of Object.entries(MOMENTS)) {
	onBoth(`messages sent ${moment} stay in the conversation, with one compaction`, async (world) => {
		const pi = await world.start(withCap("100k"));
		for (const way of only ?? Object.keys(WAYS)) {
			await fillNearThreshold(world, pi);
			await pi.prompt(...setup?.(way) ?? []);
			const sent = reached?.(world, pi).then(() => sendAll(world, pi, texts.map(WAYS[way])));
			await Promise.all([pi.send("prompt", { message: "go on" }), sent]);
			await finish(world, pi, texts);
			expectKept(world, texts, way);
			expect(pi.compactionsStarted(), way).toBe(1);
			if (!mayGoFirst) expect(outline(requestsWith(world, texts[0])[0])[0], way).toBe("summary");
			await world.newSession(pi);
		}
	});
}

onBoth("the next prompts of pi -p wait for the compaction, and stay in the conversation", async (world) => {
	world.server.script.push({}, LONG_REPLY, {}, { before: () => Bun.sleep(600) });
	world.server.summaryScript.push(SLOW_SUMMARY);
	const { code } = await world.run({
		stdin: filler(45_000),
		args: ["--context-cap", "100k", "-p", "read this", "go on", ...MESSAGES, "last"],
	});
	expect(code).toBe(0);
	expectKept(world, MESSAGES);
	expect(outline(requestsWith(world, "first")[0])[0]).toBe("summary");
});

onBoth(
	"a run that passes the threshold during the previous run's agent_end hook stays in the conversation",
	async (world) => {
		const pi = await world.start(withCap("100k"));
		await pi.prompt(
			filler(45_000),
			"/delay agent_end 50",
			"/send-at-agent-end sendMessage first",
			"/delay agent_end 800",
		);
		world.server.script.push({}, LONG_REPLY);
		await pi.send("prompt", { message: "go on" });
		await finish(world, pi, ["first"]);
		expect(world.lastRequest.parts.map(({ text }) => text)).toContain(LONG_REPLY.text);
		expect(pi.compactionsStarted()).toBe(1);
	},
);

onBoth("messages that wait for a compaction that fails are sent all the same", async (world) => {
	const pi = await world.start(withCap("100k"));
	await fillNearThreshold(world, pi);
	world.server.traits.refuses = (request) => request.isSummary;
	await Promise.all([pi.next("compaction_start"), pi.send("prompt", { message: "go on" })]);
	await Promise.all(MESSAGES.map((text) => pi.send("prompt", WAYS["an RPC prompt"](text))));
	await pi.settle();
	await pi.prompt("last");
	expectKept(world, MESSAGES);
});

onBoth("a steer or follow-up to the idle pi after a compaction goes out with the next prompt", async (world) => {
	const pi = await world.start(withCap("100k"));
	for (const way of ["steer", "follow_up"]) {
		await fillNearThreshold(world, pi);
		await pi.prompt("go on");
		expect(pi.compactions(), way).toBe(1);
		await pi.send(way, { message: "queued" });
		await Promise.all([pi.prompt("next"), until(() => requestsWith(world, "queued").length)]);
		expect(outline(world.lastRequest).filter((text) => /next|queued/.test(text)), way).toEqual(["next", "queued"]);
		await world.newSession(pi);
	}
});

onBoth("a program's steer from inside compaction_end gets its reply with no further prompt", async (world) => {
	const pi = await world.start({ ...withCap("100k"), also: [fixture("steer-at-compaction-end.ts")] });
	await fillNearThreshold(world, pi);
	await pi.prompt("go on");
	await until(() => requestsWith(world, "first").length);
	expect(outline(world.lastRequest).at(-1)).toBe("first");
});

onBoth("a prompt that is sent in answer to agent_end is accepted", async (world) => {
	const pi = await world.start();
	for (let n = 0; n < 20; n++) await Promise.all([pi.next("agent_end"), pi.send("prompt", { message: "go on" })]);
	expect(world.answered).toHaveLength(20);
});

before("0.75.4")("far from the threshold, sendMessage does not wait for an agent_end hook", async (world) => {
	const pi = await world.start(withCap("100k"));
	await pi.prompt("/await-input");
	await pi.send("prompt", { message: "one" });
	await until(() => world.answered.length > 0);
	await until(async () => !(await pi.send("get_state")).isStreaming);
	await pi.send("prompt", { message: "/send sendMessage first" });
	const { messages } = await pi.send("get_messages");
	expect(messages.map(({ content }) => content)).toContain("first");
});

onBoth("a prompt that another extension handles during the compaction does not block later prompts", async (world) => {
	const pi = await world.start({
		...withCap("100k"),
		extensions: [fixture("sender.ts"), CONTEXT_CAP, TEST_COMMANDS],
	});
	const send = (message) => pi.send("prompt", { message, streamingBehavior: "followUp" });
	await pi.prompt(filler(45_000));
	// Both are sent during the run. Only the first is still in an input hook when the compaction starts.
	let late;
	const duringRun = async () => {
		await send("/delay input 1000");
		late = send("taken late").then(() => ({ started: pi.compactionsStarted(), ended: pi.compactions() }));
		await Bun.sleep(50);
		await send("taken at once");
	};
	world.server.script.push({ ...LONG_REPLY, before: duringRun });
	world.server.summaryScript.push({ before: () => late });
	await pi.prompt("go on");
	expect(await late, "the compactions when the late prompt was handled").toEqual({ started: 1, ended: 0 });
	expect(pi.compactions()).toBe(1);
	await Promise.all([send("last"), until(() => requestsWith(world, "last").length)]);
	expect(requestsWith(world, "last")).toHaveLength(1);
});
