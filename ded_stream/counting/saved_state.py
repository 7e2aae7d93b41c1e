"""The counter's state, to and from plain values: numbers, text, lists, maps and NumPy arrays."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import numpy as np

from ded_stream.counting.counter import PhotonCounter, Stream, StreamTotals
from ded_stream.counting.run import Run
from ded_stream.counting.settings import CountSettings
from ded_stream.counting.storage.accumulator import Accumulator
from ded_stream.counting.windows import Cumulative, Slice
from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Array
from ded_stream.model.bins import Bins
from ded_stream.model.counts import STEP_DOWN, Dense
from ded_stream.model.rig import Rig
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
        "streams": {name: _save_stream(stream) for name, stream in streams.by_name.items()},
    }


def restore_counter(saved: Plain, settings: CountSettings) -> PhotonCounter:
    """A counter that goes on exactly where the saved one was. It takes over the arrays.

    Raises OtherSettings, or Damaged for values that no counter saved.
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
    for name, value in asdict(settings).items():
        if (before := saved["settings"][name]) != value:
            flag = f"--{name.replace('_', '-')}"
            raise OtherSettings(f"{flag} {format_time(before)}" if before else f"no {flag}")
    streams = PhotonCounter(settings)
    for name, stream in saved["streams"].items():
        streams.by_name[str(name)] = _restore_stream(stream, str(name), settings)
    return streams


def _save_stream(stream: Stream) -> Plain:
    return {
        "totals": asdict(stream.totals),
        "run": stream.run and _save_run(stream.run),
        "is_idle": stream.is_idle,
        "next_seq": stream.next_seq,
        "gaps": [[gap.start, gap.stop] for gap in stream.gaps],
        "ended": list(stream.ended),
    }


def _restore_stream(saved: Plain, name: str, settings: CountSettings) -> Stream:
    stream = Stream(
        StreamTotals(**{key: int(value) for key, value in saved["totals"].items()}),
        None if saved["run"] is None else _restore_run(saved["run"], name, settings),
        bool(saved["is_idle"]),
        int(saved["next_seq"]),
    )
    stream.gaps.extend(range(first, end) for first, end in saved["gaps"])
    stream.ended.extend(map(str, saved["ended"]))
    _require(stream.run is not None or len(stream.ended) > 0)
    return stream


def _save_run(run: Run) -> Plain:
    bins, memory = run.bins, run.memory
    saved = {
        "name": run.name,
        "rig": bins.rig.as_dict(),
        "bins": [bins.first_tick, bins.width, bins.count],
        "horizon": run.horizon,
        "slice_start": run.slice_start,
        "counted": int(run.counted),
        "ready": run.detectors.ready.copy(),
        "watched_until": run.detectors.watched_until,
        "is_watching": run.detectors.is_watching,
        "current": _save_tally(memory.current, copy=True),
    }
    if isinstance(memory, Cumulative):
        is_apart = memory.total is not memory.current
        return saved | {"total": _save_tally(memory.total, copy=True) if is_apart else None}
    # A slice is never written again once it is cut, and their sum is made afresh when needed.
    return saved | {
        name: [
            [start, end, _save_tally(accumulator, copy=False)] for start, end, accumulator in slices
        ]
        for name, slices in (("waiting", memory.waiting), ("slices", memory.slices))
    }


def _restore_run(saved: Plain, stream: str, settings: CountSettings) -> Run:
    run = Run(Rig(**saved["rig"]), stream, str(saved["name"]), settings)
    bins, memory, detectors = run.bins, run.memory, run.detectors
    if bins != Bins(bins.rig, *saved["bins"]):
        raise OtherSettings("another version of ded-stream, which chose other bins")
    run.horizon, run.slice_start = int(saved["horizon"]), int(saved["slice_start"])
    run.next_cut, run.counted = run._cut_after(run.horizon), int(saved["counted"])
    detectors.ready = _array(saved["ready"], detectors.ready.shape)
    detectors.watched_until = int(saved["watched_until"])
    detectors.is_watching = bool(saved["is_watching"])
    _require(0 <= run.slice_start <= run.horizon <= MAX_PERIODS)
    _require(-1 <= detectors.watched_until <= run.horizon)
    memory.current = _restore_tally(saved["current"], bins)
    if isinstance(memory, Cumulative):
        total = saved["total"]
        memory.total = memory.current if total is None else _restore_tally(total, bins)
    else:
        for name, slices in (("waiting", memory.waiting), ("slices", memory.slices)):
            slices.extend(
                Slice(int(start), int(end), _restore_tally(accumulator, bins))
                for start, end, accumulator in saved[name]
            )
    return run


def _save_tally(accumulator: Accumulator, *, copy: bool) -> Plain:
    return {
        "base": np.array(accumulator.base, copy=copy),
        "photons": np.array(accumulator.photons, copy=copy),
        "log": np.concatenate([np.empty(0, np.int64), *accumulator.log]),
        "logged": accumulator._logged,
        "dense": list(accumulator.arrays(copy=copy) or ()) or None,
    }


def _restore_tally(saved: Plain, bins: Bins) -> Accumulator:
    accumulator = Accumulator(bins)
    accumulator.base = _array(saved["base"], accumulator.base.shape)
    accumulator.photons = _array(saved["photons"], accumulator.photons.shape)
    accumulator._logged = int(saved["logged"])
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
