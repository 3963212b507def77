// Bare pi, the two published packages and ours, side by side. Words on the command line choose the measures:
// `npm run bench -- bill cache size hooks cost start`.
import process from "node:process";
import { WORK } from "../support/bills.ts";
import { CLAUDE, CONTEXT_CAP, CURRENT, dependency, OLD, PROVENANCE } from "../support/world.ts";
import {
	bill,
	costCommandTime,
	hookCost,
	largestInLoop,
	largestWithPaste,
	median,
	startupTimes,
	uncachedTokens,
} from "./measures.ts";

const PUBLISHED = ["pi-assistant-provenance/extensions/assistant-provenance/index.ts", "pi-context-cap/index.ts"];
const SETS = [[], PUBLISHED.map(dependency), [PROVENANCE, CONTEXT_CAP]];
const ROUNDS = 5;
const spread = (values) =>
	`${median(values).toFixed(1)} (${Math.min(...values).toFixed(1)}-${Math.max(...values).toFixed(1)})`;
const wanted = (word) => process.argv.length < 3 || process.argv.includes(word);

function print(label, values) {
	const cells = values.map((value) => (typeof value === "number" ? value.toFixed(2) : value).padStart(18));
	// An allocation is unknown when a garbage collection fell into every one of its laps.
	console.log(label.padEnd(60) + cells.join("").replaceAll("NaN", "n/a"));
}

async function forEachSet(measure) {
	const results = [];
	for (const set of SETS) results.push(await measure(set));
	return results;
}

for (const release of [CURRENT, OLD]) {
	print(`\n${release.name}`.padEnd(61), ["bare", "published", "ours"]);
	if (wanted("bill")) {
		for (const [name, work] of Object.entries(WORK)) {
			for (const model of ["anthropic/claude-opus-4-6", CLAUDE]) {
				for (const cap of [200_000, 100_000]) {
					print(
						`Bill in $, ${name}, ${model}, ${cap / 1000}k`,
						await forEachSet((set) => bill(release, set, work, model, cap)),
					);
				}
			}
		}
	}
	if (wanted("cache")) {
		const tokens = await forEachSet((set) => uncachedTokens(release, set));
		print("Uncached input tokens / bare pi's", tokens.map((count) => count / tokens[0]));
	}
	if (wanted("size")) {
		print("Largest request / cap, tool loop", await forEachSet((set) => largestInLoop(release, set)));
		print("Largest request / cap, paste", await forEachSet((set) => largestWithPaste(release, set)));
	}
	if (wanted("hooks")) {
		const added = async (...args) => {
			const costs = await forEachSet((set) => hookCost(release, set, ...args));
			return costs.map(({ ms, kB }) => ({ ms: ms - costs[0].ms, kB: kB - costs[0].kB }));
		};
		const rounds = [];
		for (let round = 0; round < ROUNDS; round++) rounds.push(await added(20_000));
		const [small, wordy] = [await added(2_000), await added(2_000, "Some text.".repeat(20))];
		const row = (cell) => ["", cell(1), cell(2)];
		const large = (set, unit) => rounds.map((costs) => costs[set][unit]);
		print(`Hook time added at 20,000 messages, ms, ${ROUNDS} rounds`, row((set) => spread(large(set, "ms"))));
		print("  / the published pair's", row((set) => median(large(set, "ms")) / median(large(1, "ms"))));
		print("  / that at 2,000 messages (10 is linear)", row((set) => median(large(set, "ms")) / small[set].ms));
		print("Hook allocation at 2,000 messages, kB", row((set) => small[set].kB.toFixed(0)));
		print("  with 20 times the text / without (1 copies none)", row((set) => wordy[set].kB / small[set].kB));
	}
	if (wanted("cost")) {
		const times = [];
		for (let round = 0; round < ROUNDS; round++) times.push(await costCommandTime(release, SETS[2], 20_000));
		print(`/context-cap cost at 20,000 messages, ms, ${ROUNDS} rounds`, ["", "", spread(times)]);
	}
	if (wanted("start")) {
		const times = await startupTimes(release, SETS, 75);
		print("Start-up, ms (bare has an empty extension)", times.map((list) => median(list).toFixed(0)));
		print(
			"  / bare, median of 75 rounds",
			times.map((list) => median(list.map((ms, n) => ms / times[0][n])).toFixed(3)),
		);
	}
}
