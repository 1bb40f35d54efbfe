// For someone with one switch, which sends Space or Enter: the focus moves by itself, and the switch presses.
// It goes round without end, so nothing is missed for good.

import { $, onPress, setText } from "./dom.js";

const SPEEDS = [
  { name: "off" },
  { name: "slow", seconds: 4 },
  { name: "medium", seconds: 2 },
  { name: "fast", seconds: 1 },
];
const CONTROLS = "button, a[href], summary, input, textarea";
const FIELDS = "input[type=text], textarea";

let speed = Number(localStorage.getItem("scanning")) % SPEEDS.length || 0;
let timer = null;
let typingIn = null;

function isOffered(control) {
  const isFolded = control.closest("details:not([open])") && !control.matches("summary");
  return control.getClientRects().length && !isFolded && !control.disabled && control.ariaDisabled !== "true";
}

/** It rests on Stop while something is recorded, and in a field that is being typed in. */
function step() {
  const active = document.activeElement;
  const live = document.querySelector("button.live");
  if (live && !active.closest(".editor")) live.focus();
  else if (active !== typingIn && active.ariaBusy !== "true") {
    const controls = [...document.querySelectorAll(CONTROLS)].filter(isOffered);
    const follows = (control) => active.compareDocumentPosition(control) & Node.DOCUMENT_POSITION_FOLLOWING;
    (controls.find(follows) ?? controls[0]).focus();
    typingIn = null;
  }
}

function restart() {
  const { name, seconds } = SPEEDS[speed];
  setText($("scan"), `One switch: ${name}`);
  document.body.classList.toggle("scanning", Boolean(seconds));
  clearInterval(timer);
  if (seconds) timer = setInterval(step, 1000 * seconds);
}

document.addEventListener("keydown", (event) => {
  const { target, key } = event;
  const isSwitch = key === " " || key === "Enter";
  const isField = target.matches(FIELDS);
  if (isSwitch && event.repeat && !isField) return event.preventDefault(); // a key that is held presses once
  if (!speed) return;
  restart();
  if (isField && key === "Escape") {
    typingIn = null;
  } else if (isField && target !== typingIn) {
    typingIn = target;
    if (isSwitch) {
      event.preventDefault();
      event.stopPropagation();
    }
  } else if (isSwitch && !isField) {
    // At once, since the focus may have moved on by the time the switch is let go.
    event.preventDefault();
    target.click();
  }
}, { capture: true });

document.addEventListener("keyup", (event) => {
  if (speed && event.key === " " && !event.target.matches(FIELDS)) event.preventDefault();
});

onPress($("scan"), () => {
  speed = (speed + 1) % SPEEDS.length;
  localStorage.setItem("scanning", speed);
  restart();
});
restart();
