// Under PI_OFFLINE, pi's own llama.cpp provider lists no models. `/list-llama` asks the server in $LLAMA_BASE_URL.
export default function (pi) {
	pi.registerCommand("list-llama", {
		handler: (_, ctx) => ctx.modelRegistry.refresh({ providers: ["llama.cpp"], allowNetwork: true }),
	});
}
