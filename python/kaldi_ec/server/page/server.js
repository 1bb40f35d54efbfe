// Requests to the server, and its latest state.

import { $ } from "./dom.js";

export class OfflineError extends Error {}

export const state = {};
const watchers = [];

/** Throws an Error whose message is the server's advice. */
export async function request(method, path, body) {
  let response;
  try {
    const content = body === undefined || body instanceof Blob ? body : JSON.stringify(body);
    response = await fetch(`api/${path}`, { method, body: content });
  } catch {
    $("offline").hidden = false;
    throw new OfflineError("The server does not answer, so that was not done.");
  }
  $("offline").hidden = true;
  if (!response.ok) throw Object.assign(new Error(await response.text()), { status: response.status });
  return response.headers.get("Content-Type").includes("json") ? response.json() : response.blob();
}

export function watchState(watcher) {
  watchers.push(watcher);
}

/** By default it asks for the state. Other requests answer with it too. */
export async function updateState(method = "GET", path = "state", body = undefined) {
  Object.assign(state, await request(method, path, body));
  for (const watcher of watchers) watcher();
}

/** Returns the saved recording. If it was silent, it has no id. */
export function addRecording(audio, text) {
  if (audio.size > state.max_upload_bytes) {
    throw new Error(`It is over the limit of ${state.max_upload_bytes / 2 ** 20} MB. Cut it in parts.`);
  }
  return request("POST", "recordings", new Blob([JSON.stringify({ text }), "\n", audio]));
}
