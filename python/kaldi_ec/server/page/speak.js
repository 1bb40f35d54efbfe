// The Speak screen: live words, and lines that can be corrected and saved as recordings.

import { openMicrophone, play, readSound, stopPlaying } from "./audio.js";
import { $, button, element, onFiles, onPress, setEnabled, setStatus, setText, showError, wordsEditor } from "./dom.js";
import { addRecording, request, state, updateState, watchState } from "./server.js";
import { Transcriber } from "./transcriber.js";

const DOUBTFUL = 0.7; // words of a lower confidence are marked
const NUM_CHOICES = 5;
const CHUNK_SECONDS = 0.1;

let session = null; // {transcriber, microphone}
// Each is {words, alternatives, audio, original, savedId}. After a reload only the words are left.
let lines = JSON.parse(sessionStorage.getItem("lines") ?? "[]");
let cleared = [];

const textOf = (line) => line.words.map(({ word }) => word).join(" ");

function render(partial = "") {
  setText($("partial"), partial || (session ? "Listening…" : "Your words will appear here."));
  $("partial").classList.toggle("quiet", !partial);
  setText($("talk"), session ? "Stop listening" : "Start listening");
  $("talk").classList.toggle("live", Boolean(session));
  setEnabled($("try-file"), !session);
}

function linesChanged() {
  sessionStorage.setItem("lines", JSON.stringify(lines.map(({ words }) => ({ words }))));
  $("said").hidden = !lines.length && !cleared.length;
  setText($("clear"), lines.length ? "Clear" : "Undo");
}

function marked({ word, confidence }) {
  if (confidence >= DOUBTFUL) return word;
  return element("mark", {}, word, element("span", { className: "unseen" }, " (doubtful)"));
}

function drawWords(line) {
  const words = line.words.flatMap((word, index) => [index > 0 && " ", marked(word)]);
  const original = $("compare").checked && state.profile && line.original;
  line.node.replaceChildren(
    element("p", { className: "heard" }, ...(words.length ? words : ["(not one of your commands)"])),
    element("p", { className: "hint original", hidden: !original }, `Original model: ${line.original}`),
    element("p", { className: "hint", hidden: !line.savedId }, "Saved as a recording for the next time you learn."),
  );
}

async function correct(line, text) {
  const words = text.split(/\s+/).filter(Boolean);
  if (!words.length) throw new Error("The words are missing. Type what you said, or cancel.");
  if (line.audio && state.has_home) {
    const saved = await addRecording(line.audio, text);
    if (!saved.id) throw new Error("That line has no sound in it, so it cannot be saved.");
    line.savedId = saved.id;
    await updateState();
  }
  line.words = words.map((word) => ({ word, confidence: 1 }));
  drawWords(line);
  linesChanged();
  setStatus($("speak-status"), line.savedId ? "Corrected, and saved as a recording." : "Corrected.");
}

function drawLine(line) {
  function edit() {
    const cancel = () => {
      editor.remove();
      opener.focus();
    };
    const texts = [textOf(line), ...(line.alternatives ?? []).map(({ text }) => text)];
    const choices = [...new Set(texts.filter(Boolean))].slice(0, NUM_CHOICES);
    const editor = wordsEditor({ text: textOf(line), choices, cancel, save: (text) => correct(line, text).then(cancel) });
    item.querySelector(".editor")?.remove();
    item.append(editor);
    editor.querySelector("button, input").focus();
  }

  const opener = button("Correct it", edit, textOf(line));
  const listen = line.audio && button("Listen", () => stop().then(() => play(line.audio)), textOf(line));
  line.node = element("div", { className: "what" });
  const item = element("li", {}, line.node, element("div", { className: "row" }, listen, opener));
  drawWords(line);
  $("lines").prepend(item);
}

async function compare(line) {
  if ($("compare").checked && state.profile && line.audio && !line.original) {
    line.original = (await request("POST", "original", line.audio)).text || "(nothing)";
  }
  drawWords(line);
}

function onUtterance({ words, alternatives }, audio) {
  const line = { words, alternatives, audio };
  lines.push(line);
  drawLine(line);
  linesChanged();
  setStatus($("speak-status"), words.length ? `Heard: ${textOf(line)}` : "That was not one of your commands.");
  compare(line).catch(showError);
}

function begin(rate, microphone = null) {
  const transcriber = new Transcriber(rate, render, onUtterance);
  const count = lines.length;
  const ended = transcriber.done.catch(showError).then(() => {
    session.microphone?.close();
    session = null;
    if (lines.length === count) setStatus($("speak-status"), "No words were heard.", true);
    render();
  });
  session = { transcriber, microphone, ended };
  setStatus($("speak-status"), "");
  render();
  return transcriber;
}

async function start() {
  stopPlaying();
  const microphone = await openMicrophone($("speak-level"), (chunk) => session?.transcriber.add(chunk), stop);
  if ($("speak").hidden || session) microphone.close();
  else begin(microphone.rate, microphone);
}

async function stop() {
  if (!session) return;
  session.microphone?.close();
  session.microphone = null;
  session.transcriber.finish();
  await session.ended;
}

async function transcribeFile([file]) {
  const { samples, rate } = await readSound(file);
  await stop();
  const transcriber = begin(rate);
  const size = rate * CHUNK_SECONDS;
  for (let first = 0; first < samples.length; first += size) transcriber.add(samples.subarray(first, first + size));
  transcriber.finish();
}

async function copy() {
  if (!navigator.clipboard) throw new Error("Browsers copy only on localhost and HTTPS. Select the words instead.");
  await navigator.clipboard.writeText(lines.map(textOf).filter(Boolean).join("\n"));
  setStatus($("speak-status"), "Copied.");
}

function clearOrUndo() {
  [lines, cleared] = lines.length ? [[], lines] : [cleared, []];
  $("lines").replaceChildren();
  lines.forEach(drawLine);
  linesChanged();
}

export const leave = stop;

onPress($("talk"), () => (session ? stop() : start()));
onFiles($("try-file"), $("speak-file"), transcribeFile);
onPress($("copy"), copy);
onPress($("clear"), clearOrUndo);
$("compare").addEventListener("change", async () => {
  for (const line of [...lines].reverse()) await compare(line).catch(showError);
});
watchState(() => {
  setText($("speak-model"), state.profile ? "With your profile" : `With ${state.model}`);
  $("compare-label").hidden = !state.profile;
});
lines.forEach(drawLine);
linesChanged();
render();
