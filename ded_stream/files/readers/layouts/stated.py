"""The settings that a file states beside its photons."""

import json
import math
from typing import Any

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers.layouts.names import Neighbours
from ded_stream.model.rig import Rig

SIMULATED_VERSION = 1

# Rapp et al. take the detector's dead time as its hold-off plus this, beside their HydraHarp's.
_BEYOND_HOLDOFF_NS = 2.0
_HYDRAHARP_DEAD_TIME_S = 80e-9

_OWN_NAMES = (
    "period_s",
    "tick_s",
    "dead_time_s",
    "electronics_dead_time_s",
    "pulse_sigma_s",
    "jitter_s",
)
_IN_NANOSECONDS = {"td": "dead_time_s", "te": "electronics_dead_time_s"}
_IN_TICKS = {
    "syncPeriod": "period_s",
    "DT_detector": "dead_time_s",
    "DT_electronics": "electronics_dead_time_s",
}


def stated_tick(near: Neighbours) -> float | None:
    resolution_ps = near.number("Resolution") if near.number("SyncRate") else None
    return near.number("tick_s") or near.number("binRes") or (resolution_ps or 0) / 1e12 or None


def stated_rig(near: Neighbours, options: ReadOptions) -> dict[str, Any]:
    """Fields of `Rig`. Those given in ticks are NaN while the tick is unknown."""
    if (version := near.number("dedStreamFormat")) is not None:
        return _simulated_rig(near, version)
    rig: dict[str, Any] = {"tick_s": stated_tick(near), "period_s": near.number("tr")}
    tick = options.tick or rig["tick_s"] or math.nan
    if rate := near.number("SyncRate"):
        rig["period_s"] = 1 / rate
    if (holdoff := near.number("T_holdoff")) is not None:
        rig["dead_time_s"] = (holdoff + _BEYOND_HOLDOFF_NS) / 1e9
        rig |= {"electronics_dead_time_s": _HYDRAHARP_DEAD_TIME_S, "gating": "free-running"}
    if near.get("histMat") is not None:
        for name, field in _IN_NANOSECONDS.items():
            if (nanoseconds := near.number(name)) is not None:
                rig[field] = nanoseconds / 1e9
    for name, field in _IN_TICKS.items():
        if (ticks := near.number(name)) is not None:
            rig[field] = ticks * tick
    start, end = map(near.number, ("mm", "MM"))
    if start is not None and end is not None:
        rig["range_gate_s"] = (start * tick, (end + 1) * tick) if tick > 0 else math.nan
    for name in _OWN_NAMES:
        if (value := near.number(name)) is not None:
            rig[name] = value
    if gate := near.numbers("range_gate_s", 2):
        rig["range_gate_s"] = gate
    if isinstance(gating := near.get("gating"), str):
        rig["gating"] = gating
    return {name: value for name, value in rig.items() if value is not None}


def stated_pulses(near: Neighbours, options: ReadOptions) -> int | None:
    """Periods for each pixel, from the flag or else the file."""
    for pulses in (options.pulses, *map(near.number, ("pulses", "pulse_num", "numPeriods"))):
        if pulses is not None:
            if not 1 <= pulses <= 2**48 or pulses % 1:
                raise DedStreamError(f"{pulses:g} is not a possible number of pulses (--pulses)")
            return int(pulses)
    return None


def _simulated_rig(near: Neighbours, version: float) -> dict[str, Any]:
    text = near.get("rig")
    if version != SIMULATED_VERSION or not isinstance(text, str):
        raise DedStreamError(f"this recording's layout is version {version:g}: update ded-stream")
    rig = Rig(**json.loads(text))
    return rig.as_dict() | {"shape": rig.shape, "range_gate_s": rig.range_gate_s}
