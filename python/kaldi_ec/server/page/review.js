// The list of recordings: listening, changing the words, deleting, and adding files.

import { play } from "./audio.js";
import { $, button, element, onFiles, onPress, plural, readText, setStatus, showError, wordsEditor } from "./dom.js";
import { addRecording, request, updateState } from "./server.js";

const PAGE = 10;
const TRANSCRIPT = /\.(txt|lab)$/i;
const FAULTS = { silent: "Silent", clipped: "Too loud", "cut off": "May be cut off", unreadable: "Cannot be read" };

let numShown = PAGE;
let deleted = []; // {audio, text} of each, to undo in turn

export async function showRecordings() {
  if (!$("review").open) return;
  const recordings = await request("GET", "recordings");
  recordings.sort((a, b) => Boolean(a.text) - Boolean(b.text)); // those that need words come first
  $("recordings").replaceChildren(...recordings.slice(0, numShown).map(row));
  $("more").hidden = recordings.length <= numShown;
}

async function changed(message, isBad = false) {
  await Promise.all([updateState(), showRecordings()]);
  setStatus($("review-status"), message, isBad);
  $("undo").hidden = !deleted.length;
}

function focusRow(index) {
  ($("recordings").children[index]?.querySelector("button") ?? $("upload")).focus();
}

function row(recording, index) {
  const { id, text, name, seconds } = recording;
  const path = `recordings/${id}`;
  const fault = text ? FAULTS[recording.fault] : "Needs its words before it can be used";
  const about = text || name;

  async function save(words) {
    await request("PUT", path, { text: words });
    await changed("The words are saved.");
    focusRow(index);
  }

  function edit() {
    const cancel = () => {
      editor.remove();
      change.focus();
    };
    const editor = wordsEditor({ text, save, cancel });
    item.querySelector(".editor")?.remove();
    item.append(editor);
    editor.querySelector("input").focus();
  }

  async function remove() {
    const audio = recording.fault === "unreadable" ? null : await request("GET", path);
    await request("DELETE", path);
    if (audio) deleted.push({ audio, text });
    await changed(`Deleted: “${about}”`);
    (audio ? $("undo") : $("upload")).focus();
  }

  const change = button("Edit", edit, about);
  const details = [`${seconds.toFixed(1)} s`, fault && element("b", { className: "fault" }, ` · ${fault}`)];
  const item = element(
    "li",
    {},
    element("div", { className: "what" }, element("p", {}, about), element("p", { className: "hint" }, ...details)),
    element(
      "div",
      { className: "row" },
      button("Listen", async () => play(await request("GET", path)), about),
      change,
      button("Delete", remove, about),
    ),
  );
  return item;
}

async function undo() {
  const { audio, text } = deleted.at(-1);
  await addRecording(audio, text);
  deleted = deleted.slice(0, -1);
  await changed("It is back.");
  if (!deleted.length) focusRow(0);
}

async function upload(files) {
  const stem = (file) => file.name.replace(/\.[^.]*$/, "").toLowerCase();
  const transcripts = new Map(files.filter(({ name }) => TRANSCRIPT.test(name)).map((file) => [stem(file), file]));
  const sounds = files.filter(({ name }) => !TRANSCRIPT.test(name));
  const problems = sounds.length ? [] : ["Choose the sound files too."];
  let count = 0;
  for (const [index, sound] of sounds.entries()) {
    setStatus($("review-status"), `Adding ${index + 1} of ${sounds.length}…`);
    try {
      const transcript = transcripts.get(stem(sound));
      const saved = await addRecording(sound, transcript ? await readText(transcript) : "");
      if (saved.id) count++;
      else problems.push(`${sound.name} is silent.`);
    } catch (error) {
      problems.push(`${sound.name}: ${error.message}`);
    }
  }
  await changed([`Added ${plural(count, "recording")}.`, ...problems].join(" "), problems.length > 0);
}

$("review").addEventListener("toggle", () => showRecordings().catch(showError));
onFiles($("upload"), $("files"), upload);
onPress($("undo"), undo);
onPress($("more"), async () => {
  numShown += PAGE;
  await showRecordings();
  focusRow(numShown - PAGE);
});
