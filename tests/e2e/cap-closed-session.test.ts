// A message that waits for a compaction must not run in a session that has closed. From 1.2.0, pi sees to that.
import { expect } from "bun:test";
import { TEST_COMMANDS, withCap, withExtensions } from "../support/e2e.ts";
import { outline } from "../support/notes.ts";
import { filler } from "../support/server.ts";
import { openTerminal } from "../support/terminal.ts";
import { until } from "../support/until.ts";
import { CONTEXT_CAP, fixture, PROVENANCE } from "../support/world.ts";

const { before } = withExtensions(CONTEXT_CAP, PROVENANCE, TEST_COMMANDS);
const REFUSAL = "the session was closed while this message waited for a compaction";
const ENDLESS_SUMMARY = { before: () => new Promise(() => {}) };
const promptsSent = (world) => world.turns.map((request) => outline(request).at(-1));

for (const [command, flag] of [["new_session", "slow-run"], ["clone", "quick-run"]]) {
	before("1.2.0")(`${command} during the compaction refuses a paste and the prompt behind it`, async (world) => {
		const pi = await world.start(withCap("100k"));
		await pi.prompt(`/do-flag ${flag}`, filler(45_000, "one"), filler(27_000, "two"));
		world.server.summaryScript.push(ENDLESS_SUMMARY);
		const send = (message) => pi.send("prompt", { message }).catch((error) => error.message);
		const paste = send(filler(15_000, "paste"));
		await world.summaryRequested();
		const second = send("second");
		await pi.send(command);
		for (const outcome of [paste, second]) expect(await outcome).toContain(REFUSAL);
		await pi.send("prompt", { message: "last" });
		await until(() => promptsSent(world).includes("last"));
		expect(promptsSent(world)).toEqual(["one", "two", "last"]);
	});
}

before("0.75.4")("a prompt that waits for the compaction after a run is refused too", async (world) => {
	const pi = await world.start(withCap("100k"));
	await pi.prompt(filler(45_000, "one"));
	world.server.script.push({ text: filler(40_000) });
	world.server.summaryScript.push(ENDLESS_SUMMARY);
	await Promise.all([pi.next("compaction_start"), pi.send("prompt", { message: "two" })]);
	const refusal = pi.send("prompt", { message: "three" }).catch(({ message }) => message);
	await pi.send("new_session");
	expect(await refusal).toContain(REFUSAL);
	expect(promptsSent(world)).toEqual(["one", "two"]);
});

before("0.75.4")(
	"after /new, the terminal shows that a paste was refused, and takes the next prompt",
	async (world) => {
		await using pi = openTerminal(world, { ...withCap("100k"), also: [fixture("slow-start.ts"), fixture("ready.ts")] });
		await pi.shows("ready to type");
		world.server.script.push({ text: filler(30_000) }, { text: `${filler(40_000)} The end.` });
		await pi.type("one\r", "↓30k");
		await pi.type("two\r", "The end.");
		world.server.summaryScript.push(ENDLESS_SUMMARY);
		await pi.type(`\x1b[200~${filler(15_000, "paste")}\x1b[201~\r`, "ompacting");
		await world.summaryRequested();
		await pi.type("/new\r", "New session started");
		await pi.shows(REFUSAL);
		expect(pi.drawn().lastIndexOf(REFUSAL)).toBeGreaterThan(pi.drawn().lastIndexOf("New session started"));
		world.server.script.push({ text: "Answered." });
		await pi.type("last\r", "Answered.");
		expect(promptsSent(world)).toEqual(["one", "two", "last"]);
	},
);
