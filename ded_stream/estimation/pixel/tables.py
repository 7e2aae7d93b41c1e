"""A return's share of each bin, at every width and phase, worked out once for the kernels."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ded_stream.estimation import pixel_model
from ded_stream.estimation.pixel_model import PixelModel
from ded_stream.estimation.simd.vectors import LANES
from ded_stream.model.arrays import Floats, Singles
from ded_stream.model.broadening import broaden, gaussian_kernel, remove_jitter
from ded_stream.model.pulse import GaussianPulse, Pulse, bin_shares

REACH_IN_SIGMAS = pixel_model.REACH_IN_SIGMAS

SPIKE_SURROUNDINGS_IN_SIGMAS = 2.5

_FAR = 2.0**40  # Stands in for an infinite period.
_PHASES_PER_SIGMA, _MAX_PHASES = 128, 2048
_LEAST_SMOOTH_SIGMA = 0.5
_LEAST_RESOLVED_SIGMA = 0.45  # In bins. Narrower light has no width that the counts could show.
_WIDTHS_PER_OCTAVE = 8
_MOST_BROADENING = 4.0
_WIDTH_PRIOR = 0.7  # The σ of the logarithm of a return's width, beforehand.
_MOST_ENTRIES = 2**24
_JITTER_REACH_IN_SIGMAS = 4
_CLEARANCE_BROADENING, _CLEARANCE_LEVELS = 2.3, 32
_LEAST_BACKGROUND_SHARE = 1e-4


class Template(NamedTuple):
    """The light's share of each bin, before jitter, for a list of widths.

    Entry `(k * (phases + 1) + phase) * stride + i` is for width k, and a bin that starts
    `start + phase / phases + i` after the delay. A fit's *width* is a fractional k.
    """

    share: Singles
    slope: Singles
    """The derivative of `share` in the delay."""
    widths: Floats
    """Rows of (log broadening, begin, span). Between widths k and k + 1, only the bins that start
    from `begin` to `begin + span` after the delay hold any of the return."""
    jitter: Singles
    """Weights that are `jitter_step` bins apart. Empty if there is no jitter."""
    phases: int
    stride: int
    start: float
    stated: float
    """The width of the stated pulse."""
    widest: float
    """The greatest width that a fit may take. The least is 0."""
    width_precision: float
    """Of the prior on the width."""
    jitter_step: int
    sigma: float
    bins: int
    period: float
    gated: bool
    """Whether so much of the period is unrecorded that a delay cannot pass round it."""
    smooth: bool
    """Whether the likelihood's peak will be close to a parabola, however few the photons."""


class CheckTables(NamedTuple):
    """What the checks for spikes and for an uneven background need."""

    core: Singles
    """The stated pulse's share of the bins near the delay. The middle entry starts at the delay."""
    clearance: Floats
    """Row j: the times about the delay outside which even a wide return has under 2⁻ʲ per bin."""
    background: Singles
    """The known shape h, or ones."""
    flat: bool


def finite_period(model: PixelModel) -> float:
    return float(min(model.period, _FAR))


