// Bare pi, the two published packages and ours, side by side. Words on the command line pick measures:
// `npm run bench -- cache size hooks start`.
import process from "node:process";
import { CONTEXT_CAP, CURRENT, dependency, OLD, PROVENANCE } from "../support/world.ts";
import { hookCost, largestInLoop, largestWithPaste, median, startupTimes, uncachedTokens } from "./measures.ts";

const PUBLISHED = ["pi-assistant-provenance/extensions/assistant-provenance/index.ts", "pi-context-cap/index.ts"];
const SETS = [[], PUBLISHED.map(dependency), [PROVENANCE, CONTEXT_CAP]];
const wanted = (word) => process.argv.length < 3 || process.argv.includes(word);

function print(label, values) {
	const cells = values.map((value) => (typeof value === "number" ? value.toFixed(2) : value).padStart(11));
	// An allocation is unknown when a garbage collection fell into every one of its laps.
	console.log(label.padEnd(60) + cells.join("").replaceAll("NaN", "n/a"));
}

async function forEachSet(measure) {
	const results = [];
	for (const set of SETS) results.push(await measure(set));
	return results;
}

for (const line of [CURRENT, OLD]) {
	print(`\n${line.name}`.padEnd(61), ["bare", "published", "ours"]);
	if (wanted("cache")) {
		const tokens = await forEachSet((set) => uncachedTokens(line, set));
		print("Uncached input tokens / bare pi's", tokens.map((count) => count / tokens[0]));
	}
	if (wanted("size")) {
		print("Largest request / cap, tool loop", await forEachSet((set) => largestInLoop(line, set)));
		print("Largest request / cap, paste", await forEachSet((set) => largestWithPaste(line, set)));
	}
	if (wanted("hooks")) {
		const small = await forEachSet((set) => hookCost(line, set, 2_000));
		const wordy = await forEachSet((set) => hookCost(line, set, 2_000, "Some text.".repeat(20)));
		const large = await forEachSet((set) => hookCost(line, set, 20_000));
		const added = (costs, unit) => costs.map((cost) => cost[unit] - costs[0][unit]);
		const ratio = (over, under) => ["", over[1] / under[1], over[2] / under[2]];
		const [ms, kB] = [added(large, "ms"), added(large, "kB")];
		print("Hook time added at 20,000 messages, ms", ms);
		print("  / the published pair's", ratio(ms, [0, ms[1], ms[1]]));
		print("  / that at 2,000 messages (10 is linear)", ratio(ms, added(small, "ms")));
		print("Hook allocation added at 20,000 messages, kB", kB.map((value) => value.toFixed(0)));
		print("  / that at 2,000 messages (10 is linear)", ratio(kB, added(small, "kB")));
		print("  with 20 times the text / without (1 copies none)", ratio(added(wordy, "kB"), added(small, "kB")));
	}
	if (wanted("start")) {
		const times = await startupTimes(line, SETS, 75);
		print("Start-up, ms (bare has an empty extension)", times.map((list) => median(list).toFixed(0)));
		print(
			"  / bare, median of 75 rounds",
			times.map((list) => median(list.map((ms, n) => ms / times[0][n])).toFixed(3)),
		);
	}
}
