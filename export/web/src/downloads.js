// Fetches each of the page's own files once and keeps it, so that a page that has loaded needs no connection.
import { supportsFeature } from "@litertjs/core";

import { readMetadata } from "./tflite.js";

/** A fault of one of the page's own files, and not of the visitor's sound. Trying again may mend it. */
export class LoadError extends Error {
  constructor(name, reason) {
    super(`The ${name.startsWith("example") ? "example" : "model"} could not be loaded: ${name} ${reason}`);
  }
}

const downloads = new Map();

/** Makes the next try fetch the file anew. */
function unusable(name, reason) {
  downloads.delete(name);
  return new LoadError(name, reason);
}

export function download(name) {
  if (!downloads.has(name)) downloads.set(name, fetchBlob(name));
  return downloads.get(name);
}

async function fetchBlob(name) {
  const offline = () => Promise.reject(unusable(name, "did not arrive. Check the connection."));
  const response = await fetch(name).catch(offline);
  if (!response.ok) throw unusable(name, `did not arrive. The server answered ${response.status}.`);
  const blob = await response.blob().catch(offline);
  return { blob, url: URL.createObjectURL(blob) };
}

async function loadModel(name) {
  const bytes = new Uint8Array(await (await download(name)).blob.arrayBuffer());
  try {
    return { name, bytes, metadata: readMetadata(bytes) };
  } catch (error) {
    throw unusable(name, error instanceof RangeError ? "is cut off." : error.message);
  }
}

/** All that a worker needs to run a model: `script` is the worker's address, and `runtime` those of LiteRT's two files. */
export async function loadEngine(worker, modelFile) {
  const variant = (await supportsFeature("relaxedSimd")) ? "litert_wasm_internal" : "litert_wasm_compat_internal";
  const urls = [worker, `${variant}.js`, `${variant}.wasm`].map(async (name) => (await download(name)).url);
  const [model, script, glue, wasm] = await Promise.all([loadModel(modelFile), ...urls]);
  return { ...model, script, runtime: { glue, wasm } };
}

/** Starts an engine's worker. `onFailure` gets any error of it, and `onMessage` all else that it posts. */
export function startWorker({ name, script }, onMessage, onFailure) {
  const worker = new Worker(script);
  worker.onerror = () => onFailure(new LoadError(name, "could not be started."));
  worker.onmessage = ({ data }) => {
    if (data.error) onFailure(data.loading ? unusable(name, data.error) : new Error(data.error));
    else onMessage(data);
  };
  return worker;
}
