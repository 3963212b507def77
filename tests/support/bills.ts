// Long sessions, and what the server bills for them.
import { filler } from "./server.ts";

/** Dollars for a million tokens. Only the Anthropic API bills writes to the cache. */
export const PRICES = { input: 5, cacheRead: 0.5, cacheWrite: 6.25, output: 25 };

export const WORK = {
	/** 12 prompts, each with five tool results of 10k. */
	async tools(world, pi) {
		for (let n = 0; n < 12; n++) {
			world.server.script.push(...Array(5).fill(world.readStep(10_000)), { text: filler(500) });
			await pi.prompt(filler(200, `prompt ${n}`));
		}
	},
	/** 12 pastes of 24k. */
	async pastes(world, pi) {
		for (let n = 0; n < 12; n++) {
			world.server.script.push({ text: filler(500) });
			await pi.prompt(filler(24_000, `prompt ${n}`));
		}
	},
};

/** Turns the server's prefix cache on, gives summaries a realistic length, and sets these prices for all models. */
export function enableBilling(world, prices = PRICES) {
	Object.assign(world.server.traits, { caches: true, summaryTokens: 2500 });
	for (const model of Object.values(world.providers).flatMap(({ models }) => models ?? [])) model.cost = prices;
}

/** The dollars for the requests that the server has answered: by default all, summaries included. */
export function serverBill(world, prices = PRICES, requests = world.server.requests) {
	return requests.filter(({ usage }) => usage).reduce((sum, { usage }) => {
		const { input, cached, written, output } = usage;
		const rates = prices.tiers?.findLast((tier) => input > tier.inputTokensAbove) ?? prices;
		const inputs = (input - cached - written) * rates.input + cached * rates.cacheRead + written * rates.cacheWrite;
		return sum + (inputs + output * rates.output) / 1e6;
	}, 0);
}
