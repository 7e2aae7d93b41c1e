// One pixel: its estimates, what dead time did to its histogram, and its depth over time.

import { Axes, surface, write } from "./plot.js";
import { interval, label, percent, rounded, ticks } from "./scales.js";

const HISTORY_FRAMES = 150;
const HISTORY_PIXELS = 2 ** 23; // 64 MB. Whole images are kept, so any pixel's past shows at once.

const byId = (id) => document.getElementById(id);
const centres = (edges) => edges.slice(1).map((edge, index) => (edge + edges[index]) / 2);

function padded(low, high, share) {
  const margin = share * (high - low) || 0.01;
  return [low - margin, high + margin];
}

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

export class PixelPanel {
  history = [];

  remember({ run, span, time, depth, depth_std, valid }) {
    const last = this.history.at(-1);
    if (last?.run !== run || last.end > span[1]) this.history = [];
    else if (last.end === span[1]) this.history.pop();
    const sure = depth.map((value, pixel) => (valid[pixel] ? value : NaN));
    this.history.push({ run, end: span[1], time, depth: sure, std: depth_std.slice() });
    const room = Math.max(2, Math.min(HISTORY_FRAMES, Math.floor(HISTORY_PIXELS / depth.length)));
    this.history = this.history.slice(-room);
  }

  draw(frame) {
    const { number, whole, close, rate_unit } = frame.pixel;
    const columns = frame.shape[1];
    const place = `row ${Math.floor(number / columns)}, column ${number % columns}`;
    byId("pixel-name").textContent = frame.depth.length > 1 ? `Pixel at ${place}` : "The pixel";
    drawEstimates(frame);
    drawProfile(byId("whole"), whole, `${rate_unit}, square-root scale`, Math.sqrt);
    drawProfile(byId("close"), close, "Around the return");
    this.#drawHistory(number, frame.time_unit);
  }

  #drawHistory(pixel, unit) {
    const { context, width, height } = surface(byId("history"));
    write(context, "Depth over time, m, with 95% intervals", 0, 6);
    const times = this.history.map(({ time }) => time);
    const depths = this.history.map(({ depth }) => depth[pixel]);
    const bound = (sign) => this.history.map(({ std }, n) => depths[n] + sign * 1.96 * std[pixel]);
    const [lows, highs] = [bound(-1), bound(1)];
    const all = [...lows, ...depths, ...highs].filter(Number.isFinite);
    if (!all.length) return write(context, "No valid depth yet", width / 2, height / 2, "center");
    const y = padded(Math.min(...all), Math.max(...all), 0.1);
    const x = padded(times.length > 1 ? times[0] : 0, times.at(-1), 0.02);
    const values = ticks(...y, Math.max(3, height / 45));
    const left = Math.max(
      38,
      ...values.map((value) => context.measureText(label(value)).width + 6),
    );
    const axes = new Axes(context, [left, 18, width - 2, height - 17], x, y);
    axes.yTicks(values);
    axes.xTicks(unit);
    axes.errorBars(times, lows, highs, "fit");
    axes.line(times, depths, "fit");
    axes.dots(times, depths, "fit", 1.6);
    byId("history").dataset.frames = times.length;
  }
}

function drawEstimates({ pixel: { values, missed }, units }) {
  const estimate = (name, title) => {
    const [value, margin] = interval(values[name], values[`${name}_std`]);
    return [title, value, `${margin} ${name.startsWith("depth") ? "m" : ""}`];
  };
  const further = Object.keys(values).filter((name) => /^depth_\d+$/.test(name));
  const rows = [
    estimate("depth", values.valid ? "Depth" : "Depth, a guess"),
    ...further.map((name) => estimate(name, name.replace("depth_", "Depth "))),
    estimate("reflectivity", "Reflectivity"),
    estimate("background", "Background"),
    ["Confidence", percent(values.confidence), values.valid ? "" : "not valid"],
    ["Photons", values.photons.toLocaleString("en"), ""],
    ["Dead time hid", percent(missed), ""],
  ];
  const items = rows.map(([title, value, note]) =>
    element("div", element("dt", title), element("dd", value, " ", element("small", note))),
  );
  items[0].classList.toggle("bad", !values.valid);
  byId("estimates").replaceChildren(...items);
  const apart =
    units.background === units.reflectivity ? "" : `; background in ${units.background}`;
  byId("pixel-note").textContent = `95% intervals; rates in ${units.reflectivity}${apart}`;
}

function drawProfile(canvas, profile, title, warp) {
  const { context, width, height } = surface(canvas);
  if (!profile) return write(context, "No return to show", width / 2, height / 2, "center");
  const { edges, raw, corrected, armed, fit_times, fit } = profile;
  const x = [edges[0], edges.at(-1)];
  const top = 1.06 * Math.max(...[...raw, ...corrected, ...fit].filter(Number.isFinite)) || 1;
  const split = 18 + 0.72 * (height - 35);
  const values = warp
    ? [0, ...[0.04, 0.25, 0.75].map((share) => +(share * top).toPrecision(1))]
    : ticks(0, top, split / 40);
  const left = Math.max(
    38,
    ...values.map((value) => context.measureText(rounded(value)).width + 6),
  );

  write(context, title, 0, 6);
  const rates = new Axes(context, [left, 18, width - 2, split - 12], x, [0, top], warp);
  rates.yTicks(values, rounded);
  rates.steps(edges, raw, "raw", 0.6);
  rates.line(fit_times, fit, "fit");
  rates.dots(centres(edges), corrected, "corrected", Math.min(2.4, 0.8 + width / edges.length / 5));

  const shares = new Axes(context, [left, split, width - 2, height - 17], x, [0, 1]);
  shares.yTicks([0, 1], (share) => `${100 * share}%`);
  shares.steps(edges, armed, "armed", 0.2);
  shares.xTicks("ns");
}
