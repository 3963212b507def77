/** A small seeded generator: the same seed gives the same cases on every machine. */
export function seeded(seed) {
	let state = Math.imul(seed, 2654435761) | 1;
	const below = (limit) => {
		state ^= state << 13;
		state ^= state >>> 17;
		state ^= state << 5;
		return Math.floor((state >>> 0) / 2 ** 32 * limit);
	};
	return { below, chance: (percent) => below(100) < percent, pick: (items) => items[below(items.length)] };
}
