// The page: takes files or the microphone, runs one job at a time on them, and says how it goes.
// The build defines TASKS. Each has a `label`, a `model` file, perhaps a `live` one, and a `noun` for numbered sources.
import { LoadError, download, loadEngine } from "./downloads.js";
import { decode, separatePlanes } from "./file.js";
import { listen, loadLiveEngine } from "./live.js";
import { holdsUnstored, keepRecording, makeRoom, restoreRecordings, showFile } from "./results.js";

const NOTICEABLE_SECONDS = 1;

const element = (id) => document.getElementById(id);
let task = TASKS[0];
let job = null;
let sessions = 0;

/** `state` is idle, busy, live, done or failed; the style sheet shows the parts that belong to it. */
function show(state, message, retry = null) {
  const hadFocus = document.activeElement.closest("#working, #live, #retry");
  document.body.dataset.state = state;
  element("status").textContent = state === "failed" ? "" : message;
  element("problem").textContent = state === "failed" ? message : "";
  element("tasks").disabled = state === "busy" || state === "live";
  Object.assign(element("retry"), { hidden: !retry, onclick: retry });
  if (hadFocus && state !== "busy") element("file").focus();
}

function showChoices(container, labels, chosen, onChoice) {
  const choices = labels.map((text, index) => {
    const input = Object.assign(document.createElement("input"), { type: "radio", name: container, checked: index === chosen });
    input.addEventListener("change", () => onChoice(index));
    const label = Object.assign(document.createElement("label"), { className: "button" });
    label.append(input, text);
    return label;
  });
  element(container).replaceChildren(...choices);
}

/** What the files and the page call the input and each source. */
function trackNames(input, { source_names: sources }) {
  const titles = sources.map((name) => name.replace(/^source(\d+)$/, `${task.noun} $1`));
  return { names: ["mixture", ...sources], titles: [input, ...titles] };
}

/** Ends the job before, and returns the signal that ends this one. */
function startJob(message) {
  job?.abort();
  job = new AbortController();
  makeRoom();
  showProgress(message);
  return job.signal;
}

function showProgress(message) {
  element("progress").removeAttribute("value");
  show("busy", message);
}

async function separateFile(file, engine, signal) {
  const start = performance.now();
  showProgress(`Reading ${file.name}…`);
  const planes = await decode(file, engine.metadata.sample_rate);
  signal.throwIfAborted();
  const seconds = planes[0].length / engine.metadata.sample_rate;
  showProgress(`Separating ${file.name}…`);
  const result = await separatePlanes(engine, planes, signal, (share) => (element("progress").value = share));
  showFile(file.name, { ...result, ...trackNames("original", engine.metadata) });
  performance.measure("separation", { start });
  return `Separated ${file.name}, ${seconds.toFixed(1)} seconds long.`;
}

/** `getFiles` may take its time. A file that fails does not stop the others. */
async function separateFiles(getFiles) {
  const signal = startJob("Loading…");
  const [successes, problems] = [[], []];
  try {
    const [files, engine] = await Promise.all([getFiles(), loadEngine("worker.js", task.model)]);
    for (const file of files) {
      signal.throwIfAborted();
      try {
        successes.push(await separateFile(file, engine, signal));
      } catch (error) {
        if (signal.aborted || error instanceof LoadError) throw error;
        problems.push(`${file.name} could not be separated: ${error.message}`);
      }
    }
    show(problems.length ? "failed" : "done", (problems.length ? problems : successes).join(" "));
  } catch (error) {
    if (!signal.aborted) show("failed", error.message, () => separateFiles(getFiles));
  }
}

function showLiveReport({ load, gaps, progress }) {
  if (progress !== undefined) {
    if (!progress) show("busy", "The model fell behind, so it is going through the whole recording…");
    element("progress").value = progress;
    return;
  }
  const times = gaps === 1 ? "once" : `${gaps} times`;
  const stutter = gaps ? ` What you hear has broken off ${times}. The recording goes on.` : "";
  element("load").textContent = `The model takes ${Math.round(100 * load)} % of one core.${stutter}`;
}

async function separateLive() {
  const signal = startJob("Opening the microphone…");
  const began = Date.now();
  let outcome = ["idle", "Stopped."];
  sessions++;
  try {
    const engine = await loadLiveEngine(task.live);
    const naming = trackNames("microphone", engine.metadata);
    const session = await listen(engine, signal, (message) => {
      if (message.tracks) {
        const { missed, seconds } = message;
        const note = missed > NOTICEABLE_SECONDS ? `The browser gave no sound for about ${Math.round(missed)} s of it.` : "";
        keepRecording({ ...message, ...naming, began, note }, !signal.aborted);
        outcome = ["done", `Stopped. These are the last ${seconds.toFixed(1)} seconds.`];
      } else if (!signal.aborted) {
        showLiveReport(message);
      }
    });
    showChoices("choices", naming.titles, 1, session.choose);
    element("load").textContent = "";
    element("stop").onclick = session.stop;
    show("live", "Listening. Wear headphones, or the microphone will hear the output. The last five minutes are kept.");
    element("stop").focus();
    await session.finished;
    if (!signal.aborted) show(...outcome);
  } catch (error) {
    if (signal.aborted) return;
    if (error instanceof LoadError) show("failed", error.message, separateLive);
    else show("failed", `The microphone could not be separated: ${error.message}`);
  } finally {
    sessions--;
  }
}

/** Fetches a task's model while the visitor looks for a file. */
async function chooseTask(chosen) {
  task = chosen;
  const jobBefore = job;
  element("microphone").hidden = !chosen.live;
  if (document.body.dataset.state === "failed") show("idle", "");
  try {
    const { sample_rate: rate, channels, source_names: names } = (await loadEngine("worker.js", chosen.model)).metadata;
    const layout = { 1: "mono", 2: "stereo" }[channels] ?? `${channels}-channel`;
    const description = `This model gives ${names.length} ${layout} sources at ${rate / 1000} kHz.`;
    if (task === chosen) element("model").textContent = description;
  } catch (error) {
    if (task === chosen && job === jobBefore) show("failed", error.message, () => chooseTask(chosen));
  }
}

function takeFiles([...files]) {
  if (files.length) separateFiles(() => files);
}

element("microphone").addEventListener("click", separateLive);
element("file").addEventListener("change", ({ target }) => {
  takeFiles(target.files);
  target.value = ""; // Otherwise the same file could not be chosen twice.
});
element("example").addEventListener("click", () =>
  separateFiles(async () => [new File([(await download("example.flac")).blob], "example.flac")]),
);
element("cancel").addEventListener("click", () => {
  job.abort();
  show("idle", "Cancelled.");
});
for (const type of ["dragover", "dragleave", "drop"]) {
  addEventListener(type, (event) => {
    event.preventDefault();
    element("drop").classList.toggle("dragging", type === "dragover");
    if (type === "drop") takeFiles(event.dataTransfer.files);
  });
}
addEventListener("beforeunload", (event) => {
  if (sessions || holdsUnstored()) event.preventDefault();
});

element("tasks").hidden = TASKS.length < 2;
showChoices("task", TASKS.map(({ label }) => label), 0, (index) => chooseTask(TASKS[index]));
chooseTask(task);
restoreRecordings();
