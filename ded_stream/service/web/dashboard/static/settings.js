// The panel of the service's settings. Each input is named as its setting.

import { byId, element, setChildren, setOptions, setValue } from "./dom.js";
import { label } from "./numbers.js";

const inputs = () => byId("changes").querySelectorAll("[name]");

/** `stream` gives the name of the stream on show. */
export function connectSettings(controls, stream) {
  for (const input of inputs()) {
    input.onchange = () => {
      if (!input.reportValidity()) return;
      input.dataset.pending = "";
      controls.change({ [input.name]: valueOf(input) }).then(() => {
        delete input.dataset.pending;
        drawInput(input, controls.settings);
      });
    };
  }
  byId("reset").onclick = () => controls.reset(stream());
  byId("exclude-add").onclick = () => {
    const ends = [byId("exclude-from"), byId("exclude-to")];
    if (!ends.every((end) => end.reportValidity())) return;
    controls.exclude(...ends.map((end) => end.valueAsNumber));
    for (const end of ends) end.value = "";
  };
  byId("exclude-to").onkeydown = ({ key }) => {
    if (key === "Enter") byId("exclude-add").click();
  };
}

export function drawSettings(controls, { connected, status }) {
  const { settings } = controls;
  byId("changes").disabled = !(connected && controls.canChange);
  document.body.toggleAttribute("data-read-only", controls.isReadOnly);
  if (!settings) return;
  const picker = byId("estimator");
  const estimators = (status?.estimators ?? []).map((name) => [name, name]);
  setOptions(picker, estimators, picker.value);
  for (const input of inputs()) drawInput(input, settings);
  setChildren(byId("excluded"), controls.excluded, ([from, to]) => {
    const text = `${from}–${to} ns`;
    const onclick = () => controls.include(from, to).then(() => byId("exclude-from").focus());
    const ariaLabel = `Stop excluding ${text}`;
    return element("button", { type: "button", ariaLabel, onclick }, text);
  });
}

function valueOf(input) {
  if (input.type === "checkbox") return input.checked;
  return input.type === "number" ? input.valueAsNumber : input.value.trim();
}

function drawInput(input, settings) {
  if ("pending" in input.dataset) return;
  const value = settings[input.name];
  if (input.type === "checkbox") input.checked = value;
  else if (input.type === "text") setValue(input, timeText(value));
  else if (input.type === "number") setValue(input, String(value));
  else if (input.value !== value) input.value = value;
}

/** As a flag would take it. */
export function timeText(seconds) {
  if (seconds === null) return "all";
  return seconds < 1 ? `${label(1000 * seconds)}ms` : `${label(seconds)}s`;
}
