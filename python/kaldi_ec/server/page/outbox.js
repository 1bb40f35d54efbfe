// Keeps a take in the browser from its first sample until the server has it.
// A reload, a closed tab or a stopped server therefore loses nothing.

import { wavFile } from "./audio.js";
import { addRecording } from "./server.js";

// Rows are keyed [take, 0] for its text and rate, and [take, 1], [take, 2], ... for its chunks.
const database = new Promise((resolve) => {
  const opening = indexedDB.open("kaldi-ec");
  opening.onupgradeneeded = () => opening.result.createObjectStore("takes");
  opening.onsuccess = () => resolve(opening.result);
  opening.onerror = () => resolve(null);
}).catch(() => null);

/** The result of one request. It is undefined where the browser stores nothing, and recording goes on. */
async function stored(action) {
  const opened = await database;
  return new Promise((resolve) => {
    if (!opened) return resolve(undefined);
    const transaction = opened.transaction("takes", "readwrite");
    const request = action(transaction.objectStore("takes"));
    transaction.oncomplete = () => resolve(request.result);
    transaction.onabort = () => resolve(undefined);
    transaction.commit();
  });
}

const rowsOf = (key) => IDBKeyRange.bound([key, 0], [key, Infinity]);

/** Audio that the server refuses is dropped. After any other failure it stays, to be sent again. */
async function send(key, file, text) {
  try {
    const saved = await addRecording(file, text);
    await stored((takes) => takes.delete(rowsOf(key)));
    return saved;
  } catch (error) {
    if (error.status === 400 || error.status === 413) await stored((takes) => takes.delete(rowsOf(key)));
    throw error;
  }
}

export class Take {
  #key = `${Date.now()}-${Math.random()}`;
  #chunks = [];
  #release;

  constructor(text, rate) {
    this.text = text;
    this.rate = rate;
    this.seconds = 0;
    // The lock tells other tabs that this take is still being made. It ends with the tab.
    const held = new Promise((resolve) => (this.#release = resolve));
    navigator.locks.request(this.#key, () => held);
    stored((takes) => takes.put({ text, rate }, [this.#key, 0]));
  }

  add(chunk) {
    const number = this.#chunks.push(chunk);
    this.seconds += chunk.length / this.rate;
    stored((takes) => takes.put(chunk, [this.#key, number]));
  }

  get file() {
    return wavFile(this.#chunks, this.rate);
  }

  send() {
    return send(this.#key, this.file, this.text).finally(this.#release);
  }
}

/** Sends the takes that were left behind, and returns how many were saved. */
export async function sendLeftovers() {
  const keys = (navigator.locks && (await stored((takes) => takes.getAllKeys()))) ?? [];
  let count = 0;
  for (const [key] of keys.filter(([, number]) => number === 0)) {
    await navigator.locks.request(key, { ifAvailable: true }, async (lock) => {
      const [head, ...chunks] = (lock && (await stored((takes) => takes.getAll(rowsOf(key))))) ?? [];
      if (head && (await send(key, wavFile(chunks, head.rate), head.text)).id) count++;
    });
  }
  return count;
}
