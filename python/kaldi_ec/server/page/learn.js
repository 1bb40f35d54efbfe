// The Learn screen: one button, its progress, and the result in plain words.

import { $, duration, element, onPress, plural, setEnabled, setStatus, setText } from "./dom.js";
import { request, state, updateState, watchState } from "./server.js";

const isRunning = () => state.learning.state === "running";

function status() {
  const { learning } = state;
  if (isRunning()) return "Learning how you speak…";
  if (learning.state === "failed") return `Learning failed, and nothing has changed. ${learning.error}`;
  if (learning.state === "cancelled") return "Learning was cancelled, and nothing has changed.";
  if (state.problem) return `The profile cannot be used. ${state.problem}`;
  if (!state.can_learn) return "There is nothing to learn from yet. Record some prompts first.";
  if (state.profile && state.is_up_to_date) return "Everything you gave has been learned, and is in use.";
  const source = state.count ? plural(state.count, "recording") : "your words";
  return state.profile ? `There is more to learn. You now have ${source}.` : `Ready to learn from ${source}.`;
}

function verdict({ before, after }) {
  if (before === null || after === null) return "There are too few recordings to measure the gain. Record more.";
  if (Math.round(before) === 0) return "The original model already gets these recordings right.";
  const gain = Math.round((100 * (before - after)) / before);
  if (gain < 3) return "It makes about as many mistakes as before. More recordings usually help.";
  return `It makes ${gain}% fewer mistakes on your speech.`;
}

function renderResult(profile) {
  const isMeasured = profile.before !== null && profile.after !== null;
  setText($("verdict"), verdict(profile));
  $("report").hidden = !profile.has_report;
  $("figures").hidden = !isMeasured;
  setText($("before"), String(Math.round(profile.before)));
  setText($("after"), String(Math.round(profile.after)));
  const notes = [
    profile.commands !== null && `With commands only: ${Math.round(profile.commands)} mistakes in 100 words.`,
    isMeasured && "Each recording was tested without learning from it. With few recordings, the figures are rough.",
    `Learned on ${new Date(1000 * profile.learned).toLocaleString([], { dateStyle: "long", timeStyle: "short" })}.`,
  ];
  setText($("result-note"), notes.filter(Boolean).join(" "));
  const leftOut = profile.left_out;
  $("left-out").hidden = !leftOut.length;
  setText($("left-out-count"), `${plural(leftOut.length, "recording")} could not be used`);
  $("left-out-list").replaceChildren(...leftOut.map(([name, reason]) => element("li", {}, `${name}: ${reason}`)));
}

function render() {
  if (!state.has_home) return;
  const { learning, profile } = state;
  setText($("learn-status"), status());
  $("learn-status").classList.toggle("fault", learning.state === "failed");
  $("learning").hidden = !isRunning();
  if (isRunning()) {
    const left = learning.seconds_left ? ` About ${duration(learning.seconds_left)} left.` : "";
    $("learn-bar").value = learning.done;
    setText($("learn-step"), `${learning.step[0].toUpperCase()}${learning.step.slice(1)}.${left}`);
  }
  setText($("learn-button"), isRunning() ? "Cancel" : profile ? "Learn again" : "Learn");
  $("learn-button").classList.toggle("primary", !isRunning() && !(profile && state.is_up_to_date));
  setEnabled($("learn-button"), isRunning() || state.can_learn);
  $("result").hidden = !profile;
  if (profile) renderResult(profile);
  $("earlier").hidden = !profile && !state.has_previous;
  setText($("earlier-note"), profile ? "Was it better before? You can swap back and forth." : "The original model is in use.");
  const back = state.has_previous ? "Use the profile before" : "Use the original model";
  setText($("back"), profile ? back : "Use your profile");
  setEnabled($("back"), !isRunning());
}

async function download() {
  setStatus($("export-status"), "Preparing the model. This can take a minute.");
  try {
    await request("POST", "export");
    element("a", { href: "api/export", download: "" }).click();
    setStatus($("export-status"), "Unzip it, and give its folder to your app in place of the old model.");
  } catch (error) {
    setStatus($("export-status"), error.message, true);
  }
}

export const enter = updateState;

onPress($("learn-button"), () => updateState(isRunning() ? "DELETE" : "POST", "learn"));
onPress($("back"), () => updateState("POST", "back"));
onPress($("export"), download);
watchState(render);
