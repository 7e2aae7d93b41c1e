"""Opens a file or arrays as a recording, and measures what nobody has stated about its rig."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from ded_stream.calibration.report import rough_time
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
    require_settings,
    with_provisional_pulse,
)
from ded_stream.model.rig import Rig
from ded_stream.offline.pulse_measurement import pulse_of

log = logging.getLogger(__name__)

Photons: TypeAlias = str | os.PathLike[str] | ArrayLike | Mapping[str, ArrayLike]
"""A file's path, an array, or named arrays."""

_PULSE_EVENTS = 2**22  # Plenty, and over before most scenes have moved.


def open_source(source: Photons, options: ReadOptions) -> Recording:
    """As `open_recording`, but a pulse that neither flags nor file give is measured, and logged."""
    path, contents = _read(source, options)
    stated = known_settings(contents, options)
    fields = stated if has_pulse(stated) else with_provisional_pulse(stated)
    require_settings(path, contents, fields)
    rig = complete_rig(fields, options)
    for sentence in assumptions(contents, fields):
        log.info("%s", sentence)
    if not has_pulse(stated):
        rig = _with_measured_pulse(path, recording_of(path, contents, rig), stated)
    return recording_of(path, contents, rig)


def _read(source: Photons, options: ReadOptions) -> tuple[Path, Contents]:
    """The name that stands for the source in messages, and what it holds."""
    if isinstance(source, str | os.PathLike):
        return Path(source), read_contents(Path(source), options)
    arrays = source if isinstance(source, Mapping) else {"array": source}
    return Path("array"), read_arrays(arrays, options, "the array")


def _with_measured_pulse(path: Path, recording: Recording, stated: Mapping[str, Any]) -> Rig:
    try:
        pulse = pulse_of(recording.rig, recording.packets, events=_PULSE_EVENTS)
    except DedStreamError as error:
        raise DedStreamError(
            f"{path} does not state its pulse, and measuring it failed: {error}. "
            "Give --pulse-sigma or --pulse"
        ) from None
    rig = recording.rig.replace(pulse_sigma_s=None, pulse=pulse, jitter_s=stated.get("jitter_s"))
    log.warning(
        "No pulse was given, so it was measured from the scene: σ = %s. "
        "--pulse-sigma or --pulse overrides that.",
        rough_time(rig.pulse_shape.sigma),
    )
    return rig
