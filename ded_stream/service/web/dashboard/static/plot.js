// Just enough plotting: a sharp canvas, and axes with steps, dots, lines and bands.

import { clamp, label } from "./numbers.js";
import { ticks } from "./scales.js";

const tones = new Map();

/** One of the style sheet's colours. */
export function colour(name) {
  if (!tones.has(name)) {
    tones.set(name, getComputedStyle(document.documentElement).getPropertyValue(`--${name}`));
  }
  return tones.get(name);
}

/** Clear a canvas, and return a context that measures in CSS pixels. */
export function surface(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const size = [width, height].map((length) => Math.max(1, Math.round(length * devicePixelRatio)));
  if (canvas.width !== size[0] || canvas.height !== size[1]) [canvas.width, canvas.height] = size;
  const context = canvas.getContext("2d");
  context.reset();
  context.scale(devicePixelRatio, devicePixelRatio);
  context.font = "10px system-ui, sans-serif";
  context.textBaseline = "middle";
  context.lineJoin = "round";
  return { context, width, height };
}

export function write(context, text, x, y, align = "left", tone = "dim") {
  context.textAlign = align;
  context.fillStyle = colour(tone);
  context.fillText(text, x, y);
}

/** `box` is [left, top, right, bottom]; `x` and `y` are [low, high]; `warp` bends the y axis. */
export class Axes {
  constructor(context, box, x, y, warp = Number) {
    Object.assign(this, { context, box, xRange: x });
    const [left, top, right, bottom] = box;
    const [low, high] = y.map(warp);
    this.x = (value) => left + ((value - x[0]) / (x[1] - x[0])) * (right - left);
    this.y = (value) => bottom - clamp((warp(value) - low) / (high - low), 0, 1) * (bottom - top);
    this.valueAt = (pixels) => x[0] + ((pixels - left) / (right - left)) * (x[1] - x[0]);
  }

  yTicks(values, text = label) {
    const [left, , right] = this.box;
    for (const value of values) {
      this.context.fillStyle = colour("line");
      this.context.fillRect(left, Math.round(this.y(value)), right - left, 1);
      write(this.context, text(value), left - 5, this.y(value), "right");
    }
  }

  xTicks(unit) {
    const [left, , right, bottom] = this.box;
    const room = 44 + this.context.measureText(label(Math.round(this.xRange[1]))).width;
    const end = right - 16 - this.context.measureText(unit).width;
    for (const value of ticks(...this.xRange, (right - left) / room)) {
      const x = this.x(value);
      if (x < end) write(this.context, label(value), x, bottom + 10, "center");
    }
    write(this.context, unit, right, bottom + 10, "right");
  }

  /** From here on, draw nothing to the left or the right of the box. */
  clipSides() {
    const [left, , right] = this.box;
    const inside = new Path2D();
    inside.rect(left, 0, right - left, this.context.canvas.clientHeight);
    this.context.clip(inside);
  }

  /** `edges` has one more entry than `values`. */
  steps(edges, values, tone, opacity) {
    const outline = new Path2D();
    values.forEach((value, index) => {
      outline.lineTo(this.x(edges[index]), this.y(value));
      outline.lineTo(this.x(edges[index + 1]), this.y(value));
    });
    const area = new Path2D(outline);
    area.lineTo(this.x(edges.at(-1)), this.box[3]);
    area.lineTo(this.x(edges[0]), this.box[3]);
    this.#fill(area, tone, opacity);
    this.#stroke(outline, tone, 1);
  }

  dots(xs, ys, tone, radius) {
    const path = new Path2D();
    ys.forEach((y, index) => {
      if (!Number.isFinite(y)) return;
      path.moveTo(this.x(xs[index]), this.y(y));
      path.arc(this.x(xs[index]), this.y(y), radius, 0, 2 * Math.PI);
    });
    this.#fill(path, tone, 1);
  }

  /** The line breaks where a value is missing. */
  line(xs, ys, tone) {
    const path = new Path2D();
    for (const run of finiteRuns(ys)) {
      path.moveTo(this.x(xs[run[0]]) - 1, this.y(ys[run[0]])); // A lone value shows as a dash.
      for (const index of run) path.lineTo(this.x(xs[index]), this.y(ys[index]));
    }
    this.#stroke(path, tone, 1.6);
  }

  /** The area between two curves. It breaks as a line does. */
  band(xs, lows, highs, tone, opacity) {
    const path = new Path2D();
    for (const run of finiteRuns(highs)) {
      const reach = run.length > 1 ? 0 : 2;
      const start = this.x(xs[run[0]]) - reach;
      path.moveTo(start, this.y(highs[run[0]]));
      for (const index of run) path.lineTo(this.x(xs[index]) + reach, this.y(highs[index]));
      for (const index of run.toReversed()) {
        path.lineTo(this.x(xs[index]) + reach, this.y(lows[index]));
      }
      path.lineTo(start, this.y(lows[run[0]]));
    }
    this.#fill(path, tone, opacity);
  }

  /** A stretch of the x axis, from top to bottom. */
  shade(from, to, tone, opacity) {
    const [, top, , bottom] = this.box;
    const path = new Path2D();
    path.rect(this.x(from), top, Math.max(1, this.x(to) - this.x(from)), bottom - top);
    this.#fill(path, tone, opacity);
  }

  #stroke(path, tone, lineWidth) {
    Object.assign(this.context, { strokeStyle: colour(tone), lineWidth });
    this.context.stroke(path);
  }

  #fill(path, tone, globalAlpha) {
    Object.assign(this.context, { fillStyle: colour(tone), globalAlpha });
    this.context.fill(path);
    this.context.globalAlpha = 1;
  }
}

/** The indices of each unbroken stretch of finite values. */
function finiteRuns(values) {
  const runs = [];
  values.forEach((value, index) => {
    if (!Number.isFinite(value)) return;
    if (!Number.isFinite(values[index - 1])) runs.push([]);
    runs.at(-1).push(index);
  });
  return runs;
}
