// Keeps the microphone's recordings in this browser, since unlike a file they exist nowhere else.

const STORE = "recordings";

const settled = (request, event) =>
  new Promise((resolve, reject) => {
    request.addEventListener(event, resolve);
    request.onerror = request.onabort = () => reject(request.error);
  });

async function inStore(mode, ask) {
  const opening = indexedDB.open("kerasep-web");
  opening.onupgradeneeded = () => opening.result.createObjectStore(STORE, { keyPath: "began" });
  await settled(opening, "success");
  const transaction = opening.result.transaction(STORE, mode);
  const request = ask(transaction.objectStore(STORE));
  await settled(transaction, "complete").finally(() => opening.result.close());
  return request.result;
}

export const storeRecording = (recording) => inStore("readwrite", (store) => store.put(recording));
export const deleteRecording = ({ began }) => inStore("readwrite", (store) => store.delete(began));
export const storedRecordings = () => inStore("readonly", (store) => store.getAll());
