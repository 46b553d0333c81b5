// Reads and edits the few fields of a TFLite file that the page needs.

// Field numbers in TFLite's schema.fbs.
const MODEL = { subgraphs: 2, buffers: 4, metadata: 6, signatures: 7 };
const SUBGRAPH = { tensors: 0, inputs: 1, outputs: 2 };
const TENSOR = { shape: 0, shapeSignature: 7 };
const METADATA = { name: 0, buffer: 1 };
const BUFFER = { data: 0 };
const SIGNATURE = { key: 2 };
const NEWEST_FORMAT = 1;
const ROOM_FOR_SHAPES = 256;

/** The FlatBuffers table that the offset at `pointer` leads to. */
class Table {
  constructor(bytes, pointer) {
    this.bytes = bytes;
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);
    this.start = pointer + this.read(pointer);
  }

  read(position) {
    return this.view.getInt32(position, true);
  }

  write(position, value) {
    this.view.setInt32(position, value, true);
  }

  /** Where a field lies, or 0 if it is absent. */
  position(field) {
    const layout = this.start - this.read(this.start);
    const slot = 4 + 2 * field;
    const offset = slot < this.view.getUint16(layout, true) ? this.view.getUint16(layout + slot, true) : 0;
    return offset && this.start + offset;
  }

  vector(field) {
    const position = this.position(field);
    if (!position) return { start: 0, length: 0 };
    const header = position + this.read(position);
    return { start: header + 4, length: this.read(header) };
  }

  /** Where each element of a vector of numbers or tables lies. */
  elements(field) {
    const { start, length } = this.vector(field);
    return Array.from({ length }, (_, index) => start + 4 * index);
  }

  table(field, index) {
    return new Table(this.bytes, this.vector(field).start + 4 * index);
  }

  text(field) {
    const { start, length } = this.vector(field);
    return new TextDecoder().decode(this.bytes.subarray(start, start + length));
  }
}

/** The JSON that `kerasep export` stores: sample_rate, channels, source_names, and samples if the length is fixed. */
export function readMetadata(bytes) {
  if (new TextDecoder().decode(bytes.subarray(4, 8)) !== "TFL3") throw new Error("is not a TFLite file.");
  const model = new Table(bytes, 0);
  const entries = model.elements(MODEL.metadata).map((pointer) => new Table(bytes, pointer));
  const entry = entries.find((candidate) => candidate.text(METADATA.name) === "kerasep");
  if (!entry) throw new Error("was not written by `kerasep export`.");
  const metadata = JSON.parse(model.table(MODEL.buffers, entry.read(entry.position(METADATA.buffer))).text(BUFFER.data));
  if (metadata.format_version > NEWEST_FORMAT) throw new Error("has a newer format than this page reads.");
  return metadata;
}

/** A copy with the signature `stream` alone, so that LiteRT.js does not prepare the other, whose length is free. */
export function streamAlone(bytes) {
  const model = new Table(bytes.slice(), 0);
  const pointers = model.elements(MODEL.signatures);
  const stream = pointers.map((pointer) => new Table(model.bytes, pointer)).find((one) => one.text(SIGNATURE.key) === "stream");
  if (!stream) throw new Error("cannot stream. Export it with --streaming.");
  model.write(pointers[0], stream.start - pointers[0]);
  model.write(pointers[0] - 4, 1);
  return model.bytes;
}

/** A copy with the first signature alone, and its free length set. LiteRT.js has no call that resizes an input. */
export function withLength(bytes, samples) {
  let end = Math.ceil(bytes.length / 4) * 4;
  const copy = new Uint8Array(end + ROOM_FOR_SHAPES);
  copy.set(bytes);
  const model = new Table(copy, 0);
  model.write(model.vector(MODEL.signatures).start - 4, 1);
  const graph = model.table(MODEL.subgraphs, 0);
  for (const pointer of [...graph.elements(SUBGRAPH.inputs), ...graph.elements(SUBGRAPH.outputs)]) {
    const tensor = graph.table(SUBGRAPH.tensors, graph.read(pointer));
    const stated = tensor.elements(TENSOR.shapeSignature).map((position) => tensor.read(position));
    if (!stated.includes(-1)) continue;
    // Tensors of equal shapes share one vector, so the new shape needs its own, after the file's end.
    for (const field of [TENSOR.shape, TENSOR.shapeSignature]) tensor.write(tensor.position(field), end - tensor.position(field));
    for (const value of [stated.length, ...stated.map((size) => (size < 0 ? samples : size))]) {
      tensor.write(end, value);
      end += 4;
    }
  }
  return copy;
}
