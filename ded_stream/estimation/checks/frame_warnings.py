"""What the fit of one surface shows to be wrong, with evidence from the whole frame.

A check speaks only if chance cannot explain what it sees, and if that is enough to matter.
"""

import logging
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ded_stream.estimation.checks.return_shape import ReturnShape
from ded_stream.estimation.checks.shared_doubts import MANY, many_are_uneven
from ded_stream.estimation.pixel.evidence import RIVAL_DELAY, RIVAL_SIGNAL, Evidence
from ded_stream.estimation.pixel_model import PixelModel
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.estimation.surfaces import Surfaces
from ded_stream.model.counts import Counts
from ded_stream.model.pulse import GaussianPulse
from ded_stream.model.warnings import FrameWarning, WarningCode
from ded_stream.units import rough_time

log = logging.getLogger(__name__)

_FAINTEST_RIVAL = 0.08  # Of the return's signal.
_NARROW, _ENOUGH_PHOTONS = 0.85, 1000
_UNFITTED_WIDTH = 0.18  # In its logarithm.
_MIXED_WIDTHS = 0.15  # In χ² for each pixel.
_RAGGED = 0.2  # Skew and kurtosis explain less than this share of the misfit.
_BLINDING_SIGNAL, _BLINDING_BACKGROUND = 15.0, 12.0  # Photons per period.
_SURELY_BLINDED = 4.0  # In standard errors.

_has_failed: set[object] = set()


class _Findings(NamedTuple):
    counts: Counts
    model: PixelModel
    surfaces: Surfaces
    evidence: Evidence
    shape: ReturnShape | None
    settings: EstimateSettings


def frame_warnings(
    counts: Counts,
    model: PixelModel,
    surfaces: Surfaces,
    evidence: Evidence,
    shape: ReturnShape | None,
    settings: EstimateSettings,
) -> list[FrameWarning]:
    """One warning at most for each code. A check that fails is logged, and costs no frame."""
    found = _Findings(counts, model, surfaces, evidence, shape, settings)
    messages: dict[WarningCode, list[str]] = {}
    for code, check in _CHECKS:
        try:
            if message := check(found):
                messages.setdefault(code, []).append(message)
        except Exception:
            if check not in _has_failed:  # It may fail in every frame.
                log.exception("A check for the warning %r failed, and is skipped.", code)
            _has_failed.add(check)
    return [FrameWarning(code=code, message=" ".join(each)) for code, each in messages.items()]


def _wrong_shape(found: _Findings) -> str | None:
    shape = found.shape
    if shape is None:
        return None
    # In dim light, a wrong shape only shifts all depths alike. Pile-up makes it a bias.
    harmless = 6 / (1 + 600 * shape.signal**2)
    from_few_photons = 0.5 * (1 + shape.signal / 1.5) / shape.photons
    # A width that is slightly wrong, on average or pixel by pixel, leaves a little skew too.
    wider = np.count_nonzero(found.surfaces.broadening > 1) / len(found.counts.photons)
    harmless += _MIXED_WIDTHS * (wider > MANY)
    from_width = 20 * shape.log_width**2 * shape.width.chi_square
    allowance = shape.pixels * max(harmless, from_few_photons) + from_width
    if not (shape.smooth.exceeds(allowance) or shape.whole.exceeds(allowance)):
        return None
    return (
        f"The returns do not have the stated pulse's shape (χ² is {shape.whole.chi_square:,.0f} "
        f"with {shape.whole.freedom} degrees of freedom, over {_pixels(shape.pixels)}), so depths "
        f"may be off by more than their error bars. {_cause_of(shape, found)}"
    )


def _cause_of(shape: ReturnShape, found: _Findings) -> str:
    measure = "measure the pulse with `ded-stream calibrate` and give --pulse"
    if shape.smooth.chi_square < _RAGGED * shape.whole.chi_square:
        return (
            "The misfit is ragged, as from uneven TDC bins or a pulse with fine structure: give a "
            f"wider --bin-width, or {measure}."
        )
    jitter = (
        f"{'a wrong' if found.model.jitter else 'unstated'} jitter (give --jitter, which "
        "`ded-stream calibrate` measures)"
    )
    motion = "a moving target (give a shorter --window)"
    if -shape.kurtosis > abs(shape.skew):
        return (
            f"Their tops are flat, as from {motion}, {jitter} or two close surfaces "
            "(give --returns 2)."
        )
    if shape.skew > 0:
        return (
            "They trail off late, as from speckle (dim the light) or from a pulse with a tail "
            f"({measure})."
        )
    return (
        f"They rise early, as from {jitter}, {motion}, or a paralyzable detector or too short a "
        "--dead-time."
    )


