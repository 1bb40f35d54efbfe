// Sends audio to the server's recogniser, and gives each utterance back with its own stretch of audio.

import { wavFile } from "./audio.js";

const LEAD_SECONDS = 3; // kept before the first word, in case speech there was missed
const LAG_SECONDS = 0.4; // the newest audio may belong to the next utterance
const KEPT_SECONDS = 130; // more than the longest utterance

export class Transcriber {
  #socket;
  #rate;
  #waiting = []; // messages from before the socket opened
  #chunks = []; // {start, samples} since the last utterance. Positions count samples
  #cut = 0;
  #end = 0;

  /** `done` settles when the connection has ended. */
  constructor(rate, onPartial, onUtterance) {
    this.#rate = rate;
    const address = new URL("api/listen", location.href);
    address.protocol = address.protocol.replace("http", "ws");
    this.#socket = new WebSocket(address);
    this.#socket.onopen = () => this.#waiting.splice(0).forEach((message) => this.#socket.send(message));
    this.#socket.onmessage = ({ data }) => {
      const { results, partial, seconds, is_last: isLast } = JSON.parse(data);
      for (const result of results) onUtterance(result, this.#audioOf(result, isLast ? seconds : seconds - LAG_SECONDS));
      this.#forget(Math.round((seconds - KEPT_SECONDS) * rate));
      onPartial(partial);
    };
    this.done = new Promise((resolve, reject) => {
      this.#socket.onclose = ({ code, reason }) =>
        code === 1000 ? resolve() : reject(new Error(reason || "The server has stopped, or is too busy. Try again."));
    });
    this.#send(JSON.stringify({ rate }));
  }

  add(samples) {
    this.#chunks.push({ start: this.#end, samples });
    this.#end += samples.length;
    this.#send(samples);
  }

  finish() {
    this.#send(JSON.stringify({ eof: 1 }));
  }

  #send(message) {
    if (this.#socket.readyState === WebSocket.CONNECTING) this.#waiting.push(message);
    else if (this.#socket.readyState === WebSocket.OPEN) this.#socket.send(message);
  }

  #audioOf({ words }, until) {
    const from = Math.max(this.#cut, Math.round(((words[0]?.start ?? 0) - LEAD_SECONDS) * this.#rate));
    const to = Math.round(Math.max(until, words.at(-1)?.end ?? 0) * this.#rate);
    const parts = this.#chunks
      .filter(({ start }) => start < to)
      .map(({ start, samples }) => samples.subarray(Math.max(from - start, 0), to - start));
    this.#forget(to);
    return wavFile(parts, this.#rate);
  }

  #forget(position) {
    if (position <= this.#cut) return;
    this.#cut = position;
    this.#chunks = this.#chunks.filter(({ start, samples }) => start + samples.length > position);
  }
}
