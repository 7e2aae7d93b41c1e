"""Completing a file's rig from the flags, and asking for what is still missing."""

import logging
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers.pulses import read_pulse
from ded_stream.files.recording import Contents, gate_from_origin
from ded_stream.model.rig import Rig

log = logging.getLogger(__name__)

_PULSE_FIELDS = ("pulse", "pulse_sigma_s")


def rig_of(
    path: Path, contents: Contents, options: ReadOptions, stand_in: Mapping[str, Any] | None = None
) -> Rig:
    """Return the rig that a file and the flags describe, and log what is assumed.

    Args:
        path: The file, for messages.
        contents: What `read_contents` found in it.
        options: The flags.
        stand_in: Fields of `Rig`, for what neither gives.

    Raises:
        DedStreamError: If settings are missing. It names their flags.
    """
    fields = known_settings(contents, options, stand_in)
    require_settings(path, contents, fields)
    rig = complete_rig(fields, options)
    for sentence in assumptions(contents, fields):
        log.info("%s", sentence)
    return rig


def require_settings(path: Path, contents: Contents, fields: Mapping[str, Any]) -> None:
    """Check that no setting is missing.

    Args:
        path: The file, for the message.
        contents: What `read_contents` found in it.
        fields: What `known_settings` returned.

    Raises:
        DedStreamError: If any is missing. It names every flag that is needed.
    """
    if missing := missing_flags(contents, fields):
        asks = "; ".join(f"{flag} ({meaning})" for flag, meaning in missing.items())
        raise DedStreamError(f"{path} lacks settings. Give {asks}")


def known_settings(
    contents: Contents, options: ReadOptions, stand_in: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Combine a file's settings with the flags, which override them.

    Args:
        contents: What `read_contents` found in the file.
        options: The flags.
        stand_in: Fields of `Rig`, for what neither gives.

    Returns:
        Fields of `Rig`, as far as they are known, with times in seconds. A pulse from `options`
        is still its file's path.
    """
    if options.pulse is not None and options.pulse_sigma is not None:
        raise DedStreamError("give --pulse-sigma or --pulse, not both")
    flags = {
        "period_s": options.period,
        "tick_s": options.tick,
        "dead_time_s": options.dead_time,
        "electronics_dead_time_s": options.electronics_dead_time,
        "gating": options.gating,
        "pulse_sigma_s": options.pulse_sigma,
        "pulse": options.pulse,
        "range_gate_s": options.range_gate,
        "jitter_s": options.jitter,
    }
    if options.range_gate and (origin_s := contents.rig.get("origin_s")):
        period_s = options.period or contents.rig.get("period_s")
        flags["range_gate_s"] = gate_from_origin(options.range_gate, origin_s, period_s)
    elif options.range_gate and options.range_gate[0] < 0:
        raise DedStreamError("--range-gate starts below zero, where this recording has no times")
    given = {name: value for name, value in flags.items() if value is not None}
    fields: dict[str, Any] = {}
    for layer in (stand_in or {}, contents.rig, given, contents.derived):
        if has_pulse(layer):
            fields = {name: value for name, value in fields.items() if name not in _PULSE_FIELDS}
        fields |= {n: value for n, value in layer.items() if value is not None or n not in fields}
    return fields


def has_pulse(fields: Mapping[str, Any]) -> bool:
    return any(fields.get(name) is not None for name in _PULSE_FIELDS)


def with_provisional_pulse(fields: Mapping[str, Any]) -> dict[str, Any]:
    """A pulse one tick wide, with which photons can be counted until the true one is measured."""
    return {**fields, "pulse": None, "pulse_sigma_s": fields.get("tick_s") or 1.0, "jitter_s": None}


def missing_flags(contents: Contents, fields: Mapping[str, Any]) -> dict[str, str]:
    """List the flags that are still needed.

    Args:
        contents: What `read_contents` found in the file.
        fields: What `known_settings` returned.

    Returns:
        What each flag would tell, by the flag.
    """
    missing = {}
    in_ticks = any(isinstance(value, float) and math.isnan(value) for value in fields.values())
    if fields.get("tick_s") is None or in_ticks:
        missing["--tick"] = "the unit of the times, such as 8ps"
    can_do_without = "period_s" in fields and not fields.get("period_index", True)
    if fields.get("period_s") is None and not can_do_without:
        missing["--period"] = "the laser's period, such as 100ns"
    if fields.get("dead_time_s") is None:
        missing["--dead-time"] = "the detector's, or 0 to ignore it"
    missing |= contents.needs
    if not has_pulse(fields):
        missing["--pulse-sigma or --pulse"] = "the pulse's width, or a file of its shape"
    return missing


def assumptions(contents: Contents, fields: Mapping[str, Any]) -> list[str]:
    """List what reading the file takes for granted.

    Args:
        contents: What `read_contents` found in the file.
        fields: What `known_settings` returned.

    Returns:
        A sentence on each assumption, with the flag that overrides it.
    """
    sentences = list(contents.assumptions)
    if fields.get("gating") is None and fields.get("dead_time_s"):
        sentences.append("The detector is taken to be free-running. --gating overrides that.")
    return sentences


def complete_rig(fields: Mapping[str, Any], options: ReadOptions) -> Rig:
    """Build the rig, once no flag is missing.

    Args:
        fields: What `known_settings` returned.
        options: The flags, of which a pulse's file is read.

    Raises:
        DedStreamError: If the pulse cannot be read, or the rig makes no sense.
    """
    complete = {**fields, "gating": fields.get("gating") or "free-running"}
    if options.pulse is not None:
        complete["pulse"] = read_pulse(
            Path(options.pulse), tick_s=options.tick or fields["tick_s"], step_s=options.pulse_step
        )
    return Rig(**complete)
