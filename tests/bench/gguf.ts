// Writes a model file for llama.cpp that has a real tokenizer and chat template, and no trained weights.
//
// Its one block is all zeros, so the next token depends only on the last one. The vocabulary gets two more tokens: a
// whole sentence and a whole tool call. The model says the sentence and stops. With a `logit_bias`, it makes the call.
import { Buffer } from "node:buffer";
import { writeFileSync } from "node:fs";

const WIDTH = 32;
const ALIGNMENT = 32;
const TOKEN_TYPES = { normal: 1, control: 3, userDefined: 4 };

const SENTENCE = "This is all that I ever say.";
export const READ_FILE = "notes.txt";
const TOOL_CALL = `<tool_call>\n{"name": "read", "arguments": {"path": "${READ_FILE}"}}\n</tool_call>`;

const bytesOf = (typedArray) => Buffer.from(typedArray.buffer);
const u32 = (number) => bytesOf(Uint32Array.of(number));
const u64 = (number) => bytesOf(BigUint64Array.of(BigInt(number)));
const string = (text) => Buffer.concat([u64(Buffer.byteLength(text)), Buffer.from(text)]);

/** A metadata value is the number of its type, and then its bytes. */
const VALUE = {
	count: (number) => [u32(4), u32(number)],
	float: (number) => [u32(6), bytesOf(Float32Array.of(number))],
	text: (text) => [u32(8), string(text)],
	texts: (list) => [u32(9), u32(8), u64(list.length), Buffer.concat(list.map(string))],
	integers: (list) => [u32(9), u32(5), u64(list.length), bytesOf(Int32Array.from(list))],
};

/** The tokens of a Hugging Face `tokenizer.json` in the order of their ids, and then ours. */
function vocabularyOf({ model, added_tokens: added }) {
	const tokens = [];
	for (const [text, id] of Object.entries(model.vocab)) tokens[id] = { text, type: "normal" };
	for (const { id, content, special } of added) {
		tokens[id] = { text: content, type: special ? "control" : "userDefined" };
	}
	return [...tokens, ...[SENTENCE, TOOL_CALL].map((text) => ({ text, type: "userDefined" }))];
}

/** Each tensor as its name, its dimensions and its values. */
function tensorsFor(size, { sentence, call, end }) {
	const [embedding, output] = [new Float32Array(size * WIDTH), new Float32Array(size * WIDTH)];
	// The first place of an embedding means "say the sentence", and the second "stop".
	for (let id = 0; id < size; id++) embedding[id * WIDTH + Number(id === sentence || id === call)] = 1;
	output[sentence * WIDTH] = 10;
	output[end * WIDTH + 1] = 100;
	const ones = (name) => [name, [WIDTH], new Float32Array(WIDTH).fill(1)];
	const zeros = (name) => [`blk.0.${name}`, [WIDTH, WIDTH], new Float32Array(WIDTH * WIDTH)];
	return [
		["token_embd", [WIDTH, size], embedding],
		["output", [WIDTH, size], output],
		...["output_norm", "blk.0.attn_norm", "blk.0.ffn_norm"].map(ones),
		...["attn_q", "attn_k", "attn_v", "attn_output", "ffn_gate", "ffn_up", "ffn_down"].map(zeros),
	];
}

/** Writes the file, given Qwen3's `tokenizer.json` and any chat template. Returns the id of the tool call's token. */
export function writeModel(path, tokenizer, template) {
	const tokens = vocabularyOf(tokenizer);
	const idOf = (wanted) => tokens.findLastIndex(({ text }) => text === wanted);
	const ids = { sentence: idOf(SENTENCE), call: idOf(TOOL_CALL), end: idOf("<|im_end|>") };
	const metadata = Object.entries({
		"general.architecture": VALUE.text("llama"),
		"llama.context_length": VALUE.count(131_072),
		"llama.block_count": VALUE.count(1),
		"llama.embedding_length": VALUE.count(WIDTH),
		"llama.feed_forward_length": VALUE.count(WIDTH),
		"llama.attention.head_count": VALUE.count(1),
		"llama.attention.layer_norm_rms_epsilon": VALUE.float(1e-6),
		"tokenizer.ggml.model": VALUE.text("gpt2"),
		"tokenizer.ggml.pre": VALUE.text("qwen2"),
		"tokenizer.ggml.tokens": VALUE.texts(tokens.map(({ text }) => text)),
		"tokenizer.ggml.token_type": VALUE.integers(tokens.map(({ type }) => TOKEN_TYPES[type])),
		"tokenizer.ggml.merges": VALUE.texts(tokenizer.model.merges.map((pair) => pair.join(" "))),
		"tokenizer.ggml.bos_token_id": VALUE.count(idOf("<|endoftext|>")),
		"tokenizer.ggml.eos_token_id": VALUE.count(ids.end),
		"tokenizer.chat_template": VALUE.text(template),
	});
	const tensors = tensorsFor(tokens.length, ids);
	const header = [Buffer.from("GGUF"), u32(3), u64(tensors.length), u64(metadata.length)];
	for (const [key, value] of metadata) header.push(string(key), ...value);
	// Every tensor is F32, which is type 0, and its size is a multiple of the alignment.
	let offset = 0;
	for (const [name, dimensions, values] of tensors) {
		header.push(string(`${name}.weight`), u32(dimensions.length), ...dimensions.map(u64), u32(0), u64(offset));
		offset += values.byteLength;
	}
	const head = Buffer.concat(header);
	const padding = Buffer.alloc((ALIGNMENT - head.length % ALIGNMENT) % ALIGNMENT);
	writeFileSync(path, Buffer.concat([head, padding, ...tensors.map(([, , values]) => bytesOf(values))]));
	return ids.call;
}
