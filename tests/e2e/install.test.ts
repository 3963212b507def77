// Every way to install, outside the checkout, followed by a check that the extensions work.
import { expect } from "bun:test";
import { execFileSync, spawn } from "node:child_process";
import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { TEST_COMMANDS, withExtensions } from "../support/e2e.ts";
import { notesIn, selected } from "../support/notes.ts";
import { filler, freePort } from "../support/server.ts";
import {
	CLAUDE,
	CONTEXT_CAP,
	dependency,
	GPT,
	OLD,
	ON_BUN,
	OTHER_PI,
	PROVENANCE,
	RELEASES,
	ROOT,
} from "../support/world.ts";

const { onBoth, on } = withExtensions();
const BOTH = { noted: true, compacted: true };
const sh = (cwd, command, ...args) => execFileSync(command, args, { cwd, encoding: "utf8", stdio: "pipe" }).trim();
const copy = (world, path, folder) => world.write(`${folder}/${basename(path)}`, readFileSync(path));
const pack = (world) => world.path(sh(ROOT, "npm", "pack", "--silent", "--pack-destination", world.dir));

/** Switches model and passes the default cap. Returns whether each extension did its job. */
async function exercise(world, options) {
	const pi = await world.start({ model: GPT, ...options });
	await pi.prompt(filler(100_000));
	await pi.select(CLAUDE);
	await pi.prompt(filler(30_000));
	const noted = notesIn(world.lastRequest).includes(selected(GPT, CLAUDE));
	await pi.prompt(filler(60_000));
	return { noted, compacted: pi.compactions() > 0 };
}

/** npm is kept offline with an empty cache, so an install that wanted any package would fail. */
async function install(world, source) {
	const { code, stderr } = await world.run({
		model: null,
		args: ["install", source],
		env: { npm_config_offline: "true" },
	});
	expect(code, stderr).toBe(0);
}

function installedPackages(folder) {
	const path = join(folder, "node_modules");
	return existsSync(path) ? readdirSync(path).filter((name) => !name.startsWith(".")) : [];
}

on([...RELEASES, ON_BUN])("both extensions work after the README's copy command, in a new home", async (world) => {
	const [command] = /^.*\bcp .*$/m.exec(readFileSync(join(ROOT, "README.md"), "utf8"));
	mkdirSync(world.path(".pi"));
	symlinkSync(world.path("agent"), world.path(".pi/agent"));
	sh(ROOT, "env", `HOME=${world.dir}`, "sh", "-c", command);
	expect(await exercise(world)).toEqual(BOTH);
});

on(OTHER_PI ? [] : [{ ...OLD, name: `${OLD.name} on Bun`, runtime: ON_BUN.runtime }])(
	"the cap works where Bun resolves its import to another copy of pi",
	async (world) => {
		world.write("node_modules/@mariozechner/.keep", "");
		symlinkSync(
			dependency("@earendil-works/pi-coding-agent"),
			world.path("node_modules/@mariozechner/pi-coding-agent"),
		);
		copy(world, CONTEXT_CAP, "agent/extensions");
		expect(await exercise(world)).toEqual({ noted: false, compacted: true });
	},
);

onBoth("each extension works alone in an empty folder", async (world) => {
	expect(await exercise(world, { also: [copy(world, PROVENANCE, "a")] })).toEqual({ noted: true, compacted: false });
	expect(await exercise(world, { also: [copy(world, CONTEXT_CAP, "b")] })).toEqual({ noted: false, compacted: true });
});

onBoth("both extensions work after pi install . in the package's folder, until pi remove .", async (world) => {
	for (const path of [PROVENANCE, CONTEXT_CAP, join(ROOT, "package.json")]) copy(world, path, "project");
	await install(world, ".");
	expect(await exercise(world)).toEqual(BOTH);
	expect((await world.run({ model: null, args: ["remove", "."] })).code).toBe(0);
	expect(await exercise(world)).toEqual({ noted: false, compacted: false });
});

