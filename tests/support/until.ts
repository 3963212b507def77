/** Waits for a condition. After 20 seconds it fails the test, and says what it waited for: by default, the code. */
export async function until(condition, awaited = String(condition)) {
	for (let tries = 0; !await condition(); tries++) {
		if (tries === 1000) throw new Error(`Waited in vain for ${awaited}`);
		await Bun.sleep(20);
	}
}
