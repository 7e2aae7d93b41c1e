"""A file's contents in words, and the command that would read it."""

import math
import shlex
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Protocol

from ded_stream.files.options import ReadOptions
from ded_stream.files.readers.ambiguity import AmbiguousFile
from ded_stream.files.reading import read_contents
from ded_stream.files.recording import Contents, recording_of
from ded_stream.files.rig_settings import assumptions, complete_rig, known_settings, missing_flags
from ded_stream.model.rig import Rig
from ded_stream.units import format_time, rough_time

_TIMES = {
    "period_s": "period",
    "tick_s": "tick",
    "dead_time_s": "dead time",
    "electronics_dead_time_s": "electronics dead time",
    "pulse_sigma_s": "pulse σ",
    "jitter_s": "jitter",
}

Lines = list[tuple[str, str]]


class Settings(Protocol):
    """Fields of `Rig`, the missing flags, what was measured, and the rig if it is whole."""

    @property
    def fields(self) -> Mapping[str, Any]: ...
    @property
    def missing(self) -> Mapping[str, str]: ...
    @property
    def measured(self) -> Sequence[str]: ...
    @property
    def rig(self) -> Rig | None: ...


@dataclass(frozen=True)
class _Stated:
    fields: Mapping[str, Any]
    missing: Mapping[str, str]
    rig: Rig | None
    measured: Sequence[str] = ()


def _as_stated(contents: Contents, options: ReadOptions) -> Settings:
    known = known_settings(contents, options)
    missing = missing_flags(contents, known)
    return _Stated(known, missing, None if missing else complete_rig(known, options))


def inspect_file(
    path: Path,
    options: ReadOptions,
    settle: Callable[[Contents, ReadOptions], Settings] = _as_stated,
) -> Lines:
    """Labelled lines: what the file holds, how it would be read, and what is missing.

    `settle` completes the rig, as the command that will read the file does.
    """
    try:
        contents = read_contents(path, options)
    except AmbiguousFile as error:
        lines = [("file", str(path)), ("unclear", error.cause)]
        for flags, meaning in error.readings:
            lines += [("reading", meaning), ("command", _command(path, options, [flags]))]
        return lines
    settings = settle(contents, options)
    known = dict(settings.fields)
    findings: dict[str, str] = {}
    doubts = []
    if settings.rig is not None:
        recording = recording_of(path, contents, settings.rig)
        rig = recording.rig
        known |= {"tick_s": rig.tick_s, "range_gate_s": rig.range_gate_s}
        findings = _findings(rig, recording.periods)
        doubts = [d.message + (" No pixel is valid." if d.invalidates else "") for d in rig.doubts]
    described = {"file": str(path), "format": contents.format, **contents.facts, **_rig(known)}
    return [
        *(described | findings).items(),
        *(("assumed", sentence) for sentence in assumptions(contents, known)),
        *(("measured", sentence) for sentence in settings.measured),
        *(("doubt", sentence) for sentence in doubts),
        ("command", _command(path, options, map(_placeholder, settings.missing))),
        *(("missing", f"{flag}: {meaning}") for flag, meaning in settings.missing.items()),
        *([] if settings.missing else [("missing", "nothing")]),
    ]


def _rig(known: Mapping[str, Any]) -> dict[str, str]:
    lines = {}
    if shape := known.get("shape"):
        lines["pixels"] = f"{shape[0]} × {shape[1]}"
    for name, label in _TIMES.items():
        if known.get(name) is not None:
            lines[label] = _time(known[name])
    gate = known.get("range_gate_s")
    if isinstance(gate, tuple | list):
        lines["range gate"] = " to ".join(_time(known.get("origin_s", 0) + time) for time in gate)
    elif gate:
        lines["range gate"] = _time(gate)
    if known.get("gating"):
        lines["gating"] = known["gating"]
    return lines


def _findings(rig: Rig, periods: int | None) -> dict[str, str]:
    lines = {}
    if rig.pulse is not None:
        sigma = rough_time(rig.pulse_shape.sigma)
        lines["pulse"] = f"measured, {len(rig.pulse.values):,} samples, σ {sigma}"
    if rig.has_clock and periods:
        lines["duration"] = f"{_time(float(f'{periods * rig.cycle_s:.4g}'))}, {periods:,} periods"
    return lines


def _time(seconds: Any) -> str:
    return "given in ticks" if math.isnan(seconds) else format_time(seconds)


def _placeholder(flags: str) -> str:
    flag = flags.split()[0]
    return f"{flag} {'N' if flag == '--pulses' else 'TIME'}"


def _command(path: Path, options: ReadOptions, more: Iterable[str]) -> str:
    words = ["ded-stream", "estimate", str(path)]
    for field in fields(options):
        value = getattr(options, field.name)
        is_shared = field.name.startswith("shape") and options.shape_is_default
        if value is not None and value is not False and not is_shared:
            words += [f"--{field.name.replace('_', '-')}", _spelt(field.name, value)]
    return " ".join([shlex.join(words), *more, "-o", shlex.quote(f"{path.stem}-depth.h5")])


def _spelt(name: str, value: Any) -> str:
    """A value of `ReadOptions`, as its flag takes it."""
    if isinstance(value, tuple):
        separator = {"shape": "x", "columns": ",", "range_gate": ":"}[name]
        return separator.join(_spelt(name, part) for part in value)
    if isinstance(value, float):
        return f"{value:.12g}" if name == "no_photon" else format_time(value).replace(" ", "")
    return str(value)
