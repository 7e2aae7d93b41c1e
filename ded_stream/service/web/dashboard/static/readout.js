// The figures of the chosen pixel or region.

import { byId, element, setChildren, setText } from "./dom.js";
import { interval, percent, prefixed } from "./numbers.js";

/** `summary` is the region's, in this frame. */
export function drawReadout(frame, region, summary) {
  const rows = region.isPixel ? pixelRows(frame) : regionRows(frame, region, summary);
  const list = byId("estimates");
  const titles = rows.map(([title]) => title);
  setChildren(list, titles, (title) => {
    const figure = element("dd", {}, element("span", {}), " ", element("small", {}));
    return element("div", {}, element("dt", {}, title), figure);
  });
  rows.forEach(([, value, note], index) => {
    setText(list.children[index].querySelector("span"), value);
    setText(list.children[index].querySelector("small"), note);
  });
  list.firstChild.classList.toggle("bad", region.isPixel && !frame.pixel.values.valid);
  const { reflectivity, background } = frame.units;
  const apart = background === reflectivity ? "" : `; background in ${background}`;
  setText(byId("selection-name"), region.title);
  setText(byId("selection-note"), `± is the 95% interval. Signal in ${reflectivity}${apart}`);
}

function estimate(title, value, std, unit = "") {
  const [figure, margin] = interval(value, std);
  return [title, figure, Number.isFinite(value) ? `${margin} ${unit}`.trim() : ""];
}

function pixelRows({ pixel: { values, missed } }) {
  const field = (name, title, unit) =>
    estimate(title, values[name], values[`${name}_spread`] ?? values[`${name}_std`], unit);
  const further = Object.keys(values).filter((name) => /^depth_\d+$/.test(name));
  return [
    field("depth", values.valid ? "Depth" : "Depth, a guess", "m"),
    ...further
      .filter((name) => values[name.replace("depth", "valid")])
      .map((name) => field(name, name.replace("depth_", "Depth "), "m")),
    field("reflectivity", "Signal"),
    field("background", "Background"),
    ["Confidence", percent(values.confidence), values.valid ? "" : "not valid"],
    ["Photons", values.photons.toLocaleString("en"), ""],
    ["Lost to dead time", percent(missed), ""],
  ];
}

function regionRows({ units }, { rows, columns }, { rate, depth, signal }) {
  const [figure, prefix] = prefixed(rate.value);
  return [
    estimate("Mean depth", depth.value, depth.std, "m"),
    estimate("Mean signal", signal.value, signal.std),
    ["Count rate", figure, `${prefix} ${units.count_rate}`.trim()],
    ["Valid pixels", String(depth.pixels), `of ${rows * columns}`],
  ];
}
