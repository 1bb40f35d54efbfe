// The Words screen: names, commands and the person's own writing.

import { $, onFiles, onPress, readText, setStatus, showError } from "./dom.js";
import { request, updateState } from "./server.js";

const LISTS = ["words", "phrases", "text"];
const field = (name) => $(`list-${name}`);

const content = () => ({
  ...Object.fromEntries(LISTS.map((name) => [name, field(name).value])),
  only_commands: $("only-commands").checked,
});

/** Typing is hard work, so what is not saved yet survives a reload. */
function keepDraft() {
  localStorage.setItem("draft", JSON.stringify(content()));
  setStatus($("words-status"), "Not saved yet.");
}

async function save() {
  const sent = JSON.stringify(content());
  try {
    await updateState("PUT", "words", content());
  } catch (error) {
    setStatus($("words-status"), `Not saved. ${error.message}`, true);
    return error;
  }
  dispatchEvent(new Event("words-saved"));
  if (localStorage.getItem("draft") === sent) localStorage.removeItem("draft");
  setStatus($("words-status"), "Saved. Learn, to put them to use.");
}

export async function enter() {
  for (const name of LISTS) field(name).readOnly = true; // or what is typed meanwhile would be replaced
  const saved = await request("GET", "words");
  const draft = JSON.parse(localStorage.getItem("draft"));
  for (const name of LISTS) Object.assign(field(name), { value: (draft ?? saved)[name], readOnly: false });
  $("only-commands").checked = (draft ?? saved).only_commands;
  field("phrases").readOnly = saved.are_phrases_fixed;
  $("only-commands").disabled = saved.are_phrases_fixed;
  $("phrases-fixed").hidden = !saved.are_phrases_fixed;
  setStatus($("words-status"), draft ? "Not saved yet." : "");
}

export async function leave() {
  const error = localStorage.getItem("draft") && (await save());
  if (error) showError(new Error(`Your words were not saved. ${error.message}`));
}

for (const input of [...LISTS.map(field), $("only-commands")]) input.addEventListener("input", keepDraft);
onPress($("save-words"), save);
onFiles($("add-text"), $("text-file"), async ([file]) => {
  const text = await readText(file);
  if (text.includes("\0")) throw new Error(`${file.name} is not plain text. Open it, and paste its words here.`);
  field("text").value = `${field("text").value.trimEnd()}\n${text}`.trimStart();
  keepDraft();
});
