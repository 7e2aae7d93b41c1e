// Colour maps, ranges, ticks and numbers.

/** 256 RGB triples, through evenly spaced stops. */
function colourMap(text) {
  const stops = text.split(" ").map((hex) => hex.match(/../g).map((pair) => parseInt(pair, 16)));
  return Uint8Array.from({ length: 768 }, (_, index) => {
    const place = (Math.floor(index / 3) / 255) * (stops.length - 1);
    const below = Math.min(Math.floor(place), stops.length - 2);
    const [from, to] = [stops[below][index % 3], stops[below + 1][index % 3]];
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

/** A range that follows the bulk of the values, and holds still while they only jitter. */
export class Range {
  constructor({ logarithmic }) {
    this.logarithmic = logarithmic;
    this.reset();
  }

  reset() {
    [this.low, this.high, this.known] = [0, 1, false];
  }

  warp(value) {
    return this.logarithmic ? Math.log(value) : value;
  }

  follow(values, valid) {
    const sample = [];
    const stride = 1 + 2 * Math.floor(values.length / 4096); // Odd, to fall on every column.
    for (let index = 0; index < values.length; index += stride) {
      const value = this.warp(values[index]);
      if (valid[index] && Number.isFinite(value)) sample.push(value);
    }
    if (!sample.length) return;
    const sorted = new Float32Array(sample).sort();
    const skip = Math.floor(sorted.length * 0.01);
    const [low, high] = [sorted[skip], sorted.at(-1 - skip)];
    const span = high - low || 0.01;
    const moved = Math.max(Math.abs(low - this.low), Math.abs(low + span - this.high));
    if (!this.known || moved > 0.12 * span) [this.low, this.high] = [low, low + span];
    this.known = true;
  }

  /** Where a value lies, from 0 to 1. */
  share(value) {
    return Math.min(1, Math.max(0, (this.warp(value) - this.low) / (this.high - this.low) || 0));
  }

  ticks(count) {
    const [low, high] = [this.low, this.high].map(this.logarithmic ? Math.exp : Number);
    if (!this.logarithmic || high < 6 * low) return ticks(low, high, count);
    const decades = Math.log10(high / low);
    const steps = 3 * decades < 1.5 * count ? [1, 2, 5] : [1];
    const first = Math.floor(Math.log10(low));
    return Array.from({ length: Math.ceil(decades) + 1 }, (_, decade) => 10 ** (first + decade))
      .flatMap((power) => steps.map((step) => step * power))
      .filter((value) => value >= low && value <= high);
  }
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

export const MISSING = "–";
export const label = (value) => String(+value.toPrecision(10));
export const rounded = (value) => (Number.isFinite(value) ? label(+value.toPrecision(3)) : MISSING);
export const percent = (share) =>
  Number.isFinite(share) ? `${(100 * share).toFixed(1)}%` : MISSING;

export function count(value) {
  if (!Number.isFinite(value)) return MISSING;
  const thousands = Math.min(3, Math.max(0, Math.floor(Math.log10(value) / 3)));
  return `${rounded(value / 1000 ** thousands)} ${["", "k", "M", "G"][thousands]}`.trim();
}

export function duration(seconds) {
  if (!Number.isFinite(seconds)) return MISSING;
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  return seconds < 120
    ? `${seconds.toFixed(seconds < 10 ? 1 : 0)} s`
    : `${Math.round(seconds / 60)} min`;
}

/** A value, and the half-width of its 95% interval to two figures. */
export function interval(value, std) {
  if (!Number.isFinite(value)) return [MISSING, ""];
  if (!(std > 0)) return [rounded(value), ""];
  const places = Math.min(9, Math.max(0, 1 - Math.floor(Math.log10(1.96 * std))));
  return [value.toFixed(places), `± ${(1.96 * std).toFixed(places)}`];
}
