// Numbers as text. Every "±" on the page is made here, and is half of a 95% interval.

export const MISSING = "–";
export const SIGMAS_IN_95 = 1.96;

export const clamp = (value, low, high) => Math.min(high, Math.max(low, value));
export const label = (value) => String(+value.toPrecision(10));
export const rounded = (value) => (Number.isFinite(value) ? label(+value.toPrecision(3)) : MISSING);
export const percent = (share) =>
  Number.isFinite(share) ? `${(100 * share).toFixed(1)}%` : MISSING;

/** A value, with the decimal places that show `step` to two figures. */
export function resolved(value, step) {
  if (!(step > 0 && Number.isFinite(step))) return rounded(value);
  return value.toFixed(clamp(1 - Math.floor(Math.log10(step)), 0, 9));
}

/** Three figures and a prefix, which keep their width as the value changes: ["5.40", "M"]. */
export function prefixed(value) {
  if (!Number.isFinite(value)) return [MISSING, ""];
  const near = +value.toPrecision(3);
  const thousands = clamp(Math.floor(Math.log10(near) / 3), 0, 4);
  const figures = (near / 1000 ** thousands).toPrecision(3);
  return [near ? figures : "0", ["", "k", "M", "G", "T"][thousands]];
}

export const count = (value) => prefixed(value).join(" ").trim();

export function duration(seconds) {
  if (!Number.isFinite(seconds)) return MISSING;
  if (seconds > 0 && seconds < 1e-3) return `${rounded(seconds * 1e6)} µs`;
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  return seconds < 120
    ? `${seconds.toFixed(seconds < 10 ? 1 : 0)} s`
    : `${Math.round(seconds / 60)} min`;
}

export function margin(std) {
  const half = SIGMAS_IN_95 * std;
  return half > 0 && Number.isFinite(half) ? `± ${resolved(half, half)}` : "";
}

/** A value and its margin, to the same decimal place. */
export function interval(value, std) {
  if (!Number.isFinite(value)) return [MISSING, ""];
  return [resolved(value, SIGMAS_IN_95 * std), margin(std)];
}
