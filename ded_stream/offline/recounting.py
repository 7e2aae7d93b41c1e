"""What settings mean for photons that have already been counted."""

import logging
import math
from dataclasses import fields, replace

from ded_stream.counting.settings import CountSettings
from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.recording import Contents
from ded_stream.files.rig_settings import complete_rig, known_settings
from ded_stream.model.counts import Counts

log = logging.getLogger(__name__)

_RESPONSE = ("pulse", "pulse_sigma", "pulse_step", "jitter")
_TIMING = ("period", "dead_time", "electronics_dead_time")
_CURE = "give it to `count`, or pass the recording itself"


def with_settings(counts: Counts, reading: ReadOptions, counting: CountSettings) -> Counts:
    """The pulse and jitter can still change. Raises DedStreamError if the timing would have to."""
    rig = counts.rig
    if counting.every:
        raise DedStreamError("Counts are one window, so `every` and `window` need the recording")
    for name in _TIMING:
        wanted, used = getattr(reading, name), getattr(rig, f"{name}_s") or 0.0
        if wanted is not None and not math.isclose(wanted, used, rel_tol=1e-6):
            raise DedStreamError(f"these Counts were made with another {name}: {_CURE}")
    if reading.gating not in (None, rig.gating):
        raise DedStreamError(f"these Counts were made with another gating: {_CURE}")

    given = {each.name: getattr(reading, each.name) for each in fields(reading)}
    given["bin_width"] = counting.bin_width
    applied = {*_RESPONSE, *_TIMING, "gating", "shape_is_default"}
    if unused := [
        name for name, value in given.items() if value is not None and name not in applied
    ]:
        log.warning("These photons are already counted, so %s cannot apply.", ", ".join(unused))

    response = ReadOptions(**{name: given[name] for name in _RESPONSE})
    counted = Contents("counts", rig.as_dict(), lambda rig: iter(()))
    rig = complete_rig(known_settings(counted, response), response)
    return counts if rig == counts.rig else replace(counts, bins=replace(counts.bins, rig=rig))