@lru_cache(maxsize=16)
def tabulate(model: PixelModel) -> Template:
    pulse, bins = model.pulse, model.bins
    period = finite_period(model)
    # Jitter is modelled bin by bin, so the light must stay wide enough for the bins to resolve.
    jitter = math.sqrt(max(min(model.jitter**2, pulse.sigma**2 - _LEAST_RESOLVED_SIGMA**2), 0.0))
    light = remove_jitter(pulse, jitter) if jitter else pulse
    light_sigma = math.sqrt(pulse.sigma**2 - jitter**2)
    jitter_step = max(1, int(0.7 * min(light_sigma, jitter)))
    weights = (
        gaussian_kernel(jitter / jitter_step, _JITTER_REACH_IN_SIGMAS) if jitter else np.empty(0)
    )
    phases = min(math.ceil(_PHASES_PER_SIGMA / light_sigma), _MAX_PHASES)

    below, above = _count_widths(model, light_sigma, phases)
    factors = 2 ** (np.arange(-below, max(above, 1) + 1) / _WIDTHS_PER_OCTAVE)
    pulses = [_at_width(light, light_sigma, factor) for factor in factors]
    margin = len(weights) // 2 * jitter_step
    extents = np.array([_extent(each, margin, period) for each in [*pulses[1:], pulses[-1]]])
    start = float(extents[:, 0].min())
    stride = math.ceil(extents.sum(axis=1).max() - start) + LANES + 1

    offsets = start + np.arange(phases + 1)[:, None] / phases + np.arange(stride)
    share, slope = np.zeros((2, len(pulses), *offsets.shape), np.float32)
    for k, each in enumerate(pulses):
        felt = if_felt(period, each, bins)
        first, last = each.support
        lit = (offsets > first - 1) & (offsets < last) | (last - first + 1 + 2 * margin > period)
        share[k][lit], slope[k][lit] = bin_shares(each, offsets[lit], felt)
    slope[np.abs(slope) < 1e-15] = 0.0  # Its square would be subnormal, and slow.
    share[share < 1e-15] = 0.0
    broadening = np.hypot(factors * light_sigma, jitter) / pulse.sigma
    prior_in_widths = _WIDTH_PRIOR * _WIDTHS_PER_OCTAVE / math.log(2) * pulse.sigma / light_sigma
    return Template(
        share.ravel(),
        slope.ravel(),
        np.column_stack([np.log(broadening / broadening[below]), extents]),
        np.array(weights, np.float32),
        phases,
        stride,
        start,
        float(below),
        float(below + above),
        float(prior_in_widths**-2),
        jitter_step,
        float(pulse.sigma),
        bins,
        period,
        bool(period - bins > 2 * model.reach + 1),
        isinstance(pulse, GaussianPulse) and bool(pulse.sigma >= _LEAST_SMOOTH_SIGMA),
    )


@lru_cache(maxsize=16)
def tabulate_checks(model: PixelModel) -> CheckTables:
    pulse = model.pulse
    half = math.ceil(SPIKE_SURROUNDINGS_IN_SIGMAS * pulse.sigma) + LANES
    core, _ = bin_shares(pulse, np.arange(-half, half + 1), math.inf)

    wide = broaden(pulse, _CLEARANCE_BROADENING)
    times = np.linspace(*wide.support, 2048)
    heights = _CLEARANCE_BROADENING * wide.density(times)
    levels = np.minimum(0.5 ** np.arange(_CLEARANCE_LEVELS), heights.max() / 20)
    lit = heights > levels[:, None]
    before = times[lit.argmax(axis=1)] - 1
    after = times[::-1][lit[:, ::-1].argmax(axis=1)] + 1

    shape = np.ones(model.bins + LANES, np.float32)
    if model.background is not None:
        shape[: model.bins] = np.maximum(model.background, _LEAST_BACKGROUND_SHARE)
    flat = model.background is None
    return CheckTables(core.astype(np.float32), np.column_stack([before, after]), shape, flat)


def if_felt(period: float, pulse: Pulse, bins: int) -> float:
    """Infinity for a period too long to matter, whose remainders would only lose digits."""
    first, last = pulse.support
    return period if period < bins + last - first + 2 else math.inf


def _count_widths(model: PixelModel, light_sigma: float, phases: int) -> tuple[int, int]:
    """How many widths to tabulate below the stated one, and above it."""
    sigma = model.pulse.sigma
    widest = min(_MOST_BROADENING * sigma, model.bins / 10)
    first, last = model.pulse.support
    entries = (last - first + 10 * widest + LANES) * phases * 5 * _WIDTHS_PER_OCTAVE
    if sigma < _LEAST_RESOLVED_SIGMA or widest < 1.5 * sigma or entries > _MOST_ENTRIES:
        return 0, 0
    return _WIDTHS_PER_OCTAVE, round(_WIDTHS_PER_OCTAVE * math.log2(widest / light_sigma))


def _at_width(light: Pulse, light_sigma: float, factor: float) -> Pulse:
    if factor <= 1:
        return broaden(light, factor)
    # A deconvolved pulse's own σ need not be the one by which the widths are counted.
    return broaden(light, math.sqrt(1 + (factor**2 - 1) * (light_sigma / light.sigma) ** 2))


def _extent(pulse: Pulse, margin: int, period: float) -> tuple[float, float]:
    first, last = pulse.support
    span = last - first + 1 + 2 * margin
    return (first - 1 - margin, span) if span <= period else (-period / 2, period)
