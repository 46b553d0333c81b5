// LiteRT.js inside a worker, from the copies that the page holds.
import { loadAndCompile, loadLiteRt } from "@litertjs/core";

/** `prepare` gives the model's bytes. A worker can call this once. */
export async function compileModel({ glue, wasm }, prepare) {
  try {
    self.Module = { locateFile: () => wasm };
    await loadLiteRt(`${glue}#.js`); // It would take an address without that ending for a folder.
    return await loadAndCompile(prepare(), { accelerator: "wasm" });
  } catch (error) {
    const reason = `is damaged, or too much for this browser. LiteRT says: ${error.message ?? error}`;
    throw Object.assign(new Error(reason), { loading: true });
  }
}

export function postError(error) {
  postMessage({ error: error.message ?? String(error), loading: error.loading });
}