for (const [how, folder] of [["copied", "agent/extensions"], ["installed from a folder", "project"]]) {
	onBoth(`/reload takes up a newer version of files that were ${how}`, async (world) => {
		const paths = [PROVENANCE, CONTEXT_CAP].map((path) => copy(world, path, folder));
		if (folder === "project") {
			copy(world, join(ROOT, "package.json"), folder);
			await install(world, ".");
		}
		const pi = await world.start({ also: [TEST_COMMANDS] });
		// Both files show every message through one function, which this newer version changes.
		for (const path of paths) writeFileSync(path, readFileSync(path, "utf8").replaceAll("${NAME}: ", "new ${NAME}: "));
		expect(await pi.command("/provenance")).toStartWith("provenance: ");
		await pi.prompt("/do-reload");
		expect(await pi.command("/provenance")).toStartWith("new provenance: ");
		expect(await pi.command("/context-cap")).toStartWith("new context-cap: ");
	});
}

onBoth("pi list names the folder in which the README finds the old package's config.json", async (world) => {
	await install(world, dependency("pi-assistant-provenance"));
	const { stdout } = await world.run({ model: null, args: ["list"] });
	const [, path] = /`(extensions\/\S+config\.json)`/.exec(readFileSync(join(ROOT, "README.md"), "utf8"));
	expect(existsSync(join(stdout.trim().split("\n").at(-1).trim(), `${path}.example`))).toBe(true);
});

onBoth("the tarball installs with no dependencies, and one extension can be enabled alone", async (world) => {
	const tarball = pack(world);
	const files = sh(world.dir, "tar", "xvzf", tarball).split("\n").filter((file) =>
		!/^package\/docs\/.*\.md$/.test(file)
	);
	expect(files.map((file) => basename(file)).sort())
		.toEqual(["LICENSE", "README.md", "context-cap.ts", "package.json", "provenance.ts"]);
	// Before 0.75.0, pi would install an npm package into npm's global folder, outside this test's world.
	const isUnpacked = !world.release.isAtLeast("0.75.0");
	const name = "pi-provenance-and-context-cap";
	await install(world, isUnpacked ? world.path("package") : `npm:${name}@file:${tarball}`);
	expect(installedPackages(world.path(isUnpacked ? "package" : "agent/npm"))).toEqual(isUnpacked ? [] : [name]);
	expect(await exercise(world)).toEqual(BOTH);

	const [source] = JSON.parse(readFileSync(world.path("agent/settings.json"), "utf8")).packages;
	world.settings({ packages: [{ source, extensions: ["context-cap.ts"] }] });
	expect(await exercise(world)).toEqual({ noted: false, compacted: true });
});

onBoth("both extensions work after pi install from a git URL", async (world) => {
	const repo = world.path("served/owner/name");
	for (const file of sh(ROOT, "git", "ls-files", "--cached", "--others", "--exclude-standard").split("\n")) {
		if (existsSync(join(ROOT, file))) world.write(`served/owner/name/${file}`, readFileSync(join(ROOT, file)));
	}
	sh(repo, "git", "init");
	sh(repo, "git", "add", ".");
	sh(repo, "git", "-c", "user.name=test", "-c", "user.email=test@example.com", "commit", "-m", "Snapshot");

	const port = freePort();
	const flags = [
		"--verbose",
		"--export-all",
		"--listen=127.0.0.1",
		`--port=${port}`,
		`--base-path=${world.path("served")}`,
	];
	const daemon = spawn(join(sh(repo, "git", "--exec-path"), "git-daemon"), flags);
	try {
		await new Promise((ready) => daemon.stderr.once("data", ready));
		await install(world, `git:git://localhost:${port}/owner/name`);
	} finally {
		daemon.kill();
	}
	const [clone] = new Bun.Glob("agent/git/**/provenance.ts").scanSync(world.dir);
	expect(installedPackages(dirname(world.path(clone)))).toEqual([]);
	expect(await exercise(world)).toEqual(BOTH);
});
