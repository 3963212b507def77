// Runs the end-to-end tests on another release of pi: `npm run test:release -- 1.6.0`, or `latest`. Further words
// go to `bun test`. The release is installed in a scratch folder, so the lock file and node_modules stay as they are.
import { spawnSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";

const [release = "", ...filters] = process.argv.slice(2);
if (!/^(latest|\d+\.\d+\.\d+(-[\w.]+)?)$/.test(release)) {
	console.error(`The release is "${release}"; expected a version or "latest", as in: npm run test:release -- 1.6.0`);
	process.exit(2);
}

const hasOldName = release !== "latest" && Bun.semver.order(release, "0.74.0") < 0;
const name = `${hasOldName ? "@mariozechner" : "@earendil-works"}/pi-coding-agent`;
const folder = mkdtempSync(join(tmpdir(), "pi-release-"));
const run = (command, args, env) => spawnSync(command, args, { stdio: "inherit", env }).status ?? 1;
try {
	const quiet = ["--ignore-scripts", "--no-audit", "--no-fund", "--loglevel=error"];
	// With a tag, npm would pick an older release that suits the machine's Node. The tests bring their own.
	const view = spawnSync("npm", ["view", `${name}@${release}`, "version"], { encoding: "utf8" });
	const version = view.stdout.trim();
	if (view.status !== 0 || !version) {
		console.error(`${view.stderr}Cannot find ${name}@${release}; \`npm view ${name} versions\` lists the releases.`);
		process.exitCode = 2;
	} else {
		const tests = ["test", "--", ...filters.length ? filters : ["e2e/"]];
		process.exitCode = run("npm", ["install", "--prefix", folder, ...quiet, `${name}@${version}`]) ||
			run("npm", tests, { ...process.env, OTHER_PI: join(folder, "node_modules", name) });
	}
} finally {
	rmSync(folder, { recursive: true, force: true });
}
