// `/cpu` shows the CPU time that pi's process has used so far, in milliseconds.
import process from "node:process";

export default function (pi) {
	pi.registerCommand("cpu", {
		handler(_, ctx) {
			const { user, system } = process.cpuUsage();
			ctx.ui.notify(String((user + system) / 1000));
		},
	});
}
