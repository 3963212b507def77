// Installs the pinned dev dependencies, unless node_modules already holds this very lock file.
import { execSync } from "node:child_process";
import { copyFileSync, existsSync, readFileSync } from "node:fs";

const stamp = "node_modules/.installed-lock.json";
if (!existsSync(stamp) || !readFileSync(stamp).equals(readFileSync("package-lock.json"))) {
	console.error("Installing Bun, Deno, Node 22 and both supported releases of pi...");
	execSync("npm ci --include=dev --no-audit --no-fund --loglevel=error", { stdio: ["ignore", 2, 2] });
	copyFileSync("package-lock.json", stamp);
}
