// A switch at every moment around a request. The server says which model got each one, and no note may say otherwise.
import { expect } from "bun:test";
import { DELAYS, EVENTS } from "../fixtures/switcher.ts";
import { SWITCHER, withExtensions } from "../support/e2e.ts";
import { notesIn, selected } from "../support/notes.ts";
import { until } from "../support/until.ts";
import { CHAT, CLAUDE, GPT, PROVENANCE } from "../support/world.ts";

const MODELS = [CLAUDE, CHAT, GPT];
const after = (model) => MODELS[(MODELS.indexOf(model) + 1) % MODELS.length];
const recipientOf = (request) => MODELS.find((key) => key.endsWith(`/${request.model}`));
/** A retry has no prompt, so pi emits none of a prompt's events for it. */
const IN_RETRY = EVENTS.filter((event) => !/^(input|before_agent_start|message_)/.test(event));

/** The note for each handoff between the models that got `requests`. */
function trueNotes(requests) {
	const models = requests.map(recipientOf);
	return models.flatMap((model, n) => n > 0 && model !== models[n - 1] ? selected(models[n - 1], model) : []);
}

/** Sends a prompt around which the switch comes, and then another. Returns whether the switch came in time. */
async function promptAroundSwitch(world, pi, moment, { userSwitches, isRetry }) {
	const first = world.turns.length;
	const earlier = world.answered;
	let model = recipientOf(world.lastRequest);
	if (userSwitches) await pi.select(model = after(model));
	const target = after(model);
	const plan = () => pi.send("prompt", { message: `/switch-in ${moment.replace("MODEL", target)}` });
	if (isRetry) world.server.script.push({ fail: 529, before: plan });
	else await plan();
	await pi.prompt("around the switch");
	expect(world.turns.length - first, moment).toBe(isRetry ? 2 : 1);
	const cameInTime = recipientOf(world.lastRequest) === target;
	for (const request of world.turns.slice(first)) {
		// Only the note on the last prompt may be missing.
		expect(notesIn(request), moment).toBeOneOf([trueNotes(earlier), trueNotes([...earlier, request])]);
	}
	await until(async () => target.endsWith((await pi.send("get_state")).model.id), `the switch in ${moment}`);
	await pi.prompt("after the switch");
	expect(notesIn(world.lastRequest), moment).toEqual(trueNotes(world.answered));
	return cameInTime;
}

for (const [order, ...extensions] of [["before", SWITCHER, PROVENANCE], ["after", PROVENANCE, SWITCHER]]) {
	for (const isRetry of [false, true]) {
		for (const userSwitches of [false, true]) {
			const title = `no switch around a ${isRetry ? "retry" : "prompt"} brings a false note, ` +
				`${userSwitches ? "after" : "without"} a switch of the user's, in an extension that loads ${order} ours`;
			withExtensions(...extensions).since("0.87.0")(title, async (world) => {
				const pi = await world.start();
				await pi.prompt("one");
				const cameInTime = [];
				for (const event of isRetry ? IN_RETRY : EVENTS) {
					for (const delay of ["", ...Object.keys(DELAYS)]) {
						const moment = `${event} MODEL ${delay}`.trim();
						cameInTime.push(await promptAroundSwitch(world, pi, moment, { userSwitches, isRetry }));
					}
				}
				expect(cameInTime).toContain(true);
				expect(cameInTime).toContain(false);
			});
		}
	}
}
