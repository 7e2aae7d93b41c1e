// Values over time: the whole picture's count rate, and the chosen region's rate, depth and signal.

import { byId } from "./dom.js";
import { SIGMAS_IN_95, label, prefixed } from "./numbers.js";
import { Axes, surface, write } from "./plot.js";
import { ticks } from "./scales.js";

function padded(values, share) {
  const low = Math.min(...values);
  const high = Math.max(...values);
  const margin = share * (high - low) || 0.01 * Math.abs(high) || 0.01;
  return [low - margin, high + margin];
}

/** From zero, so that its height can be judged without an axis. */
export function drawTotalRate(entries) {
  const { context, width, height } = surface(byId("rate-trace"));
  if (entries.length < 2) return;
  const times = entries.map(({ time }) => time);
  const rates = entries.map(({ rate }) => rate);
  const top = 1.1 * Math.max(...rates) || 1;
  const axes = new Axes(context, [0, 1, width, height], [times[0], times.at(-1)], [0, top]);
  axes.band(times, new Array(times.length).fill(0), rates, "armed", 0.1);
  axes.line(times, rates, "armed");
}

export function drawTraces(summaries, { units, period_s }) {
  const times = summaries.map(({ time }) => time);
  const [, prefix] = prefixed(Math.max(...summaries.map(({ rate }) => rate.value)));
  const traces = [
    { name: "rate", title: `Count rate, ${prefix} ${units.count_rate}`, tone: "armed", prefix },
    { name: "depth", title: "Depth, m", tone: "fit" },
    { name: "signal", title: `Signal, ${units.reflectivity}`, tone: "signal" },
  ];
  for (const trace of traces) {
    const timeUnit = trace === traces.at(-1) && (period_s ? "s" : "periods");
    const points = summaries.map((summary) => summary[trace.name]);
    drawTrace(trace, times, points, timeUnit);
  }
}

function drawTrace({ name, title, tone, prefix }, times, points, timeUnit) {
  const canvas = byId(`${name}-history`);
  const { context, width, height } = surface(canvas);
  write(context, title.replace("  ", " "), 0, 6);
  canvas.dataset.frames = times.length;
  const factor = prefix ? 1000 ** -" kMGT".indexOf(prefix) : 1;
  const values = points.map(({ value }) => factor * value);
  const bound = (sign) => points.map(({ value, std }) => value + sign * SIGMAS_IN_95 * std);
  const lows = bound(-1);
  const highs = bound(1);
  const all = [...lows, ...values, ...highs].filter(Number.isFinite);
  if (!all.length) return write(context, "Nothing valid yet", width / 2, height / 2, "center");
  const y = padded(all, 0.1);
  const bottom = height - (timeUnit ? 17 : 6);
  const marks = ticks(...y, Math.max(2.5, height / 45));
  const left = Math.max(48, ...marks.map((mark) => context.measureText(label(mark)).width + 6));
  const axes = new Axes(context, [left, 18, width - 4, bottom], padded(times, 0.005), y);
  axes.yTicks(marks);
  if (timeUnit) axes.xTicks(timeUnit);
  axes.band(times, lows, highs, tone, 0.22);
  axes.line(times, values, tone);
  axes.dots(times.slice(-1), values.slice(-1), tone, 2.6);
}
