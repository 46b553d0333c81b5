// The page: takes a recording, hands it to a worker, and shows what comes back.
import { listen } from "./live.js";
import { createPlayer, removePlayers, titleOf } from "./player.js";
import { readMetadata } from "./tflite.js";

const element = (id) => document.getElementById(id);
const model = loadModel("model.tflite");
let job = null;
let nextWorker = startWorker(); // It loads while the user chooses a file.

function startWorker() {
  const worker = new Worker("worker.js");
  return { worker, failure: new Promise((resolve) => (worker.onerror = resolve)) };
}

async function loadModel(file) {
  const response = await fetch(file);
  const bytes = new Uint8Array(await response.arrayBuffer());
  return { bytes, metadata: readMetadata(bytes) };
}

/** `state` is idle, busy, live, done or failed; the style sheet shows the parts that belong to it. */
function show(state, message) {
  const hadFocus = document.activeElement.closest("#working, #live");
  document.body.dataset.state = state;
  element("status").textContent = state === "failed" ? "" : message;
  element("problem").textContent = state === "failed" ? message : "";
  if (hadFocus && state !== "busy") element("file").focus();
}

/** Returns each channel at the model's rate. */
async function decode(file, rate) {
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

function runInWorker(bytes, planes, signal) {
  return new Promise((resolve, reject) => {
    const { worker, failure } = nextWorker;
    const abort = () => ending(reject, signal.reason);
    const ending = (settle, value) => {
      signal.removeEventListener("abort", abort);
      worker.terminate(); // This is also the only way to give its memory back.
      nextWorker = startWorker();
      settle(value);
    };
    signal.addEventListener("abort", abort);
    failure.then(() => ending(reject, new Error("the model could not be started. Reload the page.")));
    worker.onmessage = ({ data }) => {
      if (data.tracks) ending(resolve, data.tracks);
      else if (data.error) ending(reject, new Error(data.error));
      else element("progress").value = data.progress;
    };
    worker.postMessage({ model: bytes, planes }, planes.map((plane) => plane.buffer));
  });
}

function showTracks(tracks, fileName, sourceNames) {
  const stem = fileName.replace(/\.[^.]*$/, "");
  const peak = Math.max(...tracks.map(({ outline }) => Math.max(...outline)), Number.MIN_VALUE);
  const players = ["mixture", ...sourceNames].map((name, index) =>
    createPlayer({ ...tracks[index], peak, title: titleOf(name), fileName: `${stem}-${name}.wav` }),
  );
  element("tracks").replaceChildren(...players);
}

/** Ends the job before, and returns the signal that ends this one. */
function startJob(message) {
  job?.abort();
  job = new AbortController();
  removePlayers(element("tracks"));
  element("progress").removeAttribute("value");
  show("busy", message);
  return job.signal;
}

async function separate(file) {
  const signal = startJob(`Reading ${file.name}…`);
  try {
    const { bytes, metadata } = await model;
    const start = performance.now();
    const planes = await decode(file, metadata.sample_rate);
    signal.throwIfAborted();
    const seconds = planes[0].length / metadata.sample_rate;
    show("busy", `Separating ${file.name}…`);
    showTracks(await runInWorker(bytes, planes, signal), file.name, metadata.source_names);
    performance.measure("separation", { start });
    show("done", `Separated ${file.name}, ${seconds.toFixed(1)} seconds long.`);
  } catch (error) {
    if (!signal.aborted) show("failed", `${file.name} could not be separated: ${error.message}`);
  }
}

/** The switch between the microphone, which is track 0, and each source. The first source starts chosen. */
function showChoices(sourceNames, choose) {
  const choices = ["microphone", ...sourceNames].map((name, track) => {
    const input = Object.assign(document.createElement("input"), { type: "radio", name: "heard", checked: track === 1 });
    input.addEventListener("change", () => choose(track));
    const label = Object.assign(document.createElement("label"), { className: "button" });
    label.append(input, titleOf(name));
    return label;
  });
  element("choices").replaceChildren(...choices);
}

async function separateLive() {
  const signal = startJob("Opening the microphone…");
  try {
    const { bytes, metadata } = await loadModel(LIVE_MODEL);
    const session = await listen(bytes, metadata, signal, ({ load, gaps }) => {
      const stutter = gaps ? ` The sound has broken off ${gaps === 1 ? "once" : `${gaps} times`}.` : "";
      element("load").textContent = `The model takes ${Math.round(100 * load)} % of one core.${stutter}`;
    });
    showChoices(metadata.source_names, session.choose);
    element("load").textContent = "";
    element("stop").onclick = session.stop;
    show("live", "Listening. Wear headphones, or the microphone will hear the output.");
    element("stop").focus();
    const { tracks, seconds } = await session.recording;
    if (!seconds) return show("idle", "Stopped.");
    showTracks(tracks, "microphone", metadata.source_names);
    show("done", `Stopped. These are the last ${seconds.toFixed(1)} seconds.`);
  } catch (error) {
    if (!signal.aborted) show("failed", `The microphone could not be separated: ${error.message}`);
  }
}

element("microphone").hidden = !LIVE_MODEL;
element("microphone").addEventListener("click", separateLive);
element("file").addEventListener("change", ({ target }) => {
  if (target.files.length) separate(target.files[0]);
  target.value = ""; // Otherwise the same file could not be chosen twice.
});
element("example").addEventListener("click", async () => {
  separate(new File([await (await fetch("example.flac")).blob()], "example.flac"));
});
element("cancel").addEventListener("click", () => {
  job.abort();
  show("idle", "Cancelled.");
});
for (const type of ["dragover", "dragleave", "drop"]) {
  addEventListener(type, (event) => {
    event.preventDefault();
    element("drop").classList.toggle("dragging", type === "dragover");
    if (type === "drop" && event.dataTransfer.files.length) separate(event.dataTransfer.files[0]);
  });
}

model.then(
  ({ metadata: { sample_rate: rate, channels, source_names: names } }) => {
    const layout = { 1: "mono", 2: "stereo" }[channels] ?? `${channels}-channel`;
    element("model").textContent = `This model gives ${names.length} ${layout} sources at ${rate / 1000} kHz.`;
  },
  (error) => show("failed", `The model could not be loaded: model.tflite ${error.message}`),
);
