// Joins the microphone, the model's worker and the loudspeaker. Sound passes between the last two without this thread.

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

/**
 * Plays the microphone through a streaming model until `stop` is called or `signal` aborts.
 * `choose` takes 0 for the microphone, or a source's number. `recording` then resolves to the tracks' last minutes.
 */
export async function listen(bytes, metadata, signal, onReport) {
  signal.throwIfAborted();
  const { sample_rate: sampleRate, channels, block_length: blockLength } = metadata;
  const context = new AudioContext({ sampleRate, latencyHint: "interactive" });
  const worker = new Worker("live-worker.js");
  const { port1, port2 } = new MessageChannel();
  let microphone = null;
  let markReady;
  const ready = new Promise((resolve) => (markReady = resolve));
  const release = () => {
    microphone?.getTracks().forEach((track) => track.stop());
    if (context.state !== "closed") context.close();
    worker.terminate();
  };
  const recording = new Promise((resolve, reject) => {
    signal.addEventListener("abort", () => reject(signal.reason));
    worker.onerror = () => reject(new Error("the model could not be started. Reload the page."));
    worker.onmessage = ({ data }) => {
      if (data.error) reject(new Error(data.error));
      else if (data.tracks) resolve(data);
      else if (data.ready) markReady();
      else onReport(data);
    };
  }).finally(release);
  worker.postMessage({ model: bytes, port: port1 }, [port1]);

  try {
    const opening = openMicrophone(channels).then((opened) => {
      microphone = opened;
      if (context.state === "closed") release(); // The job ended while the browser was asking for permission.
    });
    await Promise.race([recording, Promise.all([opening, ready, context.audioWorklet.addModule("live-audio.js")])]);
    const node = new AudioWorkletNode(context, "live", {
      channelCount: channels,
      channelCountMode: "explicit",
      outputChannelCount: [channels],
      processorOptions: { blockLength, channels },
    });
    node.port.postMessage({ worker: port2 }, [port2]);
    context.createMediaStreamSource(microphone).connect(node).connect(context.destination);
    const stop = () => worker.postMessage({ stop: true });
    microphone.getAudioTracks()[0].addEventListener("ended", stop); // It was unplugged.
    return { recording, stop, choose: (track) => node.port.postMessage({ track }) };
  } catch (error) {
    release();
    throw error;
  }
}
