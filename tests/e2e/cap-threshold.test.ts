// pi compacts at the cap, and not before.
import { expect } from "bun:test";
import { TEST_COMMANDS, withCap, withExtensions } from "../support/e2e.ts";
import { filler, prompts } from "../support/server.ts";
import { CHAT, CLAUDE, CONTEXT_CAP, GEMINI, GLOBAL_CAP_FILE, GPT } from "../support/world.ts";

const { onBoth, before } = withExtensions(CONTEXT_CAP, TEST_COMMANDS);

for (const model of [CLAUDE, CHAT, GPT, GEMINI]) {
	// From 1.2.0, same-as-bare-pi.test.ts covers CLAUDE.
	const declare = model === CLAUDE ? before("1.2.0") : onBoth;
	declare(`pi compacts at the cap and not before, on ${model}`, async (world) => {
		world.write(GLOBAL_CAP_FILE, { cap: "100k", matchPatterns: ["*"] });
		const pi = await world.start({ model });
		await pi.prompt(...prompts(4, 19_000));
		expect(pi.compactions()).toBe(0);
		world.server.script.push({ text: filler(9_000) });
		await pi.prompt("a long answer, please");
		expect(pi.compactions()).toBe(1);
		expect(await pi.footerWindow()).toBe(100_000);
		await pi.prompt("more");
		expect(world.lastRequest.tokens).toBeLessThan(40_000);
	});
}

onBoth("a tool loop of 160k finishes, and stays under an 80k cap on a pi that checks inside a run", async (world) => {
	const pi = await world.start(withCap("80k"));
	world.server.script.push(...Array(16).fill(world.readStep(10_000)), { text: "All read." });
	await pi.prompt("read");
	expect(world.turns).toHaveLength(17);
	expect((await pi.send("get_last_assistant_text")).text).toBe("All read.");
	expect(world.largestRequestSize <= 80_000, "every request fits the cap").toBe(world.release.isAtLeast("0.84.4"));
	await pi.prompt("next");
	expect(world.lastRequest.tokens).toBeLessThan(80_000);
});
