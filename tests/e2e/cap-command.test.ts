// /context-cap: showing the status, and storing a size in the session.
import { expect } from "bun:test";
import { existsSync } from "node:fs";
import { TEST_COMMANDS, withCap, withExtensions } from "../support/e2e.ts";
import { filler } from "../support/server.ts";
import { CONTEXT_CAP, GLOBAL_CAP_FILE, GPT, NATIVE, PROJECT_CAP_FILE } from "../support/world.ts";

const { onBoth, onCurrent, since } = withExtensions(CONTEXT_CAP, TEST_COMMANDS);

onBoth("a bare /context-cap explains the cap", async (world) => {
	const path = world.write(GLOBAL_CAP_FILE, { models: { "lab/claude-*": "150k", "claude-bgi": "90k" } });
	const pi = await world.start();
	await pi.prompt("one");
	const { tokens } = (await pi.send("get_session_stats")).contextUsage;
	expect((await pi.command("/context-cap")).split("\n")).toEqual([
		"context-cap: lab/claude-big",
		"  native window  1,000,000",
		"  cap            150,000",
		"  compacts at    133,616",
		`  used so far    ${tokens.toLocaleString("en-US")}`,
		`  rule           models["lab/claude-*"] = 150000 (${path})`,
		`  unused key     models["claude-bgi"] matches no model (${path})`,
	]);
});

since("0.80.6")("price-tier says so if the window ends before the model's tier", async (world) => {
	const rates = { input: 1, output: 1, cacheRead: 1, cacheWrite: 1 };
	const cost = { ...rates, tiers: [{ ...rates, inputTokensAbove: 272_000 }] };
	for (const contextWindow of [272_000, 200_000]) {
		Object.assign(world.providers.resp.models[0], { contextWindow, cost });
		const pi = await world.start({ model: GPT });
		expect(await pi.command("/context-cap price-tier"))
			.toMatch(/cap +none: the window ends before the higher price starts\n/);
	}
});

for (const contextWindow of [8192, 16_384]) {
	onBoth(`in a window of ${contextWindow}, the status says that pi compacts after every reply`, async (world) => {
		Object.assign(world.providers.resp.models[0], { contextWindow });
		world.settings({ compaction: { keepRecentTokens: 500 } });
		const pi = await world.start({ model: GPT });
		expect(await pi.command("/context-cap")).toContain(
			"  compacts at    any size: reserveTokens (16,384) fills the native window,\n" +
				"                 so pi tries to compact after every reply\n",
		);
		await pi.prompt(filler(600));
		const before = pi.compactions();
		await pi.prompt(filler(600), filler(600));
		expect(pi.compactions() - before).toBe(2);
	});
}

onBoth("price-tier on a model without a tier says that this is why there is no cap", async (world) => {
	const pi = await world.start();
	expect(await pi.command("/context-cap price-tier")).toMatch(/cap +none: pi knows no price tier for this model\n/);
});

onBoth(
	"a session's cap survives /reload and resume, follows the tree and stays out of a new session",
	async (world) => {
		let pi = await world.start();
		const after = (...prompts) => pi.prompt(...prompts).then(() => pi.footerWindow());
		expect(await after("one", "/context-cap 25%", "/context-cap 25%", "two")).toBe(250_000);
		expect(await after("/do-reload")).toBe(250_000);
		pi = await world.resume(pi);
		expect(await pi.footerWindow()).toBe(250_000);
		expect(await after("/do-tree 1")).toBe(200_000);
		expect(await after("/do-tree 2")).toBe(250_000);
		await pi.send("new_session");
		expect(await pi.footerWindow()).toBe(200_000);
		expect([GLOBAL_CAP_FILE, PROJECT_CAP_FILE].filter((file) => existsSync(world.path(file)))).toEqual([]);
		expect(world.lastRequest.raw).not.toContain("25%");
	},
);

