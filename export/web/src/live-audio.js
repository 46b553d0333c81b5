// The audio thread: sends the microphone to the worker in blocks, and plays the chosen track of those that come back.
// Channels are interleaved throughout.

const RESERVE_SECONDS = 0.03; // Held back before playing starts, since the worker answers unevenly.
const LONGEST_WAIT_SECONDS = 0.25; // More than this is dropped, so that a slow moment does not delay all that follows.
const FADE_SECONDS = 0.01;

class Live extends AudioWorkletProcessor {
  constructor({ processorOptions: { blockLength, channels } }) {
    super();
    Object.assign(this, { blockLength, channels });
    this.blocksIn = (seconds) => 1 + Math.ceil((seconds * sampleRate) / blockLength);
    this.block = new Float32Array(blockLength * channels);
    this.queue = [];
    this.heard = this.played = this.atWorker = this.gaps = 0;
    this.playing = false;
    this.track = this.lastTrack = this.fade = 1;
    this.port.onmessage = ({ data }) => {
      if (data.worker) this.join(data.worker);
      else if (data.stop) this.stop();
      else this.choose(data.track);
    };
  }

  join(worker) {
    this.worker = worker;
    worker.onmessage = ({ data: tracks }) => {
      this.atWorker--;
      this.queue.push(tracks);
      if (this.queue.length > this.blocksIn(LONGEST_WAIT_SECONDS)) {
        this.queue = this.queue.slice(-this.blocksIn(RESERVE_SECONDS));
        this.gaps += this.playing;
      }
    };
  }

  stop() {
    this.worker?.postMessage({ stop: true });
    this.worker = null;
  }

  choose(track) {
    [this.lastTrack, this.track, this.fade] = [this.track, track, 0];
  }

  hear(planes, frame) {
    planes.forEach((plane, channel) => (this.block[this.heard * this.channels + channel] = plane[frame]));
    if (++this.heard < this.blockLength) return;
    this.heard = 0;
    if (!this.worker) return;
    const late = this.atWorker > this.blocksIn(LONGEST_WAIT_SECONDS); // Such a block is recorded, but not answered.
    if (!late) this.atWorker++;
    this.worker.postMessage({ block: this.block, late, gaps: this.gaps });
  }

  play(planes, frame) {
    this.playing ||= this.queue.length >= this.blocksIn(RESERVE_SECONDS);
    if (!this.playing) return;
    if (!this.queue.length) {
      this.playing = false;
      this.gaps++;
      return;
    }
    const [chosen, last] = [this.queue[0][this.track], this.queue[0][this.lastTrack]];
    this.fade = Math.min(1, this.fade + 1 / (FADE_SECONDS * sampleRate));
    planes.forEach((plane, channel) => {
      const index = this.played * this.channels + channel;
      plane[frame] = this.fade * chosen[index] + (1 - this.fade) * last[index];
    });
    this.played = (this.played + 1) % this.blockLength;
    if (!this.played) this.queue.shift();
  }

  process([input], [output]) {
    for (let frame = 0; frame < output[0].length; frame++) {
      if (input.length) this.hear(input, frame);
      this.play(output, frame);
    }
    return true;
  }
}

registerProcessor("live", Live);
