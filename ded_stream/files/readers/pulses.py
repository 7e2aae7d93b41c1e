"""Measured pulses, from any file that holds a histogram."""

import logging
import math
from pathlib import Path

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.readers import containers
from ded_stream.files.readers.layouts.evidence import even_step
from ded_stream.files.readers.layouts.histograms.time_axis import find_time_axis
from ded_stream.files.readers.layouts.names import Neighbours, is_pulse_name, is_time_name, leaf
from ded_stream.files.readers.layouts.stated import stated_tick
from ded_stream.files.readers.variables import Stored, Variables, listing, long_axes, whole
from ded_stream.model.arrays import Array, Floats
from ded_stream.model.pulse import MeasuredPulse
from ded_stream.model.rig import PulseSamples
from ded_stream.model.smoothing import denoise
from ded_stream.units import format_time, rough_time

log = logging.getLogger(__name__)

MAX_FILE_SAMPLES = 2**22

_SAMPLES_IN_SIGMA = 8
_CLOSE_CUT_LOBES = 24
_MOST_SAMPLES = 2**13  # The pulse travels in every packet.
_LIKELY_SIGMAS_S = (10e-12, 10e-9)


def read_pulse(path: Path, *, tick_s: float | None, step_s: float | None = None) -> PulseSamples:
    """A pulse without its floor or noise, in one piece if it wrapped, and no finer than is useful.

    Its step is `step_s`, or else what the file says. Failing both, it is inferred with a warning,
    from `tick_s`. Raises DedStreamError if the file holds no one clear pulse.
    """
    where = f"{path} (--pulse)"
    variables = _split_pairs(containers.load(path)[1])
    name, samples = _samples(variables, where)
    near = Neighbours(variables, name)
    axis = find_time_axis(near, samples.shape, 0)
    if axis is not None:
        samples = np.bincount(axis.places, samples).astype(np.float64)
    values = isolate(samples, where)
    sigma = MeasuredPulse(values).sigma
    step_s = step_s or stated_tick(near)
    if step_s is None and axis is not None and axis.unit_s is not None:
        step_s = axis.step * axis.unit_s
    if step_s is None:
        if tick_s is None:
            raise DedStreamError(f"{where} does not say its unit of time: give --pulse-step")
        step_s = _likely_step(axis.step if axis else 1.0, sigma, tick_s)
        log.warning(
            "%s does not say its unit of time. Its samples are taken to be %s apart, which makes "
            "σ %s. --pulse-step overrides that.",
            *(path, format_time(step_s), rough_time(sigma * step_s)),
        )
    merged = max(1, int(sigma / _SAMPLES_IN_SIGMA), math.ceil(len(values) / _MOST_SAMPLES))
    values = denoise(np.add.reduceat(values, np.arange(0, len(values), merged)))
    if not 1e-18 <= step_s * merged <= 1:
        raise DedStreamError(f"{where} has a step of {step_s:g} s: give --pulse-step")
    return PulseSamples(step_s=step_s * merged, values=tuple((values / values.sum()).tolist()))


