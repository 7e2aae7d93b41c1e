"""A file's contents in words."""

import math
from pathlib import Path
from typing import Any

from ded_stream.files.options import ReadOptions
from ded_stream.files.reading import (
    assumptions,
    complete_rig,
    known_settings,
    missing_flags,
    read_contents,
)
from ded_stream.units import format_time

_TIMES = {
    "period_s": "period",
    "tick_s": "tick",
    "dead_time_s": "dead time",
    "electronics_dead_time_s": "electronics dead time",
    "pulse_sigma_s": "pulse σ",
}


def inspect_file(path: Path, options: ReadOptions) -> list[tuple[str, str]]:
    """Labelled lines: what the file holds, its settings, what is assumed and what is missing."""
    contents = read_contents(path, options)
    fields = known_settings(contents, options)
    lines = {"file": str(path), "format": contents.format, **contents.facts}
    if shape := fields.get("shape"):
        lines["pixels"] = f"{shape[0]} × {shape[1]}"
    for name, label in _TIMES.items():
        if fields.get(name) is not None:
            lines[label] = _time(fields[name])
    if gate := fields.get("range_gate_s"):
        known = isinstance(gate, tuple | list)
        lines["range gate"] = " to ".join(map(_time, gate)) if known else _time(gate)
    if fields.get("gating"):
        lines["gating"] = fields["gating"]
    missing = missing_flags(contents, fields)
    if not missing:
        rig = complete_rig(fields, options)
        if rig.pulse is not None:
            sigma = _time(float(f"{rig.pulse_shape.sigma:.3g}"))
            lines["pulse"] = f"measured, {len(rig.pulse.values):,} samples, σ {sigma}"
        if rig.has_clock and (periods := contents.periods(rig)):
            lines["duration"] = (
                f"{_time(float(f'{periods * rig.cycle_s:.4g}'))}, {periods:,} periods"
            )
    return [
        *lines.items(),
        *(("assumed", sentence) for sentence in assumptions(contents, fields)),
        *(("missing", f"{flag}: {meaning}") for flag, meaning in missing.items()),
        *([] if missing else [("missing", "nothing")]),
    ]


def _time(seconds: Any) -> str:
    return "given in ticks" if math.isnan(seconds) else format_time(seconds)
