#!/usr/bin/env node
// Builds the page around a model, and serves it to this machine or writes it out for any static host.
import { execSync } from "node:child_process";
import { cpSync, existsSync, mkdtempSync, readFileSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";

import { readMetadata, streamAlone } from "./src/tflite.js";

const LIVE_PRESET = "speech-noise-stream";
const USAGE = `Usage: node export/web/serve.js [MODEL.tflite] [--live STREAM.tflite] [--port 8000] [--output FOLDER]

Serves the page on 127.0.0.1, with the preset speech2 unless a model is given.
The microphone goes through --live, or else through MODEL if that streams, or with neither through ${LIVE_PRESET}.
With --output it writes the site to a new folder instead.`;
const HERE = fileURLToPath(new URL(".", import.meta.url));
const PACKAGE = join(HERE, "../../kerasep");
const RUNTIME = join(HERE, "node_modules/@litertjs/core/wasm");

const preset = (name) => join(PACKAGE, "presets", name, "model.tflite");

/** Returns whether the model streams. */
function checkModel(path, mustStream) {
  try {
    const bytes = readFileSync(path);
    const metadata = readMetadata(bytes);
    if (mustStream) streamAlone(bytes);
    return Boolean(metadata.block_length);
  } catch (error) {
    throw new Error(`${path}: ${error.code ? "cannot be read. Give a .tflite file from `kerasep export`." : error.message}`);
  }
}

async function build(model, live, site) {
  if (!existsSync(RUNTIME)) execSync("npm ci --no-audit --no-fund", { cwd: HERE, stdio: ["ignore", 2, 2] });
  const esbuild = await import("esbuild");
  // LiteRT.js loads its runtime with importScripts, which module workers lack, so the scripts are bundled.
  const entryPoints = ["page.js", "worker.js", "live-worker.js", "live-audio.js"].map((name) => join(HERE, "src", name));
  const liveFile = live === model ? "model.tflite" : live && "live.tflite";
  await esbuild.build({ entryPoints, bundle: true, outdir: site, define: { LIVE_MODEL: JSON.stringify(liveFile) } });
  for (const name of ["index.html", "page.css"]) cpSync(join(HERE, "src", name), join(site, name));
  for (const name of readdirSync(RUNTIME).filter((name) => !/threaded|jspi/.test(name))) {
    cpSync(join(RUNTIME, name), join(site, name));
  }
  cpSync(model, join(site, "model.tflite"));
  if (live) cpSync(live, join(site, liveFile));
  const example = join(PACKAGE, "clips/example.flac");
  if (existsSync(example)) cpSync(example, join(site, "example.flac"));
  return esbuild;
}

async function main() {
  const text = { type: "string" };
  const options = { port: { ...text, default: "8000" }, output: text, live: text, help: { type: "boolean" } };
  const { values, positionals } = parseArgs({ options, allowPositionals: true });
  if (values.help) return console.log(USAGE);
  const model = positionals[0] ?? preset("speech2");
  const streams = checkModel(model);
  const live = values.live ?? (streams ? model : positionals.length ? null : preset(LIVE_PRESET));
  if (live) checkModel(live, true);
  if (values.output) {
    if (existsSync(values.output)) throw new Error(`${values.output}: exists already. Name a new folder.`);
    await build(model, live, values.output);
    return console.log(values.output);
  }
  const site = mkdtempSync(join(tmpdir(), "kerasep-web-"));
  process.on("exit", () => rmSync(site, { recursive: true, force: true }));
  for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit());
  const esbuild = await build(model, live, site);
  process.on("exit", () => esbuild.stop()); // Its server is a process of its own, which would outlive this one.
  const server = await esbuild.context({});
  const { port } = await server.serve({ servedir: site, host: "127.0.0.1", port: Number(values.port) });
  console.log(`http://127.0.0.1:${port}/`);
}

main().catch((error) => {
  console.error(error.message);
  process.exit(1);
});
