// The recent frames. Whole images are kept, so that any region's past shows at once.

const MOST_FRAMES = 300;
const MOST_VALUES = 2 ** 24; // 64 MB.
const IMAGES = ["count_rate", "depth", "depth_error", "reflectivity", "reflectivity_std"];

export class History {
  /** Each has `time`, the whole picture's `rate`, and its images. */
  entries = [];

  clear() {
    this.entries = [];
  }

  add(frame) {
    const time = frame.span[1] * (frame.period_s ?? 1);
    const rate = frame.count_rate.reduce((sum, each) => sum + each, 0);
    const entry = { time, rate, sharesPhotons: frame.shares_photons };
    // Copies, since a view would keep the whole message alive.
    for (const name of IMAGES) entry[name] = frame[name].slice();
    const room = Math.min(MOST_FRAMES, MOST_VALUES / (IMAGES.length * frame.depth.length));
    const earlier = this.entries.filter((each) => each.time < time);
    this.entries = [...earlier, entry].slice(-Math.max(2, Math.floor(room)));
  }

  /** For each frame: the region's count rate, and its mean depth and signal. */
  of(region) {
    return this.entries.map((entry) => {
      if (entry.region !== region) {
        Object.assign(entry, { region, summary: summarise(entry, region) });
      }
      return entry.summary;
    });
  }
}

function summarise(entry, region) {
  let rate = 0;
  region.forEach((pixel) => (rate += entry.count_rate[pixel]));
  return {
    time: entry.time,
    rate: { value: rate },
    depth: meanOf(entry.depth, entry.depth_error, region, entry.sharesPhotons),
    signal: meanOf(entry.reflectivity, entry.reflectivity_std, region, entry.sharesPhotons),
  };
}

/**
 * Over the valid pixels. Their errors need not average out where they share photons. The mean
 * also changes as pixels drop out, so the valid ones count as a sample of the region's.
 */
function meanOf(values, stds, region, sharesPhotons) {
  let pixels = 0;
  let sum = 0;
  let squares = 0;
  let stdSum = 0;
  let varianceSum = 0;
  region.forEach((pixel) => {
    if (Number.isNaN(values[pixel])) return;
    pixels += 1;
    sum += values[pixel];
    squares += values[pixel] ** 2;
    stdSum += stds[pixel];
    varianceSum += stds[pixel] ** 2;
  });
  const value = sum / pixels;
  const noise = (sharesPhotons ? stdSum ** 2 : varianceSum) / pixels ** 2;
  const scatter = Math.max(0, squares / pixels - value ** 2);
  const sampling = (scatter / pixels) * (1 - pixels / (region.rows * region.columns));
  return { value, std: Math.sqrt(noise + sampling), pixels };
}
