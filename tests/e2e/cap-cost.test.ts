// /context-cap cost, compared with what the same work really costs.
import { expect } from "bun:test";
import { readFileSync } from "node:fs";
import { enableBilling, PRICES, serverBill, WORK } from "../support/bills.ts";
import { withCap, withExtensions } from "../support/e2e.ts";
import { filler } from "../support/server.ts";
import { CHAT, CLAUDE, CONTEXT_CAP, World } from "../support/world.ts";

const { onBoth, onCurrent, since } = withExtensions(CONTEXT_CAP);
const TIER = { input: 10, cacheRead: 1, cacheWrite: 12.5, output: 37.5, inputTokensAbove: 272_000 };
const recordsSummaries = (release) => release.isAtLeast("0.81.0");
const rowsOf = (table) => table.match(/^ {2}(\d+k|off|paid|sent) .*/gm).map((row) => row.trim().split(/ {2,}/));

/** Pastes, tool results and long replies, with two pauses and two prompts on another model, at three characters a token. */
async function unevenWork(world, pi) {
	world.server.traits.count = (text) => Math.ceil(text.length / 3);
	for (let n = 0; n < 12; n++) {
		if (n === 6 || n === 8) await pi.select(n === 6 ? CHAT : CLAUDE);
		const reads = [world.readStep(3000, { cold: n === 4 || n === 10 }), world.readStep(7000), world.readStep(500)];
		world.server.script.push(...reads, { text: filler(2000) });
		await pi.prompt(filler(n % 3 ? 1000 : 28_000, `prompt ${n}`));
	}
}

for (
	const [name, declare, work, model, caps, prices] of [
		["tool-heavy work", onBoth, WORK.tools, CLAUDE, ["100k", "200k", "off"]],
		["pastes", onBoth, WORK.pastes, CLAUDE, ["100k", "150k", "200k", "off"]],
		["pastes with no price for cache writes", onBoth, WORK.pastes, CHAT, ["100k", "off"]],
		["uneven work with a price tier", since("0.80.6"), unevenWork, CLAUDE, ["100k", "272k", "off"], {
			...PRICES,
			tiers: [TIER],
		}],
	]
) {
	declare(
		`under any cap, each row of the cost table is within 5% of the real bill, for ${name}`,
		async ({ release }) => {
			const runs = [];
			for (const cap of caps) {
				await using world = new World(release, [CONTEXT_CAP]);
				enableBilling(world, prices);
				const pi = await world.start({ model, ...withCap(cap) });
				await work(world, pi);
				const table = await pi.command("/context-cap cost");
				const recorded = serverBill(world, prices, recordsSummaries(release) ? world.server.requests : world.turns);
				runs.push({ cap, bill: serverBill(world, prices), recorded, table, compactions: pi.compactions() });
			}
			for (const { cap: ranUnder, recorded, table, compactions } of runs) {
				const row = (label) => rowsOf(table).find(([first]) => first === label);
				const error = (label, real) => Math.abs(row(label)[1].slice(1) / real - 1);
				for (const run of runs) expect(error(run.cap, run.bill), `${run.cap} from ${ranUnder}`).toBeLessThan(0.05);
				const remark = compactions > 0 && !recordsSummaries(release) ? ["plus summaries: pi recorded no cost"] : [];
				expect(error("paid", recorded)).toBeLessThan(0.005);
				expect(row("paid").slice(2)).toEqual([String(compactions), ...remark]);
				expect(table).not.toContain("other prices");
			}
		},
	);
}

since("0.81.0")(
	"the row in force is within 5% of the bill when each summary spends 8,000 tokens on reasoning",
	async (world) => {
		enableBilling(world);
		world.server.traits.summaryReasoning = 8000;
		const pi = await world.start(withCap("100k"));
		for (const work of Object.values(WORK)) {
			await work(world, pi);
			const [, dollars] = /\$(\S+).* in force$/m.exec(await pi.command("/context-cap cost"));
			expect(dollars / serverBill(world)).toBeWithin(0.95, 1.05);
			await world.newSession(pi);
		}
	},
);

