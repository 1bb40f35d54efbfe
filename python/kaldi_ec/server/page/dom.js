// Small helpers for the document. Text only ever goes in as text, never as HTML.

const REPEAT_MS = 500; // a second press this soon is taken for a tremor

export const $ = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter(Boolean));
  return made;
}

/** Changes nothing if the text is the same, so that a screen reader does not repeat it. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function setStatus(node, text, isBad = false) {
  setText(node, text);
  node.classList.toggle("bad", isBad);
}

/** Unlike `disabled`, this leaves the keyboard's focus where it is. */
export function setEnabled(button, isEnabled) {
  button.setAttribute("aria-disabled", String(!isEnabled));
}

export function showError(error) {
  $("error-box").hidden = false;
  $("error").textContent = error.message;
  $("error-box").scrollIntoView({ block: "nearest" });
}

export function hideError() {
  $("error-box").hidden = true;
}

/** Runs `action` on a press, but not while it is still running, nor on a bounce. Its errors are shown. */
export function onPress(button, action) {
  let isBusy = false;
  let lastPress = -Infinity;
  button.addEventListener("click", async (event) => {
    if (isBusy || event.timeStamp - lastPress < REPEAT_MS || button.ariaDisabled === "true") return;
    lastPress = event.timeStamp;
    isBusy = true;
    button.ariaBusy = "true";
    hideError();
    try {
      await action();
    } catch (error) {
      showError(error);
    } finally {
      isBusy = false;
      button.ariaBusy = null;
    }
  });
  return button;
}

/** `about` tells a screen reader which of many such buttons this is. */
export function button(label, action, about = "") {
  const hidden = about && element("span", { className: "unseen" }, `: ${about}`);
  return onPress(element("button", { type: "button" }, label, hidden), action);
}

/** Lets a button open a hidden file input. */
export function onFiles(opener, input, action) {
  onPress(opener, () => input.click());
  input.addEventListener("change", () => {
    const files = [...input.files];
    input.value = "";
    if (files.length) action(files).catch(showError);
  });
}

/** A field for the words of a recording, with its buttons. `choices` are offered first. */
export function wordsEditor({ text, choices = [], save, cancel }) {
  const field = element("input", { type: "text", value: text, autocapitalize: "off" });
  const submit = button("Save", () => save(field.value));
  submit.classList.add("primary");
  field.addEventListener("keydown", (event) => {
    if (event.key === "Enter" && !event.isComposing) {
      event.preventDefault();
      submit.click();
    }
  });
  const offered = choices.map((choice) => button(choice, () => save(choice)));
  return element(
    "div",
    { className: "editor" },
    offered.length && element("div", { className: "choices" }, element("p", {}, "Choose what you said"), ...offered),
    element("label", {}, offered.length ? "Or type it" : "Type what was said", field),
    element("div", { className: "row start" }, submit, button("Cancel", cancel)),
  );
}

export function plural(count, noun) {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

export function duration(seconds) {
  return seconds < 90 ? plural(Math.round(seconds), "second") : plural(Math.round(seconds / 60), "minute");
}

/** A text file's content. Windows often saves UTF-16, or its own code page. */
export async function readText(file) {
  const bytes = new Uint8Array(await file.arrayBuffer());
  const encoding = { "255,254": "utf-16le", "254,255": "utf-16be" }[bytes.slice(0, 2).join()] ?? "utf-8";
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    return new TextDecoder("windows-1252").decode(bytes);
  }
}