def isolate(samples: Floats, where: str) -> Floats:
    """The samples that stand above the floor, which is subtracted. The record may wrap round."""
    filled = np.flatnonzero(samples)
    if len(filled) and _is_padded(samples, filled):
        samples = samples[filled[0] : filled[-1] + 1]
    top = int(np.argmax(samples))
    lobe = int(np.count_nonzero(samples > (samples[top] + np.median(samples)) / 2))
    window = max(1, min(2 * lobe, len(samples) // 8))
    smooth = _running_mean(samples, window)
    # Cut the ring where it is quietest, so that the pulse is in one piece.
    cut = int(np.argmin(_running_mean(samples, max(1, len(samples) // 8))))
    floor, noise = _floor(np.roll(samples, -cut), np.roll(smooth, -cut), window)
    is_cut_close = not noise and len(samples) <= _CLOSE_CUT_LOBES * lobe
    if is_cut_close and floor == 0:
        floor = _floor_beyond_flanks(samples, lobe)
    if not is_cut_close or max(samples[0], samples[-1]) > samples[top] / 2:
        samples, smooth = np.roll(samples, -cut), np.roll(smooth, -cut)
    if samples.max() - floor <= 5 * noise * math.sqrt(window):
        raise DedStreamError(f"{where} has no pulse that stands clear of its floor")
    above = smooth - floor > 2 * noise
    # A lobe counts if it is clear of the noise somewhere, and then out to where it fades.
    lobes = np.cumsum(~above)
    clear = above & np.isin(lobes, lobes[smooth - floor > 6 * noise])
    clear[np.argmax(samples)] = True
    values = _without_negatives(np.where(clear, samples - floor, 0.0))
    kept = np.flatnonzero(values > 1e-9 * values.max())
    return values[kept[0] : kept[-1] + 1]


def _is_padded(samples: Floats, filled: Array) -> bool:
    """Whether a floor stops dead, as in an export that is longer than the laser's period."""
    inner = samples[filled[0] : filled[-1] + 1]
    edge = inner[-max(16, len(inner) // 10) :]
    steady = edge.mean() > 0.5 * np.median(inner) and np.mean(edge > 0) > 0.2
    return bool(len(inner) >= 64 and steady)


def _running_mean(samples: Floats, window: int) -> Floats:
    sums = np.cumsum(np.pad(samples, (window // 2 + 1, (window - 1) // 2), "wrap"))
    return np.asarray((sums[window:] - sums[:-window]) / window)


def _floor(samples: Floats, smooth: Floats, window: int) -> tuple[float, float]:
    """The floor's level, and the noise of the smoothed samples about it."""
    quiet = smooth <= np.quantile(smooth, 0.25)
    for _ in range(20):  # Widen the quiet part to all that its own noise can explain.
        pairs = quiet[1:] & quiet[:-1]
        steps = np.diff(samples)[pairs] if pairs.any() else np.zeros(1)
        noise = math.sqrt(np.mean(steps**2) / 2 / window)
        floor = float(samples[quiet].mean())
        quiet = smooth <= max(floor + 2.5 * noise, smooth.min())
    if np.count_nonzero(quiet) < max(3 * window, 8) and floor < 0.2 * samples.max():
        return min(0.0, samples.min()), 0.0  # Cut close round the pulse: these are its flanks.
    return floor, max(noise, 1e-12 * np.abs(samples).max())


def _floor_beyond_flanks(samples: Floats, lobe: int) -> float:
    """The level that the lower flank of a closely cut pulse is heading for, or 0."""
    step = max(1, lobe // 6)
    if len(samples) < 12 * step:
        return 0.0
    ends = (flank[: 3 * step].reshape(3, step).mean(axis=1) for flank in (samples, samples[::-1]))
    outer, middle, inner = min(ends, key=lambda means: means[0])
    if abs(inner - outer) < 0.01 * (samples.max() - outer):
        return max(0.0, float(outer))
    # Where steps shrink by a steady factor, the rest of them add up to this.
    curvature = inner - 2 * middle + outer
    return max(0.0, float(outer - (middle - outer) ** 2 / curvature)) if curvature > 0 else 0.0


def _without_negatives(values: Floats) -> Floats:
    """Pay for each dip out of the samples beyond it. Clipping would add area to a noisy tail."""
    top = int(np.argmax(values))
    flanks = [
        np.diff(np.maximum.accumulate(np.cumsum(flank).clip(0)), prepend=0.0)
        for flank in (values[:top][::-1], values[top:])
    ]
    return np.concatenate([flanks[0][::-1], flanks[1]])


def _likely_step(spacing: float, sigma: float, tick_s: float) -> float:
    """From the spacing of an axis without a unit: a tick if that fits, or a lidar's pulse width."""
    steps = [spacing * unit for unit in (1e-12, 1e-9, 1e-6, 1.0)]
    if spacing == 1 or any(math.isclose(step, tick_s, rel_tol=1e-3) for step in steps):
        return tick_s
    middle = math.sqrt(math.prod(_LIKELY_SIGMAS_S))
    return min(steps, key=lambda step: abs(math.log(step * sigma / middle)))


def _split_pairs(variables: Variables) -> Variables:
    """A matrix of times and counts, as two variables."""
    split = dict(variables)
    for name, value in variables.items():
        if isinstance(value, np.ndarray | Stored) and len(value.shape) == 2 and 2 in value.shape:
            times, counts = whole(value) if value.shape[0] == 2 else whole(value).T
            if even_step(times):
                split |= {f"{name} axis": times, name: counts}
    return split


def _samples(variables: Variables, where: str) -> tuple[str, Floats]:
    found = {
        name: value
        for name, value in variables.items()
        if isinstance(value, np.ndarray | Stored) and value.size >= 3 and not even_step(value)
        if len(long_axes(value)) == 1 or leaf(name) == "reference_hist"
    }
    for preferred in ("smoothPulseShape".__eq__, is_pulse_name, lambda n: not is_time_name(n)):
        found = {name: value for name, value in found.items() if preferred(leaf(name))} or found
    if len(found) != 1:
        raise DedStreamError(
            f"{where} should hold one row or column of samples, or one named `pulse`. "
            f"It holds {listing(variables)}"
        )
    [(name, value)] = found.items()
    if value.size > MAX_FILE_SAMPLES:
        raise DedStreamError(f"{where} has over {MAX_FILE_SAMPLES:,} samples: cut it to the pulse")
    samples = whole(value).astype(np.float64)
    samples = samples.reshape(-1, value.shape[long_axes(value)[-1]]).sum(0)  # Repeats add up.
    if not np.all(np.abs(samples) < 1e100):
        raise DedStreamError(f"{where} has samples that are not finite numbers")
    return name, samples