onBoth(
	"the cost table fits 80 columns, marks the cap in force, and neither sends nor stores anything",
	async (world) => {
		enableBilling(world);
		world.providers.lab.models[0].contextWindow = 400_000;
		const pi = await world.start(withCap("120k"));
		await pi.prompt(...Array(4).fill(filler(40_000)));
		const file = await pi.sessionFile();
		const requestsBefore = world.server.requests.length;
		const storedBefore = readFileSync(file, "utf8");
		const table = await pi.command("/context-cap COST");
		expect(world.server.requests).toHaveLength(requestsBefore);
		expect(readFileSync(file, "utf8")).toBe(storedBefore);
		expect(table).toStartWith("context-cap: this branch at lab/claude-big's prices, estimated\n");
		expect(rowsOf(table).map(([label]) => label)).toEqual(["100k", "120k", "150k", "200k", "off", "paid"]);
		expect(table.match(/^.*in force$/gm)).toEqual([expect.stringMatching(/^ {2}120k +\$\d\.\d\d +\d +█+ +in force$/)]);
		expect(Math.max(...table.split("\n").map((line) => line.length))).toBeLessThanOrEqual(78);
	},
);

onCurrent("the cost table's columns stay aligned for a cap that is no round number", async (world) => {
	enableBilling(world);
	world.providers.lab.models[0].contextWindow = 1_048_576;
	const pi = await world.start(withCap("25%"));
	await pi.prompt("hello");
	const table = await pi.command("/context-cap cost");
	expect(new Set(table.match(/^.*\$/gm).map((start) => start.length)).size).toBe(1);
	expect(table).toMatch(/^ {2}262k .* in force$/m);
});

onCurrent(
	"for a model with no prices, the cost table shows tokens, weighted as providers commonly bill them",
	async (world) => {
		enableBilling(world, { input: 0, cacheRead: 0, cacheWrite: 0, output: 0 });
		const pi = await world.start(withCap("off"));
		await WORK.pastes(world, pi);
		const table = await pi.command("/context-cap cost");
		const tokens = Object.fromEntries(
			rowsOf(table).map(([label, figure]) => [label, Number(figure.replaceAll(",", ""))]),
		);
		const weighed = 1e6 * serverBill(world, { input: 1, cacheRead: 0.1, cacheWrite: 1.25, output: 5 });
		expect(table).toMatch(/^[^$]*in input tokens, weighted[^$]*a cache read weighs 0.1, a cache write 1.25[^$]*$/);
		for (const label of ["off", "sent"]) expect(tokens[label]).toBeWithin(weighed - 1, weighed + 1);
		expect(tokens["100k"] / tokens.off).toBeGreaterThan(1.4);
	},
);

onCurrent(
	"after a switch to a model with no price for cache writes, the cost table bills them as input and reprices paid",
	async (world) => {
		enableBilling(world);
		world.providers.chat.models[0].cost = { ...PRICES, cacheWrite: 0 };
		const pi = await world.start();
		await pi.prompt(filler(50_000), filler(50_000));
		await pi.select(CHAT);
		const table = await pi.command("/context-cap cost");
		const [paid, asInput] = [PRICES, { ...PRICES, cacheWrite: PRICES.input }].map((p) =>
			`$${serverBill(world, p).toFixed(2)}`
		);
		expect(rowsOf(table).slice(-2).map(([, cost]) => cost)).toEqual([asInput, paid]);
		expect(table).toContain(`"paid" was at other prices. At these, it comes to ${asInput}.`);
	},
);

onCurrent(
	"/context-cap cost says that there is nothing to estimate on an empty branch, or one with no usage",
	async (world) => {
		world.server.traits.reportsUsage = false;
		const pi = await world.start();
		const answer = "context-cap: no reply on this branch reports its usage, so there is no cost to estimate";
		expect(await pi.command("/context-cap cost")).toBe(answer);
		await pi.prompt("hello");
		expect(await pi.command("/context-cap cost")).toBe(answer);
	},
);
