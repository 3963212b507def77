// Points the session's model, a built-in one too, at the server in $SERVER.
import process from "node:process";

export default function (pi) {
	pi.on("session_start", (_, ctx) => {
		ctx.model.baseUrl = process.env.SERVER;
	});
}
