"""Aligns bright pixels on their pulses, and stacks them. Times are in bins."""

import math

import numpy as np

from ded_stream.model.arrays import Array, Floats

MIN_SIGNAL = 50  # Photons. Aligning on them sharpens a pulse by 1 %.
_MIN_SIGNIFICANCE = 10
_BLOCKS = 16


def gaussian(time: Array, sigma: float) -> Floats:
    return np.asarray(np.exp(-0.5 * (time / sigma) ** 2))


def before_pile_up(armed: Array, detected: Array) -> Floats:
    """The photons that came while the detector was armed, of which it can record one per bin."""
    return np.asarray(-(armed + 0.5) * np.log1p(-detected / (armed + 0.5)))


def bright_pixels(armed: Floats, detected: Floats, sigma: float) -> tuple[Floats, Floats]:
    """N_r and the photons before pile-up, of pixels with a clear pulse, rolled to centre it."""
    from scipy import fft

    bins = armed.shape[1]
    photons = before_pile_up(armed, detected)
    rate = photons.sum(axis=1, keepdims=True) / np.maximum(armed.sum(axis=1, keepdims=True), 1)
    template = gaussian((np.arange(bins) + bins // 2) % bins - bins // 2, sigma)

    def matched(rows: Floats, power: int) -> Floats:
        return np.asarray(fft.irfft(fft.rfft(rows) * fft.rfft(template**power), bins))

    signal = matched(photons - armed * rate, 1)
    score = signal / np.sqrt(np.maximum(matched(armed, 2), 1) * np.maximum(rate, 1e-30))
    rows = np.arange(len(score))
    peak = score.argmax(axis=1)
    clear = (score[rows, peak] > _MIN_SIGNIFICANCE) & (
        math.sqrt(2) * signal[rows, peak] > MIN_SIGNAL
    )
    rolled = rows[clear, None], (peak[clear, None] + np.arange(bins) - bins // 2) % bins
    return armed[rolled], photons[rolled]


def stacked_shape(armed: Floats, photons: Floats, sigma: float) -> tuple[Floats, float] | None:
    """(samples, their step) of the aligned pixels' pulse. None if a Gaussian does as well."""
    bins = armed.shape[1]
    floor = armed * _background(armed, photons)
    signal = photons - floor
    near = abs(np.arange(bins) - bins // 2) <= max(1, 3 * sigma)
    shape = gaussian(np.arange(bins) - bins // 2, sigma)
    for _ in range(3):  # Each pixel's rate is its own height × the common shape.
        height = signal[:, near].sum(axis=1) / np.maximum(armed[:, near] @ shape[near], 1e-9)
        exposure = np.maximum(np.maximum(height, 0) @ armed, 1e-9)
        shape = signal.sum(axis=0) / exposure

    total = max(float(signal[:, near].sum()), 1)
    step = max(1, int(sigma / np.clip(total ** (1 / 3) / 8, 3, 16)))
    # Cut the period where it is darkest, so that a long tail stays in one piece.
    box = np.roll(np.arange(bins) < max(1, sigma / 2), -int(sigma / 4))
    cut = int(np.argmin(np.fft.irfft(np.fft.rfft(shape) * np.fft.rfft(box), bins)))
    seen, background, exposure = (
        np.roll(rows, -cut)[: bins // step * step].reshape(-1, step).sum(axis=1)
        for rows in (signal.sum(axis=0), floor.sum(axis=0), exposure)
    )
    lobe = _lobe(seen, background, (bins // 2 - cut) % bins // step, sigma / step)
    seen = seen[lobe]
    background = background[lobe]
    exposure = exposure[lobe]
    if len(seen) < 5 or _is_gaussian(seen, background, exposure, sigma / step):
        return None
    values = seen / np.maximum(exposure, exposure.max() / 1e4)
    if sigma / step > 2.5 and total < 1e6:
        # Noise on the flanks would pass for information, and shrink the error bars.
        values = np.convolve(values, np.array([-3, 12, 17, 12, -3]) / 35, "same")
    return np.maximum(values, 0), float(step)


def _background(armed: Floats, photons: Floats) -> Floats:
    """Each pixel's rate in the stretches that are darkest over all pixels."""
    starts = np.unique(np.linspace(0, armed.shape[1], _BLOCKS, endpoint=False).astype(int))
    trials, counts = (np.add.reduceat(rows, starts, axis=1) for rows in (armed, photons))
    mean = counts.sum(axis=1) / trials.sum(axis=1)
    seen = counts.sum(axis=0)
    due = np.maximum(mean @ trials, 1e-9)
    noise = 2.5 * np.sqrt(seen + 1)
    dark = (seen - noise) / due <= np.min((seen + noise) / due)
    rate = counts[:, dark].sum(axis=1) / np.maximum(trials[:, dark].sum(axis=1), 1)
    return np.asarray(rate[:, None])


def _lobe(seen: Floats, background: Floats, centre: int, sigma: float) -> slice:
    """The samples around `centre`, as far as the pulse stands above the noise."""
    box = np.ones(min(len(seen), max(1, round(2 * sigma))))
    level = np.convolve(seen, box, "same")
    noise = np.sqrt(np.convolve(background, box, "same"))
    faint = np.flatnonzero(level <= np.maximum(2 * noise, 5e-4 * level.max()))
    first = faint[faint < centre].max(initial=0)
    end = faint[faint > centre].min(initial=len(seen))
    return slice(int(first), int(end) + 1)


def _is_gaussian(seen: Floats, background: Floats, exposure: Floats, sigma: float) -> bool:
    from scipy.optimize import least_squares

    times = np.arange(len(seen))
    noise = np.sqrt(np.maximum(seen + background, 0) + 4)
    top = int(np.argmax(seen))

    def misfit(guess: Floats) -> Floats:
        height, centre, width = guess
        model = height * seen[top] * exposure / exposure[top] * gaussian(times - centre, width)
        return np.asarray((seen - model) / noise)

    chi_square = 2 * least_squares(misfit, [1.0, top, sigma]).cost
    return bool(chi_square < len(seen) + 5 * math.sqrt(2 * len(seen)))
