#!/usr/bin/env node
// Builds the page around a model, and serves it to this machine or writes it out for any static host.
import { execSync } from "node:child_process";
import { cpSync, existsSync, mkdtempSync, readFileSync, readdirSync, rmSync, statSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, parse } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";

import { readMetadata, streamAlone } from "./src/tflite.js";

const DEFAULT_LABELS = { speech2: "Separate talkers", "speech-noise": "Remove noise" };
const SEPARATES_TALKERS = /^(speech\d|wavesplit)/;
const LOWEST_RATE = 3000;
const USAGE = `Usage: node export/web/serve.js [MODEL…] [--live MODEL] [--port 8000] [--output FOLDER]

Serves the page on 127.0.0.1. A MODEL is a preset's name or a .tflite file, and the visitor chooses among them.
The default is ${Object.keys(DEFAULT_LABELS).join(" and ")}.
The microphone goes through --live, or else through a MODEL that streams, or through the preset MODEL-stream.
With --output it writes the site to a new folder instead.`;
const HERE = fileURLToPath(new URL(".", import.meta.url));
const PACKAGE = join(HERE, "../../kerasep");
const RUNTIME = join(HERE, "node_modules/@litertjs/core/wasm");
const PRESETS = readdirSync(join(PACKAGE, "presets"));

const isPreset = (name) => PRESETS.includes(name) && !statSync(name, { throwIfNoEntry: false })?.isFile();
const pathOf = (name) => (isPreset(name) ? join(PACKAGE, "presets", name, "model.tflite") : name);

/** Returns whether the model streams. */
function checkModel(name, mustStream) {
  try {
    const bytes = readFileSync(pathOf(name));
    const metadata = readMetadata(bytes);
    if (metadata.sample_rate < LOWEST_RATE) throw new Error("works at a rate at which browsers decode no audio.");
    if (mustStream) streamAlone(bytes);
    return Boolean(metadata.block_length);
  } catch (error) {
    const unreadable = `cannot be read. Give a .tflite file from \`kerasep export\`, or one of ${PRESETS.join(", ")}.`;
    throw new Error(`${name}: ${error.code ? unreadable : error.message}`);
  }
}

/** One choice on the page. `model` is for files, and `live` for the microphone. */
function taskOf(model, label, chosenLive) {
  const sibling = isPreset(model) && isPreset(`${model}-stream`) ? `${model}-stream` : null;
  const ownLive = checkModel(model) ? model : sibling;
  const live = chosenLive ?? ownLive;
  if (live) checkModel(live, true);
  return { label, model, live, noun: isPreset(model) && SEPARATES_TALKERS.test(model) ? "talker" : "source" };
}

/** Copies each model to the site once, and returns the tasks with the names that they have there. */
function copyModels(tasks, site) {
  const copies = new Map();
  const copy = (name, stem) => {
    if (!copies.has(name)) {
      copies.set(name, `${stem}.tflite`);
      cpSync(pathOf(name), join(site, copies.get(name)));
    }
    return copies.get(name);
  };
  return tasks.map((task, index) => {
    const number = index ? `-${index + 1}` : "";
    return { ...task, model: copy(task.model, `model${number}`), live: task.live && copy(task.live, `live${number}`) };
  });
}

async function build(tasks, site) {
  if (!existsSync(RUNTIME)) execSync("npm ci --no-audit --no-fund", { cwd: HERE, stdio: ["ignore", 2, 2] });
  const esbuild = await import("esbuild");
  // LiteRT.js loads its runtime with importScripts, which module workers lack, so the scripts are bundled.
  const entryPoints = ["page.js", "worker.js", "live-worker.js", "live-audio.js"].map((name) => join(HERE, "src", name));
  await esbuild.build({ entryPoints, bundle: true, outdir: site, define: { TASKS: JSON.stringify(copyModels(tasks, site)) } });
  for (const name of ["index.html", "page.css"]) cpSync(join(HERE, "src", name), join(site, name));
  for (const name of readdirSync(RUNTIME).filter((name) => !/threaded|jspi/.test(name))) {
    cpSync(join(RUNTIME, name), join(site, name));
  }
  const example = join(PACKAGE, "clips/example.flac");
  if (existsSync(example)) cpSync(example, join(site, "example.flac"));
  return esbuild;
}

async function main() {
  const text = { type: "string" };
  const options = { port: { ...text, default: "8000" }, output: text, live: text, help: { type: "boolean" } };
  const { values, positionals } = parseArgs({ options, allowPositionals: true });
  if (values.help) return console.log(USAGE);
  const labelled = positionals.length ? positionals.map((name) => [name, parse(name).name]) : Object.entries(DEFAULT_LABELS);
  const tasks = labelled.map(([model, label]) => taskOf(model, label, values.live));
  if (values.output) {
    if (existsSync(values.output)) throw new Error(`${values.output}: exists already. Name a new folder.`);
    await build(tasks, values.output);
    return console.log(values.output);
  }
  const site = mkdtempSync(join(tmpdir(), "kerasep-web-"));
  process.on("exit", () => rmSync(site, { recursive: true, force: true }));
  for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit());
  const esbuild = await build(tasks, site);
  process.on("exit", () => esbuild.stop()); // Its server is a process of its own, which would outlive this one.
  const server = await esbuild.context({});
  const { port } = await server.serve({ servedir: site, host: "127.0.0.1", port: Number(values.port) });
  console.log(`http://127.0.0.1:${port}/`);
}

main().catch((error) => {
  console.error(error.message);
  process.exit(1);
});
