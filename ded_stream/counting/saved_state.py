"""The counter's state, to and from plain values: numbers, text, lists, maps and NumPy arrays.

Keys that are read with a default are those that checkpoints of versions 1 and 2 lack.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import numpy as np

from ded_stream.counting.counter import PhotonCounter
from ded_stream.counting.run import Run
from ded_stream.counting.settings import CountSettings
from ded_stream.counting.storage.accumulator import Accumulator
from ded_stream.counting.stream import Stream, StreamTotals
from ded_stream.counting.windows import Cumulative, Slice, Sliding
from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Array
from ded_stream.model.bins import Bins
from ded_stream.model.counts import STEP_DOWN, Dense
from ded_stream.model.rig import Rig, with_earlier_mask
from ded_stream.model.warnings import read_warnings
from ded_stream.packets.ordering import RunOrder
from ded_stream.packets.validation import MAX_PERIODS
from ded_stream.units import format_time

Plain = dict[str, Any]


class Damaged(DedStreamError):
    """Saved state is not as it was written."""


class OtherSettings(DedStreamError):
    """The state is sound, but was counted in other bins or windows."""


def save_counter(streams: PhotonCounter) -> Plain:
    """Call between packets. Further counting leaves the result alone, so any thread may read it."""
    return {
        "settings": asdict(streams.settings),
        "started_with": asdict(streams.started_with),
        "streams": {name: _save_stream(stream) for name, stream in streams.by_name.items()},
    }


def restore_counter(saved: Plain, settings: CountSettings) -> PhotonCounter:
    """A counter that goes on exactly where the saved one was. It takes over the arrays.

    While a run is open, `settings` must be those that the saved counter started or ended with,
    and it keeps the latter. Raises OtherSettings if not, or Damaged for values that no counter
    saved.
    """
    with refusing_damage():
        return _restore_streams(saved, settings)


@contextmanager
def refusing_damage() -> Iterator[None]:
    """Turn the errors of reading misshapen values into Damaged."""
    try:
        yield
    except OtherSettings:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        raise Damaged(str(error)) from None


def _restore_streams(saved: Plain, settings: CountSettings) -> PhotonCounter:
    latest = CountSettings(**saved["settings"])
    started_with = CountSettings(**(saved.get("started_with") or saved["settings"]))
    counter = PhotonCounter(latest)
    counter.started_with = settings
    for name, stream in saved["streams"].items():
        counter.by_name[str(name)] = _restore_stream(stream, str(name), latest)
    if any(stream.is_running for stream in counter.by_name.values()):
        if settings not in (latest, started_with):
            raise OtherSettings(_difference(started_with, settings))
    elif settings != latest:
        if settings.bin_width != latest.bin_width:
            for stream in counter.by_name.values():
                stream.run = None  # It has had its final frame. If it goes on, it is joined afresh.
        counter.change_windows(settings)
    return counter


def _difference(before: CountSettings, now: CountSettings) -> str:
    return " and ".join(
        f"{flag} {format_time(value)}" if value else f"no {flag}"
        for name, value in asdict(before).items()
        if value != getattr(now, name) and (flag := f"--{name.replace('_', '-')}")
    )


def _save_stream(stream: Stream) -> Plain:
    return {
        "totals": asdict(stream.totals),
        "run": stream.run and _save_run(stream.run),
        "is_idle": stream.is_idle,
        "next_seq": stream.order.next_seq,
        "stride": stream.order.stride,
        "replaced": stream.replaced,
        "gaps": [[gap.start, gap.stop] for gap in stream.gaps],
        "ended": list(stream.ended),
    }


def _restore_stream(saved: Plain, name: str, settings: CountSettings) -> Stream:
    run = None if saved["run"] is None else _restore_run(saved["run"], name, settings)
    stream = Stream(
        StreamTotals(**{key: int(value) for key, value in saved["totals"].items()}),
        run,
        bool(saved["is_idle"]),
        RunOrder(int(saved["next_seq"]), run.horizon if run else 0, int(saved.get("stride", 0))),
        replaced=saved.get("replaced"),
    )
    stream.gaps.extend(range(first, end) for first, end in saved["gaps"])
    stream.ended.extend(map(str, saved["ended"]))
    return stream


def _save_run(run: Run) -> Plain:
    bins = run.bins
    memory = run.memory
    saved = {
        "name": run.name,
        "rig": bins.rig.as_dict(),
        "declared": None if run.declared is bins.rig else run.declared.as_dict(),
        "start_time_s": run.start_time_s,
        "arrival_time_s": run.arrival_time_s,
        "warnings": list(run.warnings),
        "start": memory.start,
        "bins": [bins.first_tick, bins.width, bins.count],
        "horizon": run.horizon,
        "slice_start": run.slice_start,
        "counted": int(run.counted),
        "ready": run.detectors.ready.copy(),
        "watched_until": run.detectors.watched_until,
        "is_watching": run.detectors.is_watching,
        "current": _save_accumulator(memory.current, copy=True),
    }
    if isinstance(memory, Cumulative):
        is_apart = memory.total is not memory.current
        return saved | {"total": _save_accumulator(memory.total, copy=True) if is_apart else None}
    # A slice is never written again once it is cut, and their sum is made afresh when needed.
    return saved | {
        name: [
            [piece.start, piece.end, _save_accumulator(piece.accumulator, copy=False)]
            for piece in slices
        ]
        for name, slices in (("waiting", memory.waiting), ("slices", memory.slices))
    }


def _restore_run(saved: Plain, stream: str, settings: CountSettings) -> Run:
    declared = Rig(**(saved.get("declared") or saved["rig"]))
    if "declared" not in saved:
        rig = with_earlier_mask(declared)
    else:
        rig = Rig(**saved["rig"]) if saved["declared"] else declared
    run = Run(rig, stream, str(saved["name"]), settings, declared=declared)
    bins = run.bins
    memory = run.memory
    detectors = run.detectors
    if bins != Bins(bins.rig, *saved["bins"]):
        raise OtherSettings("another version of ded-stream, which chose other bins")
    run.resume_at(int(saved["horizon"]))
    run.slice_start = int(saved["slice_start"])
    run.counted = int(saved["counted"])
    run.start_time_s = _optional_time(saved.get("start_time_s"))
    run.arrival_time_s = _optional_time(saved.get("arrival_time_s"))
    run.warnings = tuple(read_warnings(saved.get("warnings", [])))
    detectors.ready = _array(saved["ready"], detectors.ready.shape)
    detectors.watched_until = int(saved["watched_until"])
    detectors.is_watching = bool(saved["is_watching"])
    _require(0 <= run.slice_start <= run.horizon <= MAX_PERIODS)
    _require(-1 <= detectors.watched_until <= run.horizon)
    memory.current = _restore_accumulator(saved["current"], bins)
    if isinstance(memory, Cumulative):
        total = saved["total"]
        memory.total = memory.current if total is None else _restore_accumulator(total, bins)
    else:
        memory.waiting = _restore_slices(saved["waiting"], bins)
        for piece in _restore_slices(saved["slices"], bins):
            memory.append(piece)
    kept = memory.slices if isinstance(memory, Sliding) else None
    memory.start = int(saved.get("start", kept[0].start if kept else 0))
    return run


def _restore_slices(saved: list[Any], bins: Bins) -> list[Slice]:
    return [
        Slice.of(int(start), int(end), _restore_accumulator(accumulator, bins))
        for start, end, accumulator in saved
    ]


def _optional_time(value: float | None) -> float | None:
    return None if value is None else float(value)


def _save_accumulator(accumulator: Accumulator, *, copy: bool) -> Plain:
    return {
        "base": np.array(accumulator.base, copy=copy),
        "photons": np.array(accumulator.photons, copy=copy),
        "log": np.concatenate([np.empty(0, np.int64), *accumulator.log]),
        "logged": accumulator.logged,
        "dense": list(accumulator.arrays(copy=copy) or ()) or None,
    }


def _restore_accumulator(saved: Plain, bins: Bins) -> Accumulator:
    accumulator = Accumulator(bins)
    accumulator.base = _array(saved["base"], accumulator.base.shape)
    accumulator.photons = _array(saved["photons"], accumulator.photons.shape)
    accumulator.logged = int(saved["logged"])
    if saved["dense"] is not None:
        _require(all(part.dtype.kind == "i" for part in saved["dense"]))
        accumulator.dense = Dense(
            *(_array(part, accumulator.shape, part.dtype.type) for part in saved["dense"])
        )
    elif len(saved["log"]):
        entries = _array(saved["log"], (len(saved["log"]),))
        # Kernels use these as indices, unchecked.
        _require(entries.min() >= 0 and entries.max() >> 32 < bins.rig.pixels)
        _require(entries.astype(np.uint32).max() <= (bins.count - 1) << 2 | STEP_DOWN)
        accumulator.log = [entries]
    return accumulator


def _array(value: Array, shape: tuple[int, ...], dtype: type = np.int64) -> Array:
    _require(value.shape == shape and value.dtype == dtype)
    return np.require(value, requirements=["C", "A", "W"])


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError("the counts do not fit their rig")
