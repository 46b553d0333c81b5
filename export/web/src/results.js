// The list of results. Those of files give way to the next job's; recordings stay until they are deleted.
import { createPlayer, releasePlayers } from "./player.js";
import { deleteRecording, storeRecording, storedRecordings } from "./storage.js";

const list = document.getElementById("tracks");
const recordings = new Map();
const unstored = new Set();

/** `names` and `titles` say, for each track, what its file and the page call it. */
function createGroup(heading, stem, { tracks, gain, names, titles, note = "" }) {
  const group = document.getElementById("group").content.firstElementChild.cloneNode(true);
  const peak = Math.max(...tracks.map(({ outline }) => Math.max(...outline)), Number.MIN_VALUE);
  const quieter = gain < 1 ? `All tracks are turned down by ${(-20 * Math.log10(gain)).toFixed(1)} dB, so that none clips.` : "";
  const players = tracks.map((track, index) =>
    createPlayer({ ...track, peak, title: titles[index], fileName: `${stem}-${names[index]}.wav` }),
  );
  group.querySelector("summary").textContent = heading;
  group.querySelector("p").textContent = `${note} ${quieter}`.trim();
  group.querySelector("ul").append(...players);
  return group;
}

function remove(group) {
  releasePlayers(group);
  group.remove();
}

export function showFile(fileName, result) {
  const group = createGroup(fileName, fileName.replace(/\.[^.]*$/, ""), result);
  list.insertBefore(group, list.querySelector(".recording"));
}

function showRecording(recording, open) {
  const { began, seconds } = recording;
  const time = new Date(began).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
  const group = createGroup(`Recording of ${time}, ${seconds.toFixed(1)} s`, "microphone", recording);
  const earlier = recordings.get(began);
  group.className = "recording";
  group.open = earlier?.open ?? open;
  group.querySelector("button").addEventListener("click", () => {
    recordings.set(began, null);
    unstored.delete(began);
    remove(group);
    deleteRecording(recording).catch(() => {}); // Then it was never stored.
  });
  list.insertBefore(group, earlier ?? list.querySelector(".recording"));
  if (earlier) remove(earlier);
  recordings.set(began, group);
  return group;
}

/** Shows and stores a recording, in the place of any that began at the same time. */
export async function keepRecording(recording, open) {
  if (recordings.get(recording.began) === null) return; // It was deleted while it was being separated.
  const group = showRecording(recording, open);
  unstored.add(recording.began);
  try {
    await storeRecording(recording);
    unstored.delete(recording.began);
  } catch {
    group.querySelector("footer span").textContent = "This browser would not store it. Download it before you leave.";
  }
}

export async function restoreRecordings() {
  for (const recording of await storedRecordings().catch(() => [])) showRecording(recording, false);
}

export const holdsUnstored = () => unstored.size > 0;

export function makeRoom() {
  for (const audio of list.querySelectorAll("audio")) audio.pause();
  for (const group of [...list.children]) {
    if (group.matches(".recording")) group.open = false;
    else remove(group);
  }
}
