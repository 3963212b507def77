// A pattern that misses its aim, and a file that pi does not trust yet: the user learns the cause.
import { expect } from "bun:test";
import { ROUTER, switchTo, takeSteps, TEST_COMMANDS, withCap, withExtensions } from "../support/e2e.ts";
import { notesIn, promptAcrossSwitch } from "../support/notes.ts";
import { CHAT, CLAUDE, CONTEXT_CAP, GLOBAL_CAP_FILE, GPT, NATIVE, PROVENANCE } from "../support/world.ts";

const { onBoth, onCurrent, since } = withExtensions(PROVENANCE, CONTEXT_CAP, TEST_COMMANDS);
const PROVENANCE_FILE = "agent/extensions/provenance.json";

onBoth("a provider's name in matchPatterns gets one warning, whose suggestion caps the model", async (world) => {
	const path = world.write(GLOBAL_CAP_FILE, { matchPatterns: ["claude", "Resp"] });
	const pi = await world.start();
	expect(pi.notices("warning")).toEqual([]);
	await takeSteps(pi, switchTo(GPT), "one", switchTo(CLAUDE), switchTo(GPT), "two");
	expect(pi.notices("warning")).toEqual([
		'context-cap: gpt-big is not capped, because "Resp" in matchPatterns is looked for in the model\'s id, ' +
		`and not in its provider's name. Write "resp/*" in ${path}, then run /reload.`,
	]);
	expect(await pi.footerWindow()).toBe(NATIVE);
	world.write(GLOBAL_CAP_FILE, { matchPatterns: ["claude", "resp/*"] });
	await pi.prompt("/do-reload");
	expect(await pi.footerWindow()).toBe(200_000);
	expect(pi.notices("warning")).toHaveLength(1);
});

/** Starts pi on `anthropic/ID`, a model with a million-token window. */
function startOnAnthropic(world, id) {
	world.providers.anthropic = { ...world.providers.lab, models: [{ id, contextWindow: NATIVE }] };
	return world.start({ model: `anthropic/${id}` });
}

onCurrent('"anthropic" without "claude" gets that warning at start-up', async (world) => {
	world.write(GLOBAL_CAP_FILE, { matchPatterns: ["anthropic", "gpt"] });
	const pi = await startOnAnthropic(world, "claude-big");
	expect(pi.notices("warning")).toEqual([expect.stringContaining('Write "anthropic/*"')]);
});

onCurrent("the default patterns get no such warning, copied or not", async (world) => {
	const pi = await startOnAnthropic(world, "glm-big");
	for (const matchPatterns of [["anthropic", "claude"], ["Claude", "gpt", "Anthropic"]]) {
		world.write(GLOBAL_CAP_FILE, { matchPatterns });
		await pi.prompt("/do-reload");
	}
	expect(await pi.footerWindow()).toBe(NATIVE);
	expect(pi.notices("warning")).toEqual([]);
});

for (
	const [cause, config, options] of [
		["another pattern caps the model", { matchPatterns: ["resp", "gpt"] }],
		["an entry in models caps it", { models: { "gpt-big": "300k" } }],
		["an entry in models turns its cap off", { models: { "gpt-big": "off" } }],
		["the flag caps it", {}, withCap("100k")],
		["the flag turns the cap off", {}, withCap("off")],
		["its window is not above appliesOver", { appliesOver: "1m" }],
		["its window is not above the cap", { cap: "1m" }],
		["it has no price tier to be capped at", { cap: "price-tier" }],
		["the pattern is a glob", { matchPatterns: ["resp*"] }],
		["the pattern names another provider", { matchPatterns: ["chat"] }],
	]
) {
	onCurrent(`a provider's name in matchPatterns gets no warning if ${cause}`, async (world) => {
		world.write(GLOBAL_CAP_FILE, { matchPatterns: ["resp"], ...config });
		const pi = await world.start({ model: GPT, ...options });
		await pi.prompt("one");
		expect(pi.notices().filter((text) => !text.includes("model(s)"))).toEqual([]);
	});
}

since("0.99.0")("a virtual model's provider in matchPatterns gets no warning", async (world) => {
	world.write(GLOBAL_CAP_FILE, { matchPatterns: ["router"] });
	const pi = await world.start({ model: "router/auto", also: [ROUTER], env: { ROUTER_WINDOW: `${NATIVE}` } });
	expect(pi.notices("warning")).toEqual([]);
});

const unusedIn = (status) => status.replaceAll("\n    ", " ").split("\n").filter((line) => line.includes("no known"));

onBoth("/provenance lists each pattern that matches no known model, and its suggestion silences", async (world) => {
	world.write(PROVENANCE_FILE, { silentModelGroups: [["claude", "gpt-big"], ["no-such-*", "claude"]] });
	const { pi, notes } = await promptAcrossSwitch(world);
	expect(notes).toHaveLength(1);
	expect(pi.notices().filter((text) => text.startsWith("provenance"))).toEqual([]);
	expect(unusedIn(await pi.command("/provenance"))).toEqual([
		'  "claude" matches no known model; did you mean "*claude*"?',
		'  "no-such-*" matches no known model',
	]);
	world.write(PROVENANCE_FILE, { silentModelGroups: [["*claude*", "gpt-big"]] });
	await pi.prompt("/do-reload", "three");
	expect(notesIn(world.lastRequest)).toEqual([]);
	expect(unusedIn(await pi.command("/provenance"))).toEqual([]);
});

onBoth("a pattern is known from the catalog, or once a server has given its name on this branch", async (world) => {
	world.write(PROVENANCE_FILE, { silentModelGroups: [["GEMINI-BIG", "mis/*", "step-500", "chat/runs/*"]] });
	const pi = await world.start({ model: CHAT });
	world.server.script.push({}, { servedBy: "runs/step-500" });
	await pi.prompt("one");
	expect(unusedIn(await pi.command("/provenance"))).toHaveLength(2);
	await pi.prompt("two");
	expect(unusedIn(await pi.command("/provenance"))).toEqual([]);
});

onBoth("a pattern is known if only a /tree summary covers its model's replies", async (world) => {
	world.write(PROVENANCE_FILE, { silentModelGroups: [["step-500", "step-900"]] });
	world.server.script.push({}, { servedBy: "step-500" });
	const pi = await world.start({ model: CHAT });
	await pi.prompt("one", "two", "/do-tree 1 summarize");
	expect(unusedIn(await pi.command("/provenance"))).toEqual(['  "step-900" matches no known model']);
});

for (const name of ["context-cap", "provenance"]) {
	const file = `project/.pi/extensions/${name}.json`;

	since("0.79.1")(`/${name} names an untrusted project's file, and does not read it`, async (world) => {
		const path = world.write(file, "{ broken");
		const pi = await world.start({ args: ["--no-approve"] });
		expect(await pi.command(`/${name}`)).toEndWith(
			`\n  ignored until you trust this project with /trust in pi's terminal, and restart pi:\n    ${path}`,
		);
		expect(pi.notices("error")).toEqual([]);
		expect(await pi.command(name === "provenance" ? "/context-cap" : "/provenance")).not.toContain("trust");
	});

	onBoth(`/${name} says nothing of trust if the project's file applies`, async (world) => {
		world.write(file, {});
		expect(await (await world.start(world.trusting)).command(`/${name}`)).not.toContain("trust");
	});
}
