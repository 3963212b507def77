// Loaded both before and after the extensions under test, this sums the time and memory used between its two hooks
// for each event. That is the extensions' work, plus pi's work in calling them.
// `/lap` reports the sums and clears them.
import process from "node:process";
import { setImmediate } from "node:timers/promises";
import { AgentSession } from "@mariozechner/pi-coding-agent";

const EVENTS = [
	...["input", "before_agent_start", "agent_start", "turn_start", "message_end"],
	...["context", "context_with_system", "before_provider_request", "agent_end"],
];

export default function (pi) {
	const isFirst = !globalThis.stopwatch;
	const watch = globalThis.stopwatch ??= { ms: 0, bytes: 0 };
	const start = () => {
		watch.heap = process.memoryUsage().heapUsed;
		watch.since = performance.now();
	};
	const stop = () => {
		watch.ms += performance.now() - watch.since;
		const growth = process.memoryUsage().heapUsed - watch.heap;
		watch.bytes += growth;
		watch.collected ||= growth < 0;
	};
	// On pi 0.73.1, the hooks of two events can interleave with each other and with pi's own work. Starting each event
	// in a new turn of the event loop keeps them apart.
	for (const event of EVENTS) pi.on(event, isFirst ? () => setImmediate().then(start) : stop);
	if (!isFirst) return;
	// Our cap works when pi reads its compaction settings, outside any event, so one such read is timed at each check.
	const { _checkCompaction } = AgentSession.prototype;
	AgentSession.prototype._checkCompaction = function (...args) {
		start();
		this.settingsManager.getCompactionSettings(this.model);
		stop();
		return _checkCompaction.apply(this, args);
	};
	pi.registerCommand("lap", {
		handler(_, ctx) {
			ctx.ui.notify(JSON.stringify(watch));
			Object.assign(watch, { ms: 0, bytes: 0, collected: false });
		},
	});
}
