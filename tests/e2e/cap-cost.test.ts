// /context-cap cost, against what the same work really costs.
import { expect } from "bun:test";
import { readFileSync } from "node:fs";
import { billOf, chargeFor, PRICES, WORK } from "../support/bills.ts";
import { capped, withExtensions } from "../support/e2e.ts";
import { filler } from "../support/server.ts";
import { CHAT, CLAUDE, CONTEXT_CAP, World } from "../support/world.ts";

const { both, since } = withExtensions(CONTEXT_CAP);
const TIER = { input: 10, cacheRead: 1, cacheWrite: 12.5, output: 37.5, inputTokensAbove: 272_000 };
const rowsOf = (table) => table.split("\n").slice(2, -1).map((row) => row.trim().split(/ {2,}| (?=\$)/));

/** Pastes, tool results and long replies, with two pauses and a spell on another model, at three characters a token. */
async function unevenWork(world, pi) {
	world.server.traits.count = (text) => Math.ceil(text.length / 3);
	for (let n = 0; n < 12; n++) {
		if (n === 6 || n === 8) await pi.pick(n === 6 ? CHAT : CLAUDE);
		const reads = [world.read(3000, { cold: n === 4 || n === 10 }), world.read(7000), world.read(500)];
		world.server.script.push(...reads, { text: filler(2000) });
		await pi.prompt(filler(n % 3 ? 1000 : 28_000, `prompt ${n}`));
	}
}

for (
	const [name, declare, work, model, caps, prices] of [
		["tool-heavy work", both, WORK.tools, CLAUDE, ["100k", "200k", "off"]],
		["pastes", both, WORK.pastes, CLAUDE, ["100k", "150k", "200k", "off"]],
		["pastes with no price for cache writes", both, WORK.pastes, CHAT, ["100k", "off"]],
		["uneven work with a price tier", since("0.80.6"), unevenWork, CLAUDE, ["100k", "272k", "off"], {
			...PRICES,
			tiers: [TIER],
		}],
	]
) {
	declare(`from a session under any cap, each row is close to the real bill, for ${name}`, async ({ line }) => {
		const runs = [];
		for (const cap of caps) {
			await using world = new World(line, [CONTEXT_CAP]);
			chargeFor(world, prices);
			const pi = await world.start({ model, ...capped(cap) });
			await work(world, pi);
			const rows = rowsOf(await pi.command("/context-cap cost"));
			runs.push({ cap, bill: billOf(world, prices), rows, compactions: pi.compactions() });
		}
		for (const { cap: ranUnder, bill, rows, compactions } of runs) {
			const row = (label) => rows.find(([first]) => first === label);
			const error = (label, real) => Math.abs(row(label)[1].slice(1) / real - 1);
			for (const run of runs) expect(error(run.cap, run.bill), `${run.cap} from ${ranUnder}`).toBeLessThan(0.05);
			expect(error("paid", bill)).toBeLessThan(0.02);
			expect(row("paid")[2]).toBe(String(compactions));
		}
	});
}

both("the table fits 80 columns, marks the cap in force, and neither sends nor stores anything", async (world) => {
	chargeFor(world);
	world.providers.lab.models[0].contextWindow = 400_000;
	const pi = await world.start(capped("120k"));
	await pi.prompt(...Array(4).fill(filler(40_000)));
	const file = await pi.sessionFile();
	const before = [world.server.requests.length, readFileSync(file, "utf8")];
	const table = await pi.command("/context-cap COST");
	expect([world.server.requests.length, readFileSync(file, "utf8")]).toEqual(before);
	expect(table).toStartWith("context-cap: this branch at lab/claude-big's prices, estimated\n");
	expect(rowsOf(table).map(([label]) => label)).toEqual(["100k", "120k", "150k", "200k", "off", "paid"]);
	expect(table.match(/^.*in force$/gm)).toEqual([expect.stringMatching(/^ {2}120k +\$\d\.\d\d +\d +█+ +in force$/)]);
	expect(Math.max(...table.split("\n").map((line) => line.length))).toBeLessThanOrEqual(78);
});

both("a cap that is no round number keeps the columns in line", async (world) => {
	chargeFor(world);
	world.providers.lab.models[0].contextWindow = 1_048_576;
	const pi = await world.start(capped("25%"));
	await pi.prompt("hello");
	const table = await pi.command("/context-cap cost");
	expect(new Set(table.match(/^.*\$/gm).map((start) => start.length)).size).toBe(1);
	expect(table).toMatch(/^ {2}262k .* in force$/m);
});

both("a model with no prices gets input tokens", async (world) => {
	const pi = await world.start();
	await pi.prompt(filler(20_000), filler(20_000));
	const sent = world.turns.reduce((sum, { tokens }) => sum + tokens, 0).toLocaleString("en-US");
	const table = await pi.command("/context-cap cost");
	expect([table.includes("$"), table.includes("in input tokens")]).toEqual([false, true]);
	expect(new Set(rowsOf(table).map(([, tokens]) => tokens))).toEqual(new Set([sent]));
});

both("an empty branch, or one with no usage, gets one line", async (world) => {
	world.server.traits.reportsUsage = false;
	const pi = await world.start();
	const line = "context-cap: no reply on this branch reports its usage, so there is no cost to estimate";
	expect(await pi.command("/context-cap cost")).toBe(line);
	await pi.prompt("hello");
	expect(await pi.command("/context-cap cost")).toBe(line);
});