for (
	const [source, options] of [["--context-cap", withCap("100k")], ["PI_CONTEXT_CAP", {
		env: { PI_CONTEXT_CAP: "100k" },
	}]]
) {
	onBoth(`a session whose own size overrides ${source} says so as it opens, and in the status`, async (world) => {
		const first = await world.start(options);
		await first.prompt("one", "/context-cap off");
		expect(first.notices("warning")).toEqual([]);
		const pi = await world.resume(first, options);
		await pi.prompt("two", "/do-reload", "three");
		expect(pi.notices("warning")).toEqual([
			`context-cap: off (/context-cap in this session) overrides 100000 (${source}). To undo that, run /context-cap reset.`,
		]);
		expect(await pi.footerWindow()).toBe(NATIVE);
		expect(await pi.command("/context-cap")).toEndWith(
			`\n  overrides      100000 (${source}), until /context-cap reset`,
		);
		expect(await pi.command("/context-cap reset")).not.toContain("overrides");
		expect(await pi.footerWindow()).toBe(100_000);
	});
}

onBoth("a session's own size that equals the flag's overrides nothing", async (world) => {
	const first = await world.start();
	await first.prompt("one", "/context-cap 100000");
	const pi = await world.resume(first, withCap("100k"));
	expect(pi.notices("warning")).toEqual([]);
	expect(await pi.command("/context-cap")).not.toContain("overrides");
});

onBoth("pi -c -p says on standard error that the session's size overrides the flag", async (world) => {
	await world.run({ args: ["-p", "/context-cap off", "one"] });
	const { stderr } = await world.run({ args: ["-c", "--context-cap", "100k", "-p", "two"] });
	expect(stderr).toContain("overrides 100000 (--context-cap)");
});

onBoth("a /tree jump gives one notice if it changes the session's cap, and none otherwise", async (world) => {
	const pi = await world.start();
	await pi.prompt("one", "/context-cap 100k", "two", "three", "/context-cap off", "four");
	const notices = [];
	for (const reply of [3, 2, 1, 4]) notices.push(await pi.command(`/do-tree ${reply}`));
	expect(notices).toEqual([
		"context-cap: the /tree jump restored /context-cap 100000, so claude-big is capped at 100,000",
		"",
		"context-cap: the /tree jump undid /context-cap 100000, so claude-big is capped at 200,000",
		"context-cap: the /tree jump restored /context-cap off, so claude-big is not capped",
	]);
});

/** Each size that an entry can hold, and the window that it gives. `null` is a reset. */
const STORED_SIZES = [[150000, 150_000], ["25%", 250_000], ["off", NATIVE], ["price-tier", NATIVE], [null, 200_000]];

onBoth("sizes that format version 1 stored in a session still apply", async (world) => {
	const timestamp = new Date(0).toISOString();
	const header = { type: "session", version: 3, id: "stored", timestamp, cwd: world.path("project") };
	const entry = (id, parentId, size) => ({
		type: "custom",
		customType: "context-cap",
		data: { size },
		id,
		parentId,
		timestamp,
	});
	const pi = await world.start();
	for (const [size, window] of STORED_SIZES) {
		const lines = [header, entry("a", null, 90000), entry("b", "a", size)].map((line) => `${JSON.stringify(line)}\n`);
		await pi.send("switch_session", { sessionPath: world.write(`${window}-${size}.jsonl`, lines.join("")) });
		expect(await pi.footerWindow(), JSON.stringify({ size })).toBe(window);
	}
});

onCurrent("/context-cap with an invalid size shows its usage and changes nothing", async (world) => {
	const pi = await world.start();
	await pi.prompt("/context-cap 150k");
	for (const nonsense of ["banana", "150", "120%", "150k please"]) {
		expect(await pi.command(`/context-cap ${nonsense}`)).toContain("Usage: /context-cap [SIZE | reset]");
	}
	expect(await pi.footerWindow()).toBe(150_000);
	expect(world.turns).toEqual([]);
});
