"""Calibrates a rig from one recording, and saves what that found."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ded_stream.calibration.dead_time import DeadTime, measure_dead_time
from ded_stream.calibration.dead_time_check import DeadTimeCheck
from ded_stream.calibration.flat_target import measure_flat_target
from ded_stream.calibration.jitter import Jitter, measure_jitter, pulse_with_jitter
from ded_stream.calibration.report import Calibration, describe
from ded_stream.errors import DedStreamError
from ded_stream.estimation.frames import make_frame
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.files.calibration import (
    write_corrections,
    write_pulse,
    write_settings,
)
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers.timetags.signatures import CHANNELS_DEAD_TIME, NO_SYNC
from ded_stream.files.reading import read_contents
from ded_stream.files.recording import Contents, log_doubts
from ded_stream.files.rig_settings import (
    complete_rig,
    has_pulse,
    known_settings,
    require_settings,
    with_provisional_pulse,
)
from ded_stream.files.settings import CALIBRATED_RIG
from ded_stream.model.packet import Packet
from ded_stream.model.rig import PulseSamples, Rig
from ded_stream.offline.pulse_measurement import counts_of, fine_counts, first_run, pulse_of
from ded_stream.units import format_time

_PULSE_EVENTS = 2**25
_CHECKED_EVENTS = 2**20
_JITTER_EVENTS = 2**23
_SAVED_FIELDS = (
    "shape",
    "period_s",
    "tick_s",
    "dead_time_s",
    "gating",
    "scan",
    "channels",
    "reversed",
    "frame_periods",
    "pulse_sigma_s",
)
_GAP_PERIOD_S = 2.0**-20  # Gaps alone need no true period.


def calibrate(
    path: Path,
    options: ReadOptions,
    *,
    distance_m: float | None = None,
    field_of_view: tuple[float, float] | None = None,
) -> Calibration:
    """Measure all that the recording allows. Raises DedStreamError if that is nothing.

    With `distance_m`, the recording is of a flat target that far away.
    """
    contents = read_contents(path, options)
    has_phase = options.period is not None or contents.facts.get("sync") != NO_SYNC
    rig = _first_rig(path, contents, options, has_phase)
    stated = known_settings(contents, options)

    def packets(rig: Rig) -> Iterator[Packet]:
        return first_run(contents.packets(rig), rig)

    dead_time = measure_dead_time(rig, packets(rig))
    is_adopted = isinstance(dead_time, DeadTime) and not _is_settled(rig, options, dead_time)
    if isinstance(dead_time, DeadTime) and is_adopted:
        rig = rig.replace(dead_time_s=dead_time.to_declare_s)

    pulse: PulseSamples | str = "the file has no sync, so its photons have no phase"
    if has_phase:
        pulse = _pulse(rig, lambda: packets(rig))
    calibration = Calibration(rig, dead_time, pulse)
    if isinstance(pulse, PulseSamples):
        calibration = _with_jitter(calibration, packets, stated.get("jitter_s"), is_adopted)
    elif isinstance(dead_time, str):
        raise DedStreamError(f"{path} shows no dead time ({dead_time}) and no pulse ({pulse})")
    elif distance_m is not None:
        raise DedStreamError(f"{path} shows no flat target (--distance): {pulse}")

    rig = calibration.rig
    if isinstance(pulse, PulseSamples):  # Some doubts depend on its width.
        log_doubts(contents.review(rig))
    contradiction = None
    # A bound, such as "at most 95 ns", is no claim that the gaps could contradict.
    if isinstance(dead_time, DeadTime) and (dead_time.is_sharp or not is_adopted):
        contradiction = _contradiction(rig, packets(rig))
    target = None
    if distance_m is not None:
        fields = make_frame(counts_of(packets(rig)), EstimateSettings()).fields
        target = measure_flat_target(
            fields, rig, distance_m=distance_m, field_of_view=field_of_view
        )
    return replace(
        calibration,
        sharing=_sharing(contents, options),
        contradiction=contradiction,
        target=target,
        stated={name: stated[name] for name in _SAVED_FIELDS if stated.get(name) is not None},
    )


def check_destinations(recording: Path, settings: Sequence[Path], plots: Sequence[Path]) -> None:
    """Refuse, before any work is done, names that could not be written or would do harm."""
    for plot in plots:
        if plot.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise DedStreamError(f"{plot} (--plot) must end in .png, .svg or .pdf")
        if plot in settings:
            raise DedStreamError(f"{plot} (-o) is for the settings: end it in .toml, or use --plot")
    for path in (*settings, *plots):
        if not path.parent.is_dir():
            raise DedStreamError(f"cannot write {path}: there is no folder {path.parent}")
        if path.exists() and path.samefile(recording):
            raise DedStreamError(f"{path} is the recording: give -o or --plot another name")


def save_calibration(calibration: Calibration, path: Path, options: ReadOptions) -> list[Path]:
    """Write the settings file, and those that it names. Returns them all."""
    rig = calibration.rig
    beside = {}
    times = {
        "period": options.period,
        "tick": options.tick,
        "dead_time": options.dead_time
        if isinstance(calibration.dead_time, str)
        else rig.dead_time_s,
        "electronics_dead_time": rig.electronics_dead_time_s,
        "jitter": rig.jitter_s,
    }
    settings: dict[str, Any] = {key: format_time(s) for key, s in times.items() if s is not None}
    settings |= {"gating": options.gating, "channel": options.channel}
    if options.range_gate:
        settings["range_gate"] = ":".join(map(format_time, options.range_gate))
    if isinstance(calibration.pulse, PulseSamples):
        beside["pulse"] = path.with_suffix(".pulse.txt")
        write_pulse(beside["pulse"], calibration.pulse)
    if calibration.target:
        beside["corrections"] = path.with_suffix(".corrections.npz")
        write_corrections(beside["corrections"], calibration.target.corrections)
    settings |= {key: file.name for key, file in beside.items()}
    settings[CALIBRATED_RIG] = json.dumps(calibration.stated)
    write_settings(
        path,
        {key: value for key, value in settings.items() if value is not None},
        [f"{label:<13} {text}" for label, text in describe(calibration)],
    )
    return [path, *beside.values()]


def _first_rig(path: Path, contents: Contents, options: ReadOptions, has_phase: bool) -> Rig:
    """The rig, with stand-ins for what is about to be measured."""
    options = replace(options, pulse=None, pulse_sigma=None)
    fields = known_settings(contents, options, {"dead_time_s": 0.0}) | {"jitter_s": None}
    if not has_pulse(fields):
        fields = with_provisional_pulse(fields)
    if not has_phase:
        tick_s = fields.get("tick_s") or _GAP_PERIOD_S
        fields["period_s"] = tick_s * max(1, round(_GAP_PERIOD_S / tick_s))
    require_settings(path, contents, fields)
    return complete_rig(fields, options)


def _is_settled(rig: Rig, options: ReadOptions, found: DeadTime) -> bool:
    """Whether the declared dead time says more than the gaps can. They show only the longer one."""
    declared = options.dead_time is not None or (rig.dead_time_s > 0 and not found.is_sharp)
    return declared or (rig.dead_time_s > 0 and rig.electronics_dead_time_s is not None)


def _pulse(rig: Rig, packets: Callable[[], Iterable[Packet]]) -> PulseSamples | str:
    try:
        return pulse_of(rig, packets, events=_PULSE_EVENTS)
    except DedStreamError as error:
        return str(error)


def _with_jitter(
    calibration: Calibration,
    packets: Callable[[Rig], Iterable[Packet]],
    stated_s: float | None,
    is_dead_time_adopted: bool,
) -> Calibration:
    """Jitter shortens the shortest gaps and distorts a piled-up pulse, so both are corrected."""
    rig = calibration.rig.replace(pulse_sigma_s=None, pulse=calibration.pulse)
    dead_time = calibration.dead_time
    blur_s = None
    if isinstance(dead_time, DeadTime):
        dead_time = dead_time.with_edge_fitted(rig)
        blur_s = dead_time.jitter_s
        if is_dead_time_adopted:
            rig = rig.replace(dead_time_s=dead_time.to_declare_s)
    counts = fine_counts(rig, packets(rig), events=_JITTER_EVENTS)
    jitter: Jitter | str
    if stated_s is None:
        jitter = measure_jitter(counts, blur_s)
    else:
        jitter = Jitter(stated_s, "as stated", pulse_with_jitter(counts, stated_s))
    if isinstance(jitter, Jitter):
        rig = rig.replace(pulse=jitter.pulse or rig.pulse, jitter_s=float(f"{jitter.seconds:.3g}"))
    return Calibration(rig, dead_time, rig.pulse or calibration.pulse, jitter)


def _sharing(contents: Contents, options: ReadOptions) -> str | None:
    fact = contents.facts.get(CHANNELS_DEAD_TIME, "")
    if options.channel is not None or not fact.startswith("shared"):
        return None
    return "shared by the channels" if fact == "shared" else fact


def _contradiction(rig: Rig, packets: Iterable[Packet]) -> str | None:
    check = DeadTimeCheck(rig)
    for packet in first_run(packets, rig, _CHECKED_EVENTS):
        check.observe(packet, _CHECKED_EVENTS)
    return check.verdict()
