// The extensions' pure functions, with defaults for the arguments that a test does not care about.
import * as provenance from "../../provenance.ts";
import { author } from "./messages.ts";

/** The request that is sent to the model `to`. `config` is as in a config file, and `history` replaces an empty one. */
export function notedRequest(messages, to, { config = {}, ...history } = {}) {
	const known = { routed: new Set(), summaries: new Map(), ...history };
	return provenance.embedNotes(messages, to && author(to), provenance.parseConfig(JSON.stringify(config)), known);
}
