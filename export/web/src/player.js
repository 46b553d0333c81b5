// One track on the page: its waveform, a player and a download link.

matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
  for (const canvas of document.querySelectorAll("canvas")) canvas.dispatchEvent(new Event("recolor"));
});

/** Returns the element. `peak` is the level at full height, the same for all tracks so that they can be compared. */
export function createPlayer({ title, fileName, wav, outline, peak }) {
  const card = document.getElementById("track").content.firstElementChild.cloneNode(true);
  const [heading, link, canvas, audio] = ["h3", "a", "canvas", "audio"].map((tag) => card.querySelector(tag));
  heading.textContent = title;
  audio.src = link.href = URL.createObjectURL(wav);
  audio.ariaLabel = title;
  link.download = fileName;
  link.ariaLabel = `Download ${title}`;
  canvas.ariaLabel = `Waveform of ${title}`;

  const redraw = () => draw(canvas, outline, peak, audio.currentTime / audio.duration || 0);
  new ResizeObserver(redraw).observe(canvas);
  canvas.addEventListener("recolor", redraw);
  audio.addEventListener("timeupdate", redraw);
  audio.addEventListener("play", () => takeOver(audio));
  canvas.addEventListener("click", ({ offsetX }) => {
    takeOver(audio);
    audio.currentTime = (offsetX / canvas.clientWidth) * (audio.duration || 0);
    audio.play();
  });
  return card;
}

export function releasePlayers(parent) {
  for (const audio of parent.querySelectorAll("audio")) URL.revokeObjectURL(audio.src);
}

/** Starting one track while another of its recording plays continues from the same moment, which is how one compares them. */
function takeOver(audio) {
  for (const other of document.querySelectorAll("audio")) {
    if (other === audio || other.paused) continue;
    other.pause();
    if (other.closest("ul") === audio.closest("ul")) audio.currentTime = other.currentTime;
  }
}

function draw(canvas, outline, peak, played) {
  const width = (canvas.width = canvas.clientWidth * devicePixelRatio);
  const height = (canvas.height = canvas.clientHeight * devicePixelRatio);
  const context = canvas.getContext("2d");
  context.fillStyle = getComputedStyle(canvas).color;
  const pitch = Math.round(3 * devicePixelRatio);
  for (let x = 0; x < width; x += pitch) {
    const first = Math.floor((x / width) * outline.length);
    const points = outline.subarray(first, Math.ceil(((x + pitch) / width) * outline.length));
    const bar = Math.max((Math.max(...points) / peak) * height, 1);
    context.globalAlpha = played && x > played * width ? 0.45 : 1;
    context.fillRect(x, (height - bar) / 2, (2 / 3) * pitch, bar);
  }
}
