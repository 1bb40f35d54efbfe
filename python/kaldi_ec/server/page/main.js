// Shows one screen at a time, and keeps in touch with the server.

import { $, hideError, onPress, plural, setStatus, showError } from "./dom.js";
import * as learn from "./learn.js";
import { sendLeftovers } from "./outbox.js";
import * as record from "./record.js";
import "./scanning.js";
import { OfflineError, state, updateState } from "./server.js";
import * as speak from "./speak.js";
import * as words from "./words.js";

const SCREENS = { record, learn, speak, words };
const BUSY_POLL_MS = 500;
const IDLE_POLL_MS = 3000;
const tabs = [...document.querySelectorAll("nav button")];

let current = null;

async function show() {
  const asked = location.hash.slice(1);
  const first = state.profile ? "speak" : "record";
  const name = !state.has_home ? "speak" : Object.hasOwn(SCREENS, asked) ? asked : first;
  if (name === current) return;
  const previous = current;
  current = name;
  for (const tab of tabs) {
    tab.hidden = !state.has_home;
    tab.ariaCurrent = tab.dataset.screen === name ? "page" : null;
    $(tab.dataset.screen).hidden = tab.dataset.screen !== name;
  }
  document.title = `${$(`${name}-title`).textContent} · kaldi-ec`;
  if (previous) $(`${name}-title`).focus();
  await SCREENS[previous]?.leave?.().catch(showError);
  await SCREENS[name].enter?.();
}

function goTo(name) {
  history.pushState(null, "", `#${name}`);
  return show();
}

async function keepInTouch() {
  await updateState();
  if (!current) show().catch(showError);
  const count = state.has_home && (await sendLeftovers());
  if (count) {
    await updateState();
    setStatus($("take-status"), `Saved ${plural(count, "interrupted take")}. See Your recordings.`);
  }
}

async function poll() {
  let waited = Infinity;
  let lastMessage = null;
  for (;;) {
    if (waited >= IDLE_POLL_MS || state.learning?.state === "running") {
      waited = 0;
      await keepInTouch().catch((error) => {
        if (!(error instanceof OfflineError) && error.message !== lastMessage) showError(error);
        lastMessage = error.message;
      });
    }
    await new Promise((resolve) => setTimeout(resolve, BUSY_POLL_MS));
    if (!document.hidden) waited += BUSY_POLL_MS;
  }
}

for (const tab of tabs) tab.addEventListener("click", () => {
  hideError();
  goTo(tab.dataset.screen).catch(showError);
});
onPress($("to-learn"), () => goTo("learn"));
onPress($("to-speak"), () => goTo("speak"));
onPress($("error-close"), () => $(`${current}-title`)?.focus());
addEventListener("hashchange", () => show().catch(showError));
poll();
