// One pixel's histogram, and what dead time did to it. It zooms and pans, and excludes a range.

import { ARROWS, ZOOM_KEYS, byId, onDrag, onKey, setText } from "./dom.js";
import { clamp, resolved, rounded } from "./numbers.js";
import { Axes, surface, write } from "./plot.js";
import { logTicks, ticks } from "./scales.js";

const MOST_ZOOM = 1e6;
const ZOOM_STEP = 2;

/** Each gives the y axis for rates up to `top`, of which the least above zero is `least`. */
const SCALES = {
  root: (top) => ({
    warp: Math.sqrt,
    range: [0, 1.06 * top],
    marks: [0, ...[0.04, 0.25, 0.7].map((share) => +(share * top).toPrecision(1))],
  }),
  linear: (top, count) => ({ warp: Number, range: [0, 1.06 * top], marks: ticks(0, top, count) }),
  log(top, count, least) {
    const range = [0.7 * clamp(least, 1e-6 * top, 0.1 * top), 1.4 * top];
    return { warp: Math.log, range, marks: logTicks(...range, count) };
  },
};

export class Histogram {
  canvas = byId("whole");
  /** The times on show, in ns; null for the whole period. */
  zoom = null;
  /** The times under a drag that will exclude them. */
  dragged = null;

  /** `zoomed` is called when `zoom` changes, to ask the service for finer bins. */
  constructor(controls, zoomed) {
    const { canvas } = this;
    Object.assign(this, { controls, zoomed });
    onDrag(canvas, (press) => {
      const isOnRates = press.offsetY < this.axes.box[3];
      const excludes = isOnRates && !press.shiftKey && controls.canChange;
      return excludes ? this.#excludeFrom(press) : this.#panFrom(press);
    });
    canvas.onwheel = (event) => {
      event.preventDefault();
      const isSideways = Math.abs(event.deltaX) > Math.abs(event.deltaY);
      if (isSideways) this.#pan(event.deltaX / canvas.clientWidth);
      else this.#zoomBy(Math.exp(-event.deltaY / 300), this.#timeAt(event));
    };
    canvas.ondblclick = byId("zoom-all").onclick = () => this.#show(null);
    byId("zoom-in").onclick = () => this.#zoomBy(ZOOM_STEP);
    byId("zoom-out").onclick = () => this.#zoomBy(1 / ZOOM_STEP);
    byId("scale").onchange = () => this.#paint();
    onKey(canvas, ({ key }) => {
      if (ARROWS[key]?.x) this.#pan(ARROWS[key].x / 5);
      else if (key in ZOOM_KEYS) this.#zoomBy(ZOOM_STEP ** ZOOM_KEYS[key]);
      else if (key === "Home") this.#show(null);
      else return false;
    });
  }

  draw(frame, region) {
    this.pixel = frame.pixel;
    const { row, column } = region.middle;
    const whose = region.isPixel ? "" : `of the middle pixel (${row}, ${column}), `;
    setText(byId("histogram-note"), `${whose}in ${frame.pixel.rate_unit}`);
    this.#paint();
  }

  get #period() {
    const { edges } = this.pixel.whole;
    return [edges[0], edges.at(-1)];
  }

  get #shown() {
    return this.zoom ?? this.#period;
  }

  #timeAt({ offsetX }) {
    return clamp(this.axes.valueAt(offsetX), ...this.#shown);
  }

  #show(zoom) {
    this.zoom = zoom;
    this.#paint();
    this.zoomed();
  }

  #showFrom(start, length) {
    const [first, last] = this.#period;
    if (length >= last - first) return this.#show(null);
    const from = clamp(start, first, last - length);
    this.#show([from, from + length]);
  }

  /** About `pivot`, which stays in place. Without one, towards the return if that is on show. */
  #zoomBy(factor, pivot) {
    const [from, to] = this.#shown;
    const [first, last] = this.#period;
    const length = Math.max((to - from) / factor, (last - first) / MOST_ZOOM);
    if (pivot !== undefined) {
      return this.#showFrom(pivot - ((pivot - from) * length) / (to - from), length);
    }
    const edges = this.pixel.close?.edges;
    const peak = edges && (edges[0] + edges.at(-1)) / 2;
    this.#showFrom((peak > from && peak < to ? peak : (from + to) / 2) - length / 2, length);
  }

  #pan(share) {
    const [from, to] = this.#shown;
    this.#showFrom(from + share * (to - from), to - from);
  }

  #panFrom(press) {
    const { valueAt } = this.axes;
    const [from, to] = this.#shown;
    const move = ({ offsetX }) =>
      this.#showFrom(from + valueAt(press.offsetX) - valueAt(offsetX), to - from);
    return { move };
  }

  #excludeFrom(press) {
    const start = this.#timeAt(press);
    const [from, to] = this.#shown;
    const tidy = (time) => Math.max(0, +resolved(time, (to - from) / 100));
    const mark = (times) => {
      this.dragged = times;
      this.#paint();
    };
    return {
      move: (event) => mark([start, this.#timeAt(event)].map(tidy).sort((a, b) => a - b)),
      cancel: () => mark(null),
      drop: () => {
        if (this.dragged[0] < this.dragged[1]) this.controls.exclude(...this.dragged);
        mark(null);
      },
    };
  }

  #paint() {
    const { whole, zoomed, close } = this.pixel;
    const { zoom, dragged } = this;
    const title = dragged ? `Exclude ${dragged.join(" to ")} ns` : zoom ? "Zoomed" : "Whole period";
    this.axes = this.#plot(this.canvas, (zoom && zoomed) || whole, this.#shown, title);
    this.canvas.dataset.times = this.#shown;
    if (close) {
      this.#plot(byId("close"), close, [close.edges[0], close.edges.at(-1)], "Around the return");
    } else {
      const { context, width, height } = surface(byId("close"));
      write(context, "No return to show", width / 2, height / 2, "center");
    }
  }

  /** Rates above, and the armed fraction below. Returns the axes of the rates. */
  #plot(canvas, { edges, raw, corrected, armed, fit_times, fit }, times, title) {
    const { context, width, height } = surface(canvas);
    const split = height - 17 - Math.min(50, 0.22 * (height - 35));
    const positive = [...raw, ...corrected, ...fit].filter((rate) => rate > 0);
    const top = Math.max(0, ...positive) || 1;
    const scale = SCALES[byId("scale").value];
    const { warp, range, marks } = scale(top, split / 40, Math.min(top, ...positive));
    const left = Math.max(38, ...marks.map((mark) => context.measureText(rounded(mark)).width + 6));
    const rates = new Axes(context, [left, 18, width - 2, split - 12], times, range, warp);
    const shares = new Axes(context, [left, split, width - 2, height - 17], times, [0, 1]);

    write(context, title, 0, 6);
    rates.yTicks(marks, rounded);
    shares.yTicks([0, 1], (share) => `${100 * share}%`);
    shares.xTicks("ns");
    rates.clipSides();
    const centres = edges.slice(1).map((edge, index) => (edge + edges[index]) / 2);
    rates.steps(edges, raw, "raw", 0.6);
    rates.line(fit_times, fit, "fit");
    rates.dots(centres, corrected, "corrected", Math.min(2.4, 0.8 + width / edges.length / 6));
    shares.steps(edges, armed, "armed", 0.2);
    for (const excluded of [...this.controls.excluded, ...(this.dragged ? [this.dragged] : [])]) {
      rates.shade(...excluded, "bad", 0.22);
    }
    return rates;
  }
}
