"""Photon-HDF5: one spot's timestamps, with or without nanotimes."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.timetags.tag_source import TagSource, stated
from ded_stream.model.arrays import Column, Integers
from ded_stream.taggers.records import BLOCK
from ded_stream.taggers.values import INPUTS, Tags

_MAX_PHOTONS_A_BYTE = 200  # Beyond any compression of real timestamps.


def source(path: Path, variable: str | None) -> TagSource:
    with _opened(path) as file:
        spot = _spot(file, path, variable)
        group = file[spot]
        columns = [name for name in ("timestamps", "detectors", "nanotimes") if name in group]
        count = len(group["timestamps"])
        for name in columns:
            if group[name].shape != (count,) or group[name].dtype.kind not in "iu":
                raise DedStreamError(f"{path}: {spot}/{name} is not one integer for each photon")
        if count > _MAX_PHOTONS_A_BYTE * path.stat().st_size:
            raise DedStreamError(
                f"{path} is far too small for its {count:,} photons: it is damaged"
            )
        clock_s = stated(_number(group, "timestamps_specs/timestamps_unit"))
        fine_s = stated(_number(group, "nanotimes_specs/tcspc_unit"))
        fine_ticks = _number(group, "nanotimes_specs/tcspc_num_bins")
        rate = _number(group, "measurement_specs/laser_repetition_rate") or _number(
            file, "setup/laser_repetition_rates"
        )
        roles = group.get("measurement_specs/detectors_specs", {})
        not_photons = [
            int(number)
            for role in roles
            if role.startswith("non_photon_id")
            for number in np.ravel(roles[role][()])
        ]
        offsets = _offsets(file, spot, not_photons) if "nanotimes" in columns else {}
    t3 = "nanotimes" in columns
    period_s = stated(1 / rate if rate else None)
    # Each detector is delayed to match the latest, so that no nanotime falls below zero.
    latest = max(offsets.values(), default=0)
    delays = np.array([max(0, latest - offsets.get(at, 0)) for at in range(INPUTS)], np.uint32)
    spread = latest - min(offsets.values(), default=0)
    covers_period = fine_ticks <= 0 or (fine_ticks + 1) * (fine_s or 0) >= (period_s or math.inf)
    if t3 and clock_s is None:
        raise DedStreamError(f"{path} lacks {spot}/timestamps_specs/timestamps_unit: add it")
    counts_syncs = bool(clock_s and period_s and abs(clock_s / period_s - 1) < 1e-3)
    return TagSource(
        path=path,
        format="Photon-HDF5",
        tags=lambda: _tags(path, spot, columns, not_photons, delays),
        t3=t3,
        tick_s=fine_s if t3 else clock_s,
        period_s=period_s,
        count_s=clock_s,
        counts_syncs=counts_syncs,
        reach=(0, math.inf) if covers_period else (spread, fine_ticks),
        origin=-latest,
        facts={"nanotimes": "yes" if t3 else "none"},
    )


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, KeyError, RuntimeError, TypeError, AttributeError) as error:
        raise DedStreamError(f"{path} is damaged, or not Photon-HDF5: {error}") from None


def _spot(file: Any, path: Path, variable: str | None) -> str:
    spots = [str(name) for name in file if str(name).rstrip("0123456789") == "photon_data"]
    if variable is None and len(spots) == 1:
        return spots[0]
    if variable not in spots:
        raise DedStreamError(f"{path} holds {', '.join(spots[:16])}: pick one with --variable")
    return variable


def _number(group: Any, name: str) -> float:
    """A single number, or 0."""
    item = group.get(name)
    single = getattr(item, "size", 0) == 1 and item.dtype.kind in "iuf"
    return float(np.ravel(item[()])[0]) if single else 0.0


def _offsets(file: Any, spot: str, not_photons: list[int]) -> dict[int, int]:
    """By how many ticks each of a spot's detectors is late."""
    group = file.get("setup/detectors", {})
    name = next((name for name in ("tcspc_offset", "tcspc_offsets") if name in group), None)
    if name is None:
        return {}
    if group[name].size > 2**16 or "id" not in group or group["id"].size != group[name].size:
        raise DedStreamError(f"setup/detectors needs one id for each {name}")
    ids, offsets = (np.ravel(group[key][()]) for key in ("id", name))
    own = (ids >= 0) & (ids < INPUTS) & ~np.isin(ids, not_photons)
    if (number := spot.removeprefix("photon_data")) and "spot" in group:
        own &= np.ravel(group["spot"][: len(ids)]) == int(number)
    if not np.all(np.abs(offsets.astype(np.float64)) < 2**24):
        raise DedStreamError(f"setup/detectors/{name} is absurd: the file is damaged")
    return {
        int(key): round(float(value)) for key, value in zip(ids[own], offsets[own], strict=True)
    }


def _tags(
    path: Path, spot: str, columns: list[str], not_photons: list[int], delays: Column
) -> Iterator[Tags]:
    with _opened(path) as file:
        group = file[spot]

        def block(name: str, start: int, count: int) -> Integers:
            if name not in columns:
                return np.zeros(count, np.int64)
            return np.asarray(group[name][start : start + count]).astype(np.int64)

        origin = None
        for start in range(0, len(group["timestamps"]), BLOCK):
            time = block("timestamps", start, BLOCK)
            detector, fine = (block(name, start, len(time)) for name in ("detectors", "nanotimes"))
            # The clock may have started long before the recording did.
            origin = int(time.min()) if origin is None else origin
            time -= origin
            photon = ~np.isin(detector, not_photons)
            if np.any(photon & ((detector < 0) | (detector >= INPUTS))):
                raise DedStreamError(f"detectors must be numbered from 0 to {INPUTS - 1}")
            if np.any(photon & ((fine < 0) | (fine >= 2**31))):
                raise DedStreamError("some nanotimes are negative or absurd: the file is damaged")
            kind = detector[photon].astype(np.uint8)
            fine_ticks = fine[photon].astype(np.uint32) + delays[kind]
            yield Tags(time[photon], fine_ticks, kind, int(time.max()))
