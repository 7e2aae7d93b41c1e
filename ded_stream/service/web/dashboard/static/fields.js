// How each field of a frame is titled and coloured. A field that is not listed gets plain defaults.

import { SIGMAS_IN_95 } from "./numbers.js";
import { GREY, Limits, MAGMA, VIRIDIS } from "./scales.js";

const SHARE = { colours: GREY, usual: [0, 1] };
const STYLES = {
  depth: { title: "Depth" },
  reflectivity: { title: "Signal", colours: GREY, logarithmic: true },
  background: { title: "Background", colours: GREY },
  count_rate: { title: "Count rate", colours: MAGMA },
  photons: { title: "Photons", colours: MAGMA },
  misfit: { title: "Misfit", colours: MAGMA },
  confidence: { title: "Confidence", ...SHARE },
  valid: { title: "Valid", ...SHARE },
  pooled: { title: "Filled in from neighbours", ...SHARE },
};

/** A field's title, colours, unit, and the `factor` that turns its values into that unit. */
export function styleOf(name, unit = "") {
  const [, base, surface, error] = name.match(/^(.*?)(?:_(\d+))?(_std|_spread)?$/);
  const plain = base.replaceAll("_", " ").replace(/^./, (letter) => letter.toUpperCase());
  const style = { title: plain, colours: VIRIDIS, factor: 1, ...STYLES[base] };
  style.unit = unit === "1" ? "" : unit;
  if (error) {
    // Errors are shown as every "±" is, so that the picture agrees with the figures.
    const isLength = base === "depth";
    style.title += isLength && error === "_std" ? " error, Fisher bound" : " error";
    style.unit = `± ${isLength ? "mm" : style.unit}, 95%`;
    style.factor = SIGMAS_IN_95 * (isLength ? 1000 : 1);
    Object.assign(style, { colours: MAGMA, logarithmic: true });
  }
  if (surface) style.title += `, surface ${surface}`;
  return style;
}

const limits = new Map();

/** Each field keeps its own colour limits, which the picture and the point cloud share. */
export function limitsOf(name) {
  if (!limits.has(name)) limits.set(name, new Limits(styleOf(name)));
  return limits.get(name);
}

/** For a new run. Limits that someone holds stay, so that runs can be compared. */
export function forgetLimits() {
  for (const each of limits.values()) if (!each.held) each.release();
}
