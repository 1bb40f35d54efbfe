// The Record screen: a check of the microphone, and then one prompt at a time.
// One button starts and stops, and keeps the focus, so one key records a whole session.

import { openMicrophone, play, stopPlaying, wavFile } from "./audio.js";
import { $, duration, onPress, plural, setEnabled, setStatus, setText, showError } from "./dom.js";
import { Take } from "./outbox.js";
import { showRecordings } from "./review.js";
import { OfflineError, request, state, updateState, watchState } from "./server.js";

const GOAL = 30;
const LEAD_CHUNKS = 3; // kept from before the press, for someone who speaks as they press
const TAIL_MS = 400; // recorded after the press, likewise
const FEW_PROMPTS = 3;
const FAULTS = {
  silent: "Nothing was heard. Move closer, or check that the microphone is on.",
  clipped: "That was too loud, so it is distorted. Move back a little.",
  "cut off": "That sounds cut off. Start before you speak, and stop after you finish.",
};

let microphone = null;
let lead = [];
let take = null; // the one being recorded, or {chunks} during the check
let last = null; // {text, file, id, isToRedo}
let prompts = null;
let isChecked = sessionStorage.getItem("checked") !== null;
const passed = []; // the prompts that were recorded or skipped
const skipped = new Set();

function render() {
  const prompt = isChecked ? prompts?.[0] : "Say a few words, as you usually do.";
  const instead = prompts ? "Nothing is left to record. Add more under Words." : "Finding what to record…";
  const label = isChecked ? "Say this in your usual voice" : "First, a check of the microphone";
  setText($("prompt-label"), take ? "Recording. Take your time." : label);
  setText($("prompt"), prompt ?? instead);
  $("prompt").classList.toggle("quiet", !prompt);
  setText($("take"), take ? "Stop" : !isChecked ? "Check the microphone" : last?.isToRedo ? "Record again" : "Record");
  $("take").classList.toggle("live", Boolean(take));
  setEnabled($("take"), Boolean(prompt || take));
  setText($("skip"), last?.isToRedo && last.id ? "Keep it" : "Skip");
  setEnabled($("skip"), Boolean(prompt) && !take);
  $("last-take").hidden = !last;
  $("again").hidden = !last?.text || last.isToRedo;
  for (const id of ["listen", "again"]) setEnabled($(id), !take);
}

function renderAmount() {
  if (!state.has_home) return;
  const amount = `${plural(state.count, "recording")}, ${duration(state.seconds)} in all`;
  setText($("amount"), state.count ? amount : "No recordings yet");
  Object.assign($("amount-bar"), { max: GOAL, value: state.count });
  $("to-learn").hidden = state.count < GOAL / 3 || state.is_up_to_date;
}

/** The prompt on show stays, since someone may be reading it. */
async function loadPrompts() {
  const numPassed = passed.length;
  const loaded = await request("GET", "prompts");
  const kept = (prompts ?? []).slice(0, 1);
  const stale = [...kept, ...passed.slice(numPassed)];
  const others = loaded.filter((each) => !stale.includes(each));
  const unskipped = others.filter((each) => !skipped.has(each));
  prompts = [...kept, ...(unskipped.length ? unskipped : others)];
  render();
}

function nextPrompt() {
  passed.push(prompts.shift());
  if (prompts.length >= FEW_PROMPTS) return;
  if (!prompts.length) prompts = null;
  loadPrompts().catch(showError);
}

function onChunk(chunk) {
  lead = [...lead, chunk].slice(-LEAD_CHUNKS);
  take?.add(chunk);
  if (take?.seconds > state.max_take_seconds - 1) finish().catch(showError);
}

async function start() {
  stopPlaying();
  microphone ??= await openMicrophone($("record-level"), onChunk, () => leave().catch(showError));
  if ($("record").hidden) return leave();
  take = isChecked ? new Take(prompts[0], microphone.rate) : new Check(microphone.rate);
  lead.forEach((chunk) => take.add(chunk));
  setStatus($("take-status"), "");
  render();
}

/** A take that is judged, and not saved. */
class Check {
  #chunks = [];
  seconds = 0;

  constructor(rate) {
    this.rate = rate;
  }

  add(chunk) {
    this.#chunks.push(chunk);
    this.seconds += chunk.length / this.rate;
  }

  get file() {
    return wavFile(this.#chunks, this.rate);
  }
}

function passCheck() {
  isChecked = true;
  sessionStorage.setItem("checked", "");
}

async function judge(check) {
  const { fault } = await request("POST", "check", check.file);
  const isBad = fault === "silent" || fault === "clipped";
  last = { file: check.file };
  if (!isBad) passCheck();
  setStatus($("take-status"), isBad ? FAULTS[fault] : "The microphone works. Here is your first prompt.", isBad);
}

async function save(done) {
  const replaced = last?.isToRedo ? last.id : null;
  let saved;
  try {
    saved = await done.send();
  } catch (error) {
    if (!(error instanceof OfflineError)) throw error;
    last = { file: done.file };
    setStatus($("take-status"), "It waits in this browser until the server is back.");
    return nextPrompt();
  }
  last = { text: done.text, file: done.file, id: saved.id ?? replaced, isToRedo: Boolean(saved.fault) };
  if (saved.id && replaced) await request("DELETE", `recordings/${replaced}`).catch(() => {}); // it may be gone
  setStatus($("take-status"), FAULTS[saved.fault] ?? `Saved: “${done.text}”`, Boolean(saved.fault));
  if (!saved.fault) nextPrompt();
  updateState().then(showRecordings).catch(showError);
}

async function finish() {
  const done = take;
  if (!done) return;
  take = null;
  try {
    await (done instanceof Check ? judge(done) : save(done));
  } finally {
    render();
  }
}

async function stop() {
  await new Promise((resolve) => setTimeout(resolve, TAIL_MS));
  await finish();
}

function skip() {
  if (!isChecked) {
    passCheck();
  } else {
    if (!(last?.isToRedo && last.id)) skipped.add(prompts[0]);
    nextPrompt();
  }
  last = null;
  setStatus($("take-status"), "");
  render();
}

function again() {
  prompts = [last.text, ...(prompts ?? [])];
  last.isToRedo = true;
  setStatus($("take-status"), "The next take will replace the last one.");
  render();
  $("take").focus();
}

export async function enter() {
  render();
  await Promise.all([loadPrompts(), showRecordings()]);
}

/** Saves a take that is under way, and lets go of the microphone. */
export async function leave() {
  microphone?.close();
  microphone = null;
  lead = [];
  await finish();
}

onPress($("take"), () => (take ? stop() : start()));
onPress($("skip"), skip);
onPress($("again"), again);
onPress($("listen"), () => play(last.file));
watchState(renderAmount);
addEventListener("words-saved", () => {
  prompts = null;
  last = null;
});
