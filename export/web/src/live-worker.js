// Runs a model's stream off the page's thread. It answers each block from the audio thread with the microphone, delayed
// to line up, and the sources. The page gets a report each second, and the last minutes when it says stop.
import { Tensor, loadAndCompile, loadLiteRt } from "@litertjs/core";

import { readMetadata, streamAlone } from "./tflite.js";
import { Track } from "./track.js";

const KEPT_SECONDS = 300;
const runtime = loadLiteRt("./");

/** Returns a function from the next block to its tracks. */
async function compile(bytes, { channels, block_length: length, latency, source_names: names }) {
  await runtime;
  const { stream } = (await loadAndCompile(streamAlone(bytes), { accelerator: "wasm" })).signatures;
  const shapes = Object.fromEntries(stream.getInputDetails().map(({ name, shape }) => [name, [...shape]]));
  const size = length * channels;
  const delayed = new Float32Array(latency * channels + size);
  const run = async (block, state) => {
    const inputs = { mixture: new Tensor(block, shapes.mixture), state: new Tensor(state, shapes.state) };
    const outputs = await stream.run(inputs);
    const values = [outputs.sources.toTypedArray(), outputs.next_state.toTypedArray()];
    for (const tensor of [...Object.values(inputs), ...Object.values(outputs)]) tensor.delete();
    return values;
  };
  let state = new Float32Array(shapes.state[0]);
  await run(new Float32Array(size), state); // The first step is slow.
  return async (block) => {
    const [sources, next] = await run(block, state);
    if (!sources.every(Number.isFinite)) throw new Error("the model gave values that are not numbers.");
    state = next;
    delayed.copyWithin(0, size).set(block, latency * channels);
    return [delayed.slice(0, size), ...names.map((_, index) => sources.slice(index * size, (index + 1) * size))];
  };
}

/** The kept blocks as tracks, without the model's delay at their start. */
function recording(kept, metadata) {
  const { channels, latency, block_length: length, sample_rate: rate } = metadata;
  const size = (kept.length * length - latency) * channels;
  if (size <= 0) return { tracks: [], seconds: 0 };
  const tracks = kept[0].map((_, index) => {
    const signal = new Float32Array(kept.length * length * channels);
    kept.forEach((block, place) => signal.set(block[index], place * length * channels));
    const track = new Track(size, metadata);
    track.append(signal.subarray(-size));
    return track.finish();
  });
  return { tracks, seconds: size / channels / rate };
}

let turn = Promise.resolve();

/** Each step needs the state of the one before, so nothing may overtake. */
function inTurn(work) {
  turn = turn.then(work).catch((error) => postMessage({ error: error.message ?? String(error) }));
}

async function start({ model, port }) {
  const metadata = readMetadata(model);
  const step = await compile(model, metadata);
  const blockSeconds = metadata.block_length / metadata.sample_rate;
  const kept = [];
  let [busy, heard] = [0, 0];
  const answer = async ({ block, gaps }) => {
    const began = performance.now();
    const tracks = await step(block);
    port.postMessage(tracks);
    if (kept.push(tracks) * blockSeconds > KEPT_SECONDS) kept.shift();
    busy += (performance.now() - began) / 1000;
    heard += blockSeconds;
    if (heard < 1) return;
    postMessage({ load: busy / heard, gaps });
    [busy, heard] = [0, 0];
  };
  port.onmessage = ({ data }) => inTurn(() => answer(data));
  onmessage = () => inTurn(() => postMessage(recording(kept, metadata)));
  postMessage({ ready: true });
}

onmessage = ({ data }) => inTurn(() => start(data));
