// Just enough plotting: a sharp canvas, and axes with bars, dots, lines and bands.

import { label, ticks } from "./scales.js";

const style = getComputedStyle(document.documentElement);
export const colour = (name) => style.getPropertyValue(`--${name}`);

/** Clear a canvas, and return a context that measures in CSS pixels. */
export function surface(canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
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
  constructor(context, box, x, y, warp = (value) => value) {
    Object.assign(this, { context, box, xRange: x, yRange: y });
    const [left, top, right, bottom] = box;
    const [low, high] = y.map(warp);
    this.x = (value) => left + ((value - x[0]) / (x[1] - x[0])) * (right - left);
    this.y = (value) => bottom - Math.min(1, (warp(value) - low) / (high - low)) * (bottom - top);
  }

  yTicks(values = ticks(...this.yRange, (this.box[3] - this.box[1]) / 32), text = label) {
    const [left, , right] = this.box;
    for (const value of values) {
      this.context.fillStyle = colour("line");
      this.context.fillRect(left, Math.round(this.y(value)), right - left, 1);
      write(this.context, text(value), left - 5, this.y(value), "right");
    }
  }

  xTicks(unit) {
    const [left, , right, bottom] = this.box;
    const room = 40 + this.context.measureText(label(Math.round(this.xRange[1]))).width;
    for (const value of ticks(...this.xRange, (right - left) / room)) {
      const x = this.x(value);
      if (x < right - 24) write(this.context, label(value), x, bottom + 10, "center");
    }
    write(this.context, unit, right, bottom + 10, "right");
  }

  /** `edges` has one more entry than `values`. */
  steps(edges, values, tone, opacity) {
    const { context } = this;
    const outline = new Path2D();
    values.forEach((value, index) => {
      outline.lineTo(this.x(edges[index]), this.y(value));
      outline.lineTo(this.x(edges[index + 1]), this.y(value));
    });
    const area = new Path2D(outline);
    area.lineTo(this.x(edges.at(-1)), this.box[3]);
    area.lineTo(this.x(edges[0]), this.box[3]);
    this.#fill(area, tone, opacity);
    [context.strokeStyle, context.lineWidth] = [colour(tone), 1];
    context.stroke(outline);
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
    ys.forEach((y, index) => {
      if (!Number.isFinite(y)) return;
      path[Number.isFinite(ys[index - 1]) ? "lineTo" : "moveTo"](this.x(xs[index]), this.y(y));
    });
    [this.context.strokeStyle, this.context.lineWidth] = [colour(tone), 1.6];
    this.context.stroke(path);
  }

  errorBars(xs, lows, highs, tone) {
    const path = new Path2D();
    const width = Math.min(6, Math.max(1, (0.7 * (this.box[2] - this.box[0])) / xs.length));
    xs.forEach((x, index) => {
      const [top, bottom] = [this.y(highs[index]), this.y(lows[index])];
      path.rect(this.x(x) - width / 2, top, width, bottom - top);
    });
    this.#fill(path, tone, 0.3);
  }

  #fill(path, tone, opacity) {
    [this.context.fillStyle, this.context.globalAlpha] = [colour(tone), opacity];
    this.context.fill(path);
    this.context.globalAlpha = 1;
  }
}
