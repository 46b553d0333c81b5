// Separates one of the visitor's files in a worker of its own.
import { startWorker } from "./downloads.js";

/** Returns each channel at the model's rate. */
export async function decode(file, rate) {
  if (!file.size) throw new Error("it is empty.");
  const context = new OfflineAudioContext(1, 1, rate);
  try {
    const audio = await context.decodeAudioData(await file.arrayBuffer());
    return Array.from({ length: audio.numberOfChannels }, (_, channel) => audio.getChannelData(channel));
  } catch {
    throw new Error(
      "this browser cannot read it as audio. It may be damaged, too long or of another kind. Try WAV, FLAC, MP3 or Ogg.",
    );
  }
}

/** Resolves to what `finishTogether` gives. */
export function separatePlanes(engine, planes, signal, onProgress) {
  signal.throwIfAborted();
  let worker;
  return new Promise((resolve, reject) => {
    signal.addEventListener("abort", () => reject(signal.reason));
    worker = startWorker(engine, (data) => (data.tracks ? resolve(data) : onProgress(data.progress)), reject);
    worker.postMessage({ model: engine.bytes, runtime: engine.runtime, planes }, planes.map((plane) => plane.buffer));
  }).finally(() => worker?.terminate()); // This is also the only way to give its memory back.
}
