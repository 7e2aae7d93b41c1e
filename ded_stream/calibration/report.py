"""All that one recording showed about its rig, and how to say it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ded_stream.calibration.dead_time import DeadTime
from ded_stream.calibration.flat_target import FlatTarget
from ded_stream.calibration.jitter import Jitter
from ded_stream.model.pulse import FWHM_PER_SIGMA, MeasuredPulse
from ded_stream.model.rig import PulseSamples, Rig
from ded_stream.units import METRES_PER_SECOND_OF_DELAY, rough_time


@dataclass(frozen=True)
class Calibration:
    rig: Rig
    """With the dead time, the pulse and the jitter to declare from now on."""
    dead_time: DeadTime | str
    """Or why it could not be measured. Likewise the pulse."""
    pulse: PulseSamples | str
    jitter: Jitter | str = "not measured: it takes the pulse"
    sharing: str | None = None
    """In words, which channels were merged since they have one dead time."""
    contradiction: str | None = None
    """The dead-time check's verdict on `rig`."""
    target: FlatTarget | None = None
    stated: Mapping[str, Any] = field(default_factory=dict)
    """The fields of `Rig` that the recording and the flags settled."""


def nanoseconds(seconds: float) -> str:
    return f"{seconds * 1e9:.1f} ns"


def describe(calibration: Calibration) -> list[tuple[str, str]]:
    """Lines of (label, text)."""
    lines = list(_dead_time(calibration))
    if calibration.contradiction:
        lines.append(("Warning", calibration.contradiction))
    lines.append(("Pulse", _pulse(calibration)))
    jitter = calibration.jitter
    if isinstance(jitter, Jitter):
        jitter = f"σ {rough_time(jitter.seconds)}, {jitter.evidence}"
    lines.append(("Jitter", jitter))
    if calibration.target:
        lines += _target(calibration.target)
    return lines


def _dead_time(calibration: Calibration) -> Iterator[tuple[str, str]]:
    found = calibration.dead_time
    if isinstance(found, str):
        yield "Dead time", f"not measured: {found}"
        return
    text = nanoseconds(found.seconds)
    if not found.is_sharp:
        text = f"at most {text}"
    if calibration.sharing:
        text += f", {calibration.sharing}"
    elif len(found.by_channel_s) > 1:
        each = ("too few" if math.isnan(own) else nanoseconds(own) for own in found.by_channel_s)
        text += f" (each channel's shortest gaps: {', '.join(each)})"
    yield "Dead time", f"{text}, from {len(found.gaps_s):,} gaps"
    if not found.is_sharp:
        least = nanoseconds(found.at_least_s)
        yield "", f"It could be as little as {least}. More steady light would settle it"
    recovery = found.recovery
    if recovery is None:
        yield "Afterpulsing", "not measured: it takes a long recording in dim light"
        return
    cure = f"--dead-time {math.ceil(recovery.mask_s * 1e9)}ns masks it"
    share = f"{100 * recovery.afterpulsing:.2g} % of detections; {cure}"
    yield "Afterpulsing", share if recovery.afterpulsing else "none seen"
    if recovery.slow:
        yield "Recovery", f"slow, as with a second dead time or synchronous gating; {cure}"


def _pulse(calibration: Calibration) -> str:
    if isinstance(calibration.pulse, str):
        return f"not measured: {calibration.pulse}"
    pulse = MeasuredPulse(calibration.pulse.values, calibration.pulse.step_s)
    tail = 1 - float(np.diff(pulse.cumulative([-3 * pulse.sigma, 3 * pulse.sigma]))[0])
    dead = calibration.rig.mask_s > 0
    return (
        f"σ {rough_time(pulse.sigma)}, FWHM {rough_time(pulse.sigma * FWHM_PER_SIGMA)}, "
        f"{100 * tail:.0f} % beyond 3σ, {'' if dead else 'not '}corrected for dead time"
    )


def _target(target: FlatTarget) -> Iterator[tuple[str, str]]:
    found = target.corrections
    metres = found.time_zero_s * METRES_PER_SECOND_OF_DELAY
    yield "Time zero", f"{found.time_zero_s * 1e9:.3f} ns, or {metres:.4f} m"
    if found.offsets_s is not None and found.hot is not None:
        spread = rough_time(float(np.sqrt(np.mean(found.offsets_s**2))))
        missed = f"; {target.unseen:,} pixels did not find the target" if target.unseen else ""
        yield "Offsets", f"{spread} rms, each measured to {rough_time(target.error_s)}{missed}"
        yield "Hot pixels", f"{int(found.hot.sum()):,} of {found.hot.size:,}"
