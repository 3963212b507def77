// The notice that says at start-up which models are capped.
import { expect } from "bun:test";
import { ROUTER, TEST_COMMANDS, withCap, withExtensions } from "../support/e2e.ts";
import { CONTEXT_CAP, GLOBAL_CAP_FILE, NATIVE } from "../support/world.ts";

const { onCurrent, since } = withExtensions(CONTEXT_CAP);

onCurrent("there is no start-up notice when no model is capped", async (world) => {
	world.write(GLOBAL_CAP_FILE, { matchPatterns: [] });
	const pi = await world.start();
	expect(pi.notices()).toEqual([]);
	expect(await pi.footerWindow()).toBe(NATIVE);
});

onCurrent("the start-up notice names an active model that is not capped", async (world) => {
	const id = "arn:aws:bedrock:us-east-1:1:application-inference-profile/a1b2";
	world.providers.lab.models.push({ id, contextWindow: NATIVE });
	const large = await world.start({ model: `lab/${id}` });
	expect(large.notices()).toEqual([
		expect.stringMatching(`^context-cap: capped \\d+ model\\(s\\); ${id} is not capped$`),
	]);
	const small = await world.start({ model: "lab/claude-small" });
	expect(small.notices()).toEqual([
		expect.stringMatching(/^context-cap: capped \d+ model\(s\); claude-small is not capped$/),
	]);
});

since("0.99.0")(
	"the start-up notice says that a virtual model is capped only once it routes",
	async (world) => {
		const pi = await world.start({ model: "router/auto", also: [ROUTER] });
		expect(pi.notices()).toEqual([expect.stringMatching(/; auto is not capped until it routes to a capped model$/)]);
	},
);

onCurrent("the start-up notice counts the models that the flag, the variable or the command caps", async (world) => {
	// No other model has a window above 800m.
	for (const id of ["vast", "vaster"]) world.providers.chat.models.push({ id, contextWindow: 9e8 });
	const pi = await world.start({ env: { PI_CONTEXT_CAP: "800m" }, also: [TEST_COMMANDS] });
	expect(pi.notices()).toEqual(["context-cap: capped 2 model(s); claude-big is not capped"]);
	await pi.prompt("/context-cap off");
	expect(await pi.command("/do-reload")).toBe("");
	expect((await world.start(withCap("off"))).notices()).toEqual([]);
});
