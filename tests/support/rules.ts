// The extensions' pure functions, with defaults for the arguments that a test does not care about.
import * as cap from "../../context-cap.ts";
import * as provenance from "../../provenance.ts";
import { author } from "./messages.ts";

export const parseCap = (text, source = "config", base = cap.DEFAULTS) => cap.parseConfig(text, source, base);
export const parseProvenance = (text, source = "config", base = provenance.DEFAULTS) =>
	provenance.parseConfig(text, source, base);

/** The facts of a current pi that has just opened the session. Any provider may have a stream of its own. */
export const RUNTIME = {
	openedAt: Infinity,
	keepsModelInRun: false,
	sendsReasoning: false,
	storesServedName: false,
	hasOwnStream: () => true,
	apiOf: () => undefined,
};

/** The request that is sent to the model `to`. `config` is as in a config file, and `history` adds to an empty one. */
export function notedRequest(messages, to, { config = {}, ...history } = {}) {
	const empty = { routed: new Set(), routers: new Map(), askedIds: new Map(), summaries: new Map() };
	const settings = parseProvenance(JSON.stringify(config));
	return provenance.embedNotes(messages, to && author(to), settings, { ...empty, ...history });
}
