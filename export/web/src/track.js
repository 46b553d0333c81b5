// Collects a signal, stretch by stretch, as a WAV file and an outline to draw.

const OUTLINE_POINTS = 1200;
const IEEE_FLOAT = 3;

export class Track {
  /** `size` counts the values of all channels. */
  constructor(size, { sample_rate: rate, channels }) {
    this.size = size;
    this.filled = 0;
    this.header = header(size, rate, channels);
    this.parts = [];
    this.outline = new Float32Array(Math.min(OUTLINE_POINTS, size));
  }

  append(stretch) {
    const { outline, filled } = this;
    const scale = outline.length / this.size;
    for (let index = 0; index < stretch.length; index++) {
      const point = Math.floor((filled + index) * scale);
      outline[point] = Math.max(outline[point], Math.abs(stretch[index]));
    }
    this.filled += stretch.length;
    this.parts.push(new Blob([stretch])); // The browser can move blobs to disk.
  }

  async finish(divisor) {
    const { parts } = this;
    for (let index = 0; divisor > 1 && index < parts.length; index++) {
      parts[index] = new Blob([new Float32Array(await parts[index].arrayBuffer()).map((value) => value / divisor)]);
    }
    return { wav: new Blob([this.header, ...parts], { type: "audio/wav" }), outline: this.outline };
  }
}

/** Players clip at 1, so louder tracks are all turned down by one `gain`. */
export async function finishTogether(tracks) {
  const peak = Math.max(1, ...tracks.flatMap(({ outline }) => Math.max(...outline)));
  return { tracks: await Promise.all(tracks.map((track) => track.finish(peak))), gain: 1 / peak };
}

/** For float samples, which do not lose a quiet source. */
function header(size, rate, channels) {
  const text = (letters) => new TextEncoder().encode(letters);
  return new Blob([
    text("RIFF"),
    Uint32Array.of(36 + 4 * size),
    text("WAVEfmt "),
    Uint32Array.of(16),
    Uint16Array.of(IEEE_FLOAT, channels),
    Uint32Array.of(rate, 4 * channels * rate),
    Uint16Array.of(4 * channels, 32),
    text("data"),
    Uint32Array.of(4 * size),
  ]);
}
