// Colour maps, their limits, and ticks.

import { clamp } from "./numbers.js";

/** 256 RGB triples, through evenly spaced stops. */
function colourMap(text) {
  const stops = text.split(" ").map((hex) => hex.match(/../g).map((pair) => parseInt(pair, 16)));
  return Uint8Array.from({ length: 768 }, (_, index) => {
    const place = (Math.floor(index / 3) / 255) * (stops.length - 1);
    const below = Math.min(Math.floor(place), stops.length - 2);
    const from = stops[below][index % 3];
    const to = stops[below + 1][index % 3];
    return from + (place - below) * (to - from);
  });
}

// Viridis and magma are by Nathaniel Smith and Stéfan van der Walt (CC0). Magma and the grey
// start above black, so that no valid pixel can be mistaken for the hatching behind it.
export const VIRIDIS = colourMap(
  "440154 481f70 443983 3b528b 31688e 287c8e 21918c 20a486 35b779 5ec962 90d743 c8e020 fde725",
);
export const MAGMA = colourMap(
  "2c115f 51127c 721f81 932b80 b73779 d8456c f1605d fc8961 feb078 fed799 fcfdbf",
);
export const GREY = colourMap("2b2b2b 5a5a5a 8e8e8e c5c5c5 ffffff");

/** Colour limits. They follow the bulk of the values, but not their jitter, until they are held. */
export class Limits {
  low = 0;
  high = 1;
  known = false;
  held = false;

  /** `usual` limits, if given, stand in for the values' own. */
  constructor({ logarithmic = false, usual = null }) {
    Object.assign(this, { logarithmic, usual });
  }

  hold(low, high) {
    Object.assign(this, { low, high, known: true, held: true });
  }

  release() {
    Object.assign(this, { known: false, held: false });
  }

  follow(values) {
    if (this.held) return;
    const [low, high] = this.usual ?? bulkOf(values, this.logarithmic ? 0 : -Infinity);
    if (low === undefined) return;
    const share = this.#unbounded();
    const moved = Math.max(Math.abs(share(low)), Math.abs(share(high) - 1));
    if (!this.known || moved > 0.12 * (share(high) - share(low))) {
      Object.assign(this, { low, high, known: true });
    }
  }

  /** A function from a value to its place between the limits, from 0 to 1. */
  scale() {
    const share = this.#unbounded();
    return (value) => clamp(share(value) || 0, 0, 1);
  }

  ticks(count) {
    return (this.#isWarped() ? logTicks : ticks)(this.low, this.high, count);
  }

  #isWarped() {
    return this.logarithmic && this.low > 0;
  }

  #unbounded() {
    const warp = this.#isWarped() ? Math.log : Number;
    const low = warp(this.low);
    const span = warp(this.high) - low;
    return (value) => (warp(value) - low) / span;
  }
}

/** The 1st and 99th percentiles of a sample of the values above `floor`, if there are any. */
function bulkOf(values, floor) {
  const sample = [];
  const stride = 1 + 2 * Math.floor(values.length / 4096); // Odd, to fall on every column.
  for (let index = 0; index < values.length; index += stride) {
    if (values[index] > floor && values[index] < Infinity) sample.push(values[index]);
  }
  if (!sample.length) return [];
  const sorted = new Float32Array(sample).sort();
  const skip = Math.floor(sorted.length * 0.01);
  const low = sorted[skip];
  const high = sorted.at(-1 - skip);
  return [low, high > low ? high : low + (0.01 * Math.abs(low) || 1)];
}

/** About `count` round values between two. */
export function ticks(low, high, count) {
  const rough = (high - low) / Math.max(count, 1);
  if (!(rough > 0 && Number.isFinite(rough))) return [];
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= 0.75 * rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step);
}

/** The same on a logarithmic scale. */
export function logTicks(low, high, count) {
  if (high < 6 * low) return ticks(low, high, count);
  const decades = Math.log10(high / low);
  const steps = 3 * decades < 1.5 * count ? [1, 2, 5] : [1];
  const stride = Math.ceil(decades / (1.5 * Math.max(count, 1)));
  const first = Math.floor(Math.log10(low));
  return Array.from({ length: Math.ceil(decades) + 1 }, (_, n) => 10 ** (first + n * stride))
    .flatMap((power) => steps.map((step) => step * power))
    .filter((value) => value >= low && value <= high);
}
