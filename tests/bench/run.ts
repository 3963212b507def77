// Bare pi, the two published packages and ours, side by side. Words on the command line choose the measures:
// `npm run bench -- bill cache size hooks tree cost start llama`.
import process from "node:process";
import { WORK } from "../support/bills.ts";
import { CLAUDE, CONTEXT_CAP, CURRENT, dependency, OLD, PROVENANCE } from "../support/world.ts";
import { evaluatedTokens, gemmaStatus, largestUnderCap, LLAMA_CAP } from "./llama-measures.ts";
import { writeModels } from "./llama-server.ts";
import {
	bill,
	costCommandTime,
	hookCost,
	largestInLoop,
	largestWithPaste,
	median,
	startupTimes,
	turnCpuTime,
	uncachedTokens,
} from "./measures.ts";

const PUBLISHED = ["pi-assistant-provenance/extensions/assistant-provenance/index.ts", "pi-context-cap/index.ts"];
const SETS = [[], PUBLISHED.map(dependency), [PROVENANCE, CONTEXT_CAP]];
const ROUNDS = 5;
const spread = (values) =>
	`${median(values).toFixed(1)} (${Math.min(...values).toFixed(1)}-${Math.max(...values).toFixed(1)})`;
const MEASURES = ["bill", "cache", "size", "hooks", "tree", "cost", "start", "llama"];
const words = process.argv.slice(2);
const chosen = new Set(words.length ? words : MEASURES);
const wanted = (word) => chosen.has(word);
const NO_LLAMA = `Skipping the llama measures: there is no llama-server on PATH. Install llama.cpp, for example with
  micromamba create -p ~/llama -c conda-forge "llama.cpp=*=cpu*"
and add ~/llama/bin to PATH.`;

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

const unknown = words.find((word) => !MEASURES.includes(word));
if (unknown) {
	console.error(`There is no measure "${unknown}"; expected any of: ${MEASURES.join(" ")}`);
	process.exit(2);
}
if (wanted("llama") && !Bun.which("llama-server")) {
	console.error(NO_LLAMA);
	chosen.delete("llama");
	if (chosen.size === 0) process.exit(1);
}
await using llamaModels = wanted("llama") ? await writeModels() : undefined;
if (llamaModels) console.log("The llama models have no trained weights, so nothing here shows the quality of answers.");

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
			const [bare] = costs;
			return costs.map(({ ms, kB }) => ({ ms: ms - bare.ms, kB: kB - bare.kB }));
		};
		const rounds = [];
		for (let round = 0; round < ROUNDS; round++) rounds.push(await added(20_000));
		const [small, wordy] = [await added(2_000), await added(2_000, { text: "Some text.".repeat(20) })];
		const row = (cell) => ["", cell(1), cell(2)];
		const large = (set) => rounds.map((costs) => costs[set].ms);
		print(`Hook time added at 20,000 messages, ms, ${ROUNDS} rounds`, row((set) => spread(large(set))));
		print("  / the published pair's", row((set) => median(large(set)) / median(large(1))));
		print("  / that at 2,000 messages (10 is linear)", row((set) => median(large(set)) / small[set].ms));
		print("Hook allocation at 2,000 messages, kB", row((set) => small[set].kB.toFixed(0)));
		print("  with 20 times the text / without (1 copies none)", row((set) => wordy[set].kB / small[set].kB));
		if (release === CURRENT) {
			for (const router of ["router/pick", "openrouter/pick"]) {
				const times = [];
				for (let round = 0; round < ROUNDS; round++) {
					const timeWith = async (set) => (await hookCost(release, set, 2_000, { router })).ms;
					times.push(await timeWith(SETS[2]) - await timeWith([]));
				}
				print(`Hook time at 2,000 messages, ms, virtual ${router}`, ["", "", spread(times)]);
			}
		}
	}
	if (wanted("tree") && release === CURRENT) {
		const ratios = [];
		for (let round = 0; round < ROUNDS; round++) {
			ratios.push(await turnCpuTime(release, SETS[2]) / await turnCpuTime(release, []));
		}
		print("CPU time of a turn / bare pi's, router and /tree summaries", ["", "", spread(ratios)]);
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
	if (llamaModels) {
		const measure = (take) => forEachSet((set) => take(llamaModels, release, set));
		const tokens = await measure(evaluatedTokens);
		print("llama-server: tokens evaluated", tokens.map(String));
		print("  / bare pi's", tokens.map((count) => (count / tokens[0]).toFixed(3)));
		print("llama-server: status after a switch to Gemma 3's template", (await measure(gemmaStatus)).map(String));
		print(`llama-server: largest request, tool loop, cap ${LLAMA_CAP}`, (await measure(largestUnderCap)).map(String));
	}
}
