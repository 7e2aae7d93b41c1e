"""Opens a file or arrays as a recording, and measures what nobody has stated about its rig."""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from ded_stream.calibration.dead_time import DeadTime, measure_dead_time
from ded_stream.calibration.jitter import pulse_with_jitter
from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers.containers import read_arrays
from ded_stream.files.reading import read_contents
from ded_stream.files.recording import Contents, Recording, recording_of
from ded_stream.files.rig_settings import (
    assumptions,
    complete_rig,
    has_pulse,
    known_settings,
    missing_flags,
    require_settings,
    with_provisional_pulse,
)
from ded_stream.model.rig import Rig
from ded_stream.offline.pulse_measurement import fine_counts, first_run, pulse_of
from ded_stream.units import rough_time

log = logging.getLogger(__name__)

Photons: TypeAlias = str | os.PathLike[str] | ArrayLike | Mapping[str, ArrayLike]
"""A file's path, an array, or named arrays."""

FILE_RUN = "file"
"""The name of a file's run. It is fixed, so that the same file always gives the same result."""

_PULSE_EVENTS = 2**22  # Plenty, and over before most scenes have moved.
_GAP_EVENTS = 2**20
_DEAD_TIME_FLAG = "--dead-time"
_PULSE_FLAGS = "--pulse-sigma or --pulse"


@dataclass(frozen=True)
class Settled:
    """What the file, the flags and the photons together say about a rig."""

    fields: Mapping[str, Any]
    """Of `Rig`, as far as they are known."""
    missing: Mapping[str, str]
    """The flags that are still needed, each with what it would tell."""
    measured: tuple[str, ...] = ()
    """A sentence on each setting that was measured."""
    rig: Rig | None = None
    """None while a flag is missing."""


def open_source(source: Photons, options: ReadOptions) -> Recording:
    """As `open_recording`, but a missing dead time or pulse is measured, and logged."""
    path, contents = _read(source, options)
    return recording_of(path, contents, completed_rig(path, contents, options), run=FILE_RUN)


def completed_rig(
    path: Path, contents: Contents, options: ReadOptions, *, needs_pulse: bool = True
) -> Rig:
    """Log what is assumed and measured. Raises DedStreamError, naming every missing flag."""
    settled = settle(contents, options, needs_pulse=needs_pulse)
    if settled.rig is None:
        stand_ins = with_provisional_pulse(settled.fields) | {"dead_time_s": 0.0}
        require_settings(path, replace(contents, needs=settled.missing), stand_ins)
    assert settled.rig is not None
    # A Python caller sees no INFO by default, and nothing may be assumed in silence.
    level = logging.INFO if log.isEnabledFor(logging.INFO) else logging.WARNING
    for sentence in assumptions(contents, settled.fields):
        log.log(level, "%s", sentence)
    for sentence in settled.measured:
        log.warning("%s", sentence)
    return settled.rig


def settle(contents: Contents, options: ReadOptions, *, needs_pulse: bool = True) -> Settled:
    """Measure the dead time and the pulse, where they are all that is missing.

    Without `needs_pulse`, a rig that states no pulse gets a provisional one.
    """
    fields = known_settings(contents, options)
    lacks_pulse = not has_pulse(fields)
    lacks_dead_time = fields.get("dead_time_s") is None and fields.get("period_index", True)
    provisional = with_provisional_pulse(fields) if lacks_pulse else dict(fields)
    if lacks_dead_time:
        provisional["dead_time_s"] = 0.0
    if missing := missing_flags(contents, provisional):
        return Settled(fields, missing)
    rig = complete_rig(provisional, options)

    dead_time = None
    if lacks_dead_time:
        dead_time = measure_dead_time(rig, first_run(contents.packets(rig), rig, _GAP_EVENTS))
        if isinstance(dead_time, str):
            missing[_DEAD_TIME_FLAG] = f"the detector's, or 0 to ignore it: {dead_time}"
        else:
            rig = rig.replace(dead_time_s=dead_time.to_declare_s)
    measured = []
    if lacks_pulse and needs_pulse:
        try:
            rig = _with_measured_pulse(contents, rig, fields.get("jitter_s"))
        except DedStreamError as error:
            missing[_PULSE_FLAGS] = f"measuring the pulse failed: {error}"
        else:
            fields["pulse"] = rig.pulse
            measured.append(
                f"No pulse was given, so it was measured from the scene: "
                f"σ = {rough_time(rig.pulse_shape.sigma)}. {_PULSE_FLAGS} overrides that."
            )
    if isinstance(dead_time, DeadTime):
        dead_time = dead_time.with_edge_fitted(rig)
        rig = rig.replace(dead_time_s=dead_time.to_declare_s)
        fields["dead_time_s"] = rig.dead_time_s
        measured.append(
            f"No dead time was given, so it was measured from {len(dead_time.gaps_s):,} gaps "
            f"between detections: {'' if dead_time.is_sharp else 'at most '}"
            f"{rough_time(rig.dead_time_s)}. {_DEAD_TIME_FLAG} overrides that."
        )
    return Settled(fields, missing, tuple(measured), None if missing else rig)


def _read(source: Photons, options: ReadOptions) -> tuple[Path, Contents]:
    """The name that stands for the source in messages, and what it holds."""
    if isinstance(source, str | os.PathLike):
        return Path(source), read_contents(Path(source), options)
    arrays = source if isinstance(source, Mapping) else {"array": source}
    return Path("array"), read_arrays(arrays, options, "the array")


def _with_measured_pulse(contents: Contents, rig: Rig, jitter_s: float | None) -> Rig:
    pulse = pulse_of(rig, lambda: contents.packets(rig), events=_PULSE_EVENTS)
    sigma_s = rig.replace(pulse_sigma_s=None, pulse=pulse).pulse_shape.sigma
    if 4 * sigma_s < contents.grid_s < rig.cycle_s / 16:  # That was one of the grid's lines.
        coarse = rig.replace(tick_s=contents.grid_s, pulse_sigma_s=contents.grid_s)
        pulse = pulse_of(coarse, lambda: contents.packets(coarse), events=_PULSE_EVENTS)
    rig = rig.replace(pulse_sigma_s=None, pulse=pulse)
    if jitter_s:
        counts = fine_counts(rig, contents.packets(rig), events=_PULSE_EVENTS)
        pulse = pulse_with_jitter(counts, jitter_s) or pulse
    return rig.replace(pulse=pulse, jitter_s=jitter_s)
