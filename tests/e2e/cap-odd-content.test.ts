// pi sends and stores some content that its own types forbid. None of it stops the cap or its command.
import { expect } from "bun:test";
import { readFileSync } from "node:fs";
import { withCap, withExtensions } from "../support/e2e.ts";
import { filler } from "../support/server.ts";
import { CONTEXT_CAP, PROVENANCE } from "../support/world.ts";

const { onBoth, since } = withExtensions(CONTEXT_CAP, PROVENANCE);

onBoth("a prompt with null images leaves the cap working", async (world) => {
	const pi = await world.start(withCap("100k"));
	await pi.send("prompt", { message: filler(45_000), images: null });
	await pi.settle();
	await pi.prompt(filler(45_000));
	expect(pi.notices("warning")).toEqual([]);
	expect(pi.compactions()).toBe(1);
});

onBoth("a prompt whose images are no list ends as on bare pi, and leaves the cap working", async (world) => {
	const [bare, pi] = [await world.start({ extensions: [] }), await world.start(withCap("100k"))];
	async function outcomeOf(images, side) {
		const outcome = await side.send("prompt", { message: "look", images }).catch(({ message }) => message);
		return side.settle().then(() => outcome);
	}
	for (const images of [{}, 5, true, false, "text"]) {
		expect(await outcomeOf(images, pi), JSON.stringify(images)).toEqual(await outcomeOf(images, bare));
		expect(pi.notices("warning")).toEqual([]);
		expect(await pi.footerWindow()).toBe(100_000);
	}
});

const change = (role, edit) => (entries) => edit(entries.find(({ message }) => message?.role === role).message);
const append = (entry) => (entries) => {
	const { id: parentId, timestamp } = entries.at(-1);
	entries.push({ id: "odd", parentId, timestamp, ...entry });
};

/** Edits to a stored session, after which either release of bare pi still answers. */
const ODD_ON_BOTH = {
	"a tool result that is a string": change("toolResult", (message) => message.content = "text"),
	"a part that is a string": change("toolResult", ({ content }) => content.push("text")),
	"a tool call with no arguments": change("assistant", ({ content }) => delete content.at(-1).arguments),
	"usage with no cost": change("assistant", ({ usage }) => delete usage.cost),
	"usage with no cache figures": change("assistant", ({ usage }) => delete usage.cacheRead),
	"a shell command with no output": append({ type: "message", message: { role: "bashExecution", command: "ls" } }),
	"a message of an unknown role": append({ type: "message", message: { role: "odd", content: {} } }),
};

/** The same, for a pi that reads null content as none. */
const NULL_CONTENT = {
	"a prompt": change("user", (message) => message.content = null),
	"a reply": change("assistant", (message) => message.content = null),
	"a tool result": change("toolResult", (message) => delete message.content),
	"an extension's message": append({ type: "custom_message", customType: "job", content: null }),
};

async function resumeEach(world, edits) {
	const pi = await world.start(withCap("100k"));
	world.server.script.push(world.readStep(100));
	await pi.prompt("one", filler(30_000), filler(30_000));
	const stored = readFileSync(await pi.sessionFile(), "utf8");
	for (const [name, edit] of Object.entries(edits)) {
		const entries = Bun.JSONL.parse(stored);
		edit(entries);
		const lines = entries.map((entry) => `${JSON.stringify(entry)}\n`).join("");
		await pi.send("switch_session", { sessionPath: world.write(`${name}.jsonl`, lines) });
		const compactionsBefore = pi.compactionsStarted();
		await pi.prompt(filler(30_000), name);
		expect(world.lastRequest.parts.at(-1).text, name).toContain(name);
		// pi itself cannot summarise some of these. What counts is that the cap has it try.
		expect(pi.compactionsStarted() - compactionsBefore, name).toBe(1);
		expect(await pi.command("/context-cap cost"), name).toMatch(/^ {2}100k +[\d,]+ +1 .* in force$/m);
	}
}

onBoth("odd content in a stored session leaves the cap working", (world) => resumeEach(world, ODD_ON_BOTH));
since("0.80.4")("null content in a stored session leaves the cap working", (world) => resumeEach(world, NULL_CONTENT));
