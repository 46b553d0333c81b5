// Joins the microphone, the model's worker and the loudspeaker. Sound passes between the last two without this thread.
import { download, loadEngine, startWorker } from "./downloads.js";

const MICROPHONE_FAULTS = {
  NotAllowedError: "the browser may not use it. Allow the microphone for this page, and try again.",
  NotFoundError: "none was found.",
  NotReadableError: "it could not be opened. Another program may be using it.",
};

async function openMicrophone(channels) {
  if (!navigator.mediaDevices) throw new Error("browsers offer it only to pages on HTTPS or on localhost.");
  // The browser's own processing would be taken for the model's.
  const audio = { channelCount: channels, echoCancellation: false, noiseSuppression: false, autoGainControl: false };
  try {
    return await navigator.mediaDevices.getUserMedia({ audio });
  } catch (error) {
    throw new Error(MICROPHONE_FAULTS[error.name] ?? error.message);
  }
}

export async function loadLiveEngine(modelFile) {
  const [engine, worklet] = await Promise.all([loadEngine("live-worker.js", modelFile), download("live-audio.js")]);
  return { ...engine, worklet: worklet.url };
}

/**
 * Plays the microphone through a streaming model until `stop` is called or `signal` aborts. Either keeps the recording.
 * `choose` takes 0 for the microphone, or a source's number. `onMessage` gets the worker's reports, and `finished` resolves
 * after the last. One with `tracks` also has `missed`: the seconds that passed without the browser giving sound.
 */
export async function listen(engine, signal, onMessage) {
  signal.throwIfAborted();
  const { sample_rate: sampleRate, channels, block_length: blockLength } = engine.metadata;
  const context = new AudioContext({ sampleRate, latencyHint: "interactive" });
  const { port1, port2 } = new MessageChannel();
  let worker, microphone, node, began, ended, markReady;
  const ready = new Promise((resolve) => (markReady = resolve));
  const closeMicrophone = () => microphone?.getTracks().forEach((track) => track.stop());
  const release = () => {
    closeMicrophone();
    if (context.state !== "closed") context.close();
    worker.terminate();
  };
  const stop = () => {
    ended ??= performance.now();
    closeMicrophone();
    node.port.postMessage({ stop: true }); // By way of the audio thread, so that it overtakes no sound.
  };
  const finished = new Promise((resolve, reject) => {
    signal.addEventListener("abort", () => (node ? stop() : reject(signal.reason)));
    const receive = (data) => {
      if (data.ready) markReady();
      else if (data.finished) resolve();
      else onMessage({ ...data, missed: ((ended ?? performance.now()) - began) / 1000 - data.heardSeconds });
    };
    worker = startWorker(engine, receive, reject);
  }).finally(release);
  worker.postMessage({ model: engine.bytes, runtime: engine.runtime, port: port1 }, [port1]);

  try {
    const opening = openMicrophone(channels).then((opened) => {
      microphone = opened;
      if (context.state === "closed") release(); // The job ended while the browser was asking for permission.
    });
    await Promise.race([finished, Promise.all([opening, ready, context.audioWorklet.addModule(engine.worklet)])]);
    node = new AudioWorkletNode(context, "live", {
      channelCount: channels,
      channelCountMode: "explicit",
      outputChannelCount: [channels],
      processorOptions: { blockLength, channels },
    });
    node.port.postMessage({ worker: port2 }, [port2]);
    context.createMediaStreamSource(microphone).connect(node).connect(context.destination);
    began = performance.now();
    microphone.getAudioTracks()[0].addEventListener("ended", stop); // It was unplugged.
    return { finished, stop, choose: (track) => node.port.postMessage({ track }) };
  } catch (error) {
    release();
    throw error;
  }
}