def _too_narrow(found: _Findings) -> str | None:
    """A surface can widen a pulse, and never narrows it."""
    shape = found.shape
    if shape is None or not shape.has_pile_up:
        return None
    widths = found.surfaces.broadening[found.surfaces.valid]
    is_fitted = 2 * np.count_nonzero(widths < 1) > len(widths) > _ENOUGH_PHOTONS / shape.photons
    if len(widths) == 0 or not (is_fitted or shape.has_other_width):
        return None
    ratio = float(widths.mean()) * math.exp(shape.log_width)
    if ratio > _NARROW:
        return None
    pulse = found.model.pulse
    sigma = rough_time(ratio * pulse.sigma * found.counts.bins.width_s).replace(" ", "")
    cure = f"give --pulse-sigma {sigma}" if isinstance(pulse, GaussianPulse) else "check --pulse"
    return f"The returns are only about {ratio:.2f} times as wide as the stated pulse: {cure}."


def _too_wide(found: _Findings) -> str | None:
    """Where pixels have the photons to fit their widths, nothing is left of this."""
    shape = found.shape
    if shape is None or not shape.has_other_width or shape.log_width < _UNFITTED_WIDTH:
        return None
    return (
        f"The returns are over {math.exp(shape.log_width):.1f} times as wide as the stated pulse, "
        "and the pixels have too few photons to fit that, so error bars may be too small. Give a "
        "wider --pulse-sigma: `ded-stream calibrate` measures it."
    )


def _second_peaks(found: _Findings) -> str | None:
    rivals = found.evidence.returns[found.evidence.returns[:, RIVAL_SIGNAL] > _FAINTEST_RIVAL]
    if found.settings.returns > 1 or found.shape is None:
        return None
    if len(rivals) < MANY * found.shape.pixels:
        return None
    signal = np.median(rivals[:, RIVAL_SIGNAL])
    apart = np.median(np.abs(rivals[:, RIVAL_DELAY])) * found.counts.bins.width_s
    return (
        f"{len(rivals) / found.shape.pixels:.0%} of the valid pixels have a second peak, with "
        f"{signal:.0%} of the signal and {rough_time(float(apart))} away, so the depth may be the "
        "wrong peak's. For two surfaces, give --returns 2. For a window or another lidar, give "
        "--background or --exclude."
    )


def _uneven_background(found: _Findings) -> str | None:
    if not many_are_uneven(found.surfaces):
        return None
    uneven = np.count_nonzero(found.surfaces.uneven)
    lit = np.count_nonzero(found.counts.photons)
    if found.model.background is None:
        expected, cure = "is not flat", "If it stays the same, record it with no target"
    else:
        expected, cure = "differs from the recorded one", "Record it again"
    return (
        f"The background {expected} in {uneven:,} of {_pixels(lit)}, as from fog, glare, another "
        "lidar, a wrong dead time, or returns far wider than the stated pulse. It was given a "
        f"smooth shape, which can hide a faint or wide target. {cure}, and give that as "
        "--background."
    )


def _saturation(found: _Findings) -> str | None:
    surfaces, counts = found.surfaces, found.counts
    signal, signal_std = surfaces.signal[:, 0], surfaces.signal_std[:, 0]
    always_fired = np.isnan(signal) & (counts.photons > 1)
    by_signal = surfaces.valid[:, 0] & (signal > _BLINDING_SIGNAL)
    # One pixel may seem this bright by chance, but not most of many.
    if np.count_nonzero(by_signal) < max(0.75 * len(signal), 10):
        doubt = _SURELY_BLINDED * signal_std[by_signal] / signal[by_signal]
        by_signal[by_signal] = np.log(signal[by_signal] / _BLINDING_SIGNAL) > doubt
    by_background = surfaces.background * found.model.bins > _BLINDING_BACKGROUND
    by_background &= ~surfaces.valid[:, 0] & (counts.rig.gating == "synchronous")
    saturated = np.flatnonzero(always_fired | by_signal | by_background)
    if len(saturated) == 0 or counts.rig.nominal_dwell:
        return None
    rig = counts.rig
    row, column = divmod(rig.first_pixel + int(saturated[0]), (rig.whole_shape or rig.shape)[1])
    return (
        f"The detector fires at almost every chance in {_pixels(len(saturated))}, first at row "
        f"{row}, column {column}. It then sees only the start of the light, so reflectivity is "
        "uncertain or missing, and depth rests on the pulse's foot. Dim the light, or check "
        "--pulses and --dead-time."
    )


def _pixels(number: int | np.integer) -> str:
    return "1 pixel" if number == 1 else f"{number:,} pixels"


_CHECKS: tuple[tuple[WarningCode, Callable[[_Findings], str | None]], ...] = (
    ("misfit", _wrong_shape),
    ("misfit", _too_narrow),
    ("misfit", _too_wide),
    ("misfit", _second_peaks),
    ("background", _uneven_background),
    ("saturated", _saturation),
)
