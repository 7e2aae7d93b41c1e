// The banner of a frame's warnings. Where the page can apply a cure, that is a button.

import { byId, element, setChildren } from "./dom.js";
import { timeText } from "./settings.js";

const SHORT_WINDOW_S = 1;
const READING_MS = 2000; // A message's figures change with every frame: too fast to read.
const FLAG = /(--[a-z][a-z-]*(?: \d[\w.:µ]*\w| \d)?)/;

export class Banner {
  /** `showField` is called with the name of a field to show as the picture. */
  constructor(controls, showField) {
    Object.assign(this, { controls, showField });
  }

  draw(frame) {
    const banner = byId("warnings");
    const warnings = frame?.warnings ?? [];
    const codes = warnings.map(({ code }) => code);
    banner.hidden = !codes.length;
    setChildren(banner, codes, (code) => {
      const message = element("p", { className: "message" });
      const cures = element("span", { className: "cures" });
      return element("li", {}, element("strong", {}, code), message, cures);
    });
    const subject = JSON.stringify([frame?.stream, codes]);
    if (subject !== this.subject || performance.now() - this.takenAt > READING_MS) {
      Object.assign(this, { subject, warnings, takenAt: performance.now() });
    }
    this.warnings.forEach((warning, index) => this.#fill(banner.children[index], warning, frame));
  }

  #fill(row, warning, frame) {
    const parts = warning.message.split(FLAG);
    const flags = parts.filter((_, index) => index % 2);
    setChildren(row.querySelector(".message"), parts, (part, index) =>
      index % 2 ? element("code", {}, part) : part,
    );
    setChildren(row.querySelector(".cures"), this.#curesOf(warning.code, flags, frame), (cure) => {
      const onclick = () => this.#apply(cure);
      return element("button", { type: "button", onclick }, cure.text);
    });
  }

  #curesOf(code, flags, { stream, units, shape }) {
    const { settings, canChange } = this.controls;
    const hasPicture = code in units && shape[0] * shape[1] > 1;
    const looks = hasPicture ? [{ text: "Show where", field: code }] : [];
    if (!canChange) return looks;
    if (code === "scene-changed") return [{ text: "Reset counts", stream }, ...shorter(settings)];
    return [...[...new Set(flags)].flatMap((flag) => cureOf(flag, settings)), ...looks];
  }

  #apply({ stream, field, changes }) {
    if (changes) this.controls.change(changes);
    else if (field) this.showField(field);
    else this.controls.reset(stream);
  }
}

/** A second; if the window is no longer than that already, one frame's photons. */
function shorter({ window, every }) {
  const lengths = [Math.max(SHORT_WINDOW_S, every), every];
  const length = lengths.find((each) => each > 0 && each < (window ?? Infinity));
  if (!length) return [];
  return [{ text: `Keep only the last ${timeText(length)}`, changes: { window: length } }];
}

/** A cure for a flag that a message names, if it is a setting that can change, and would. */
function cureOf(flag, settings) {
  const [name, given] = flag.slice(2).split(" ");
  const now = settings[name];
  let value;
  if (now === false) value = true;
  else if (name === "exclude" && given) value = [...now, given.split(":")];
  else if (["returns", "pool"].includes(name) && Number(given) > now) value = Number(given);
  else return [];
  return [{ text: `Apply ${flag}`, changes: { [name]: value } }];
}
