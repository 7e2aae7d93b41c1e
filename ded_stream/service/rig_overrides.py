"""The flags that replace what a live rig declares, such as those that `calibrate` saves."""

import logging
import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ded_stream.bounded_map import BoundedMap
from ded_stream.counting.counter import MAX_STREAMS
from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.model.bins import choose_bins
from ded_stream.model.rig import PulseSamples, Rig
from ded_stream.service.settings import COUNTING_RIG_FLAGS, PULSE_FLAGS
from ded_stream.units import format_time, rough_time

log = logging.getLogger(__name__)

_NO_PULSE = {"pulse": None, "pulse_sigma_s": None}
_ANY_STEP_S = 1e-12


class RigOverrides:
    """Belongs to one thread. Raises DedStreamError at once if the --pulse file is unusable."""

    def __init__(self, flags: ReadOptions) -> None:
        self._own = given_flags(flags, (*COUNTING_RIG_FLAGS, *PULSE_FLAGS))
        self._adopted: dict[str, Any] = {}
        self._pulse_step_s = flags.pulse_step
        self._pulse = None if flags.pulse is None else _pulse_with_unit(flags)
        self._latest: BoundedMap[str, tuple[Rig, Rig]] = BoundedMap(MAX_STREAMS)

    def adopt(self, flags: Mapping[str, Any]) -> None:
        """Take a worker's flags that only ingest can apply. Ingest's own flags win."""
        adopted = {key: flags[key] for key in COUNTING_RIG_FLAGS if key in flags}
        if adopted != self._adopted:
            self._adopted = adopted
            self._latest.clear()

    def apply(self, rig: Rig, stream: str) -> Rig:
        """The rig with every flag that fits it. What that changes, or cannot, is logged once."""
        flags = self._adopted | self._own
        if not flags:
            return rig
        declared, result = self._latest.get(stream, (None, rig))
        if declared is not rig and declared != rig:
            result = self._override(rig, stream, flags)
            self._latest[stream] = rig, result
        return result

    def _override(self, declared: Rig, stream: str, flags: dict[str, Any]) -> Rig:
        try:
            rig = self._with(declared, flags)
        except DedStreamError:
            rig = declared
            for key, value in flags.items():
                try:
                    rig = self._with(rig, {key: value})
                except DedStreamError as error:
                    log.warning("Stream %r: %s cannot apply: %s", stream, flag_of(key), error)
        changes = [
            f"{flag_of(key)} {_spell(value_in(rig, key))} replaces {_declaration(declared, key)}"
            for key in flags
            if value_in(rig, key) not in (value_in(declared, key), None)
        ]
        if changes:
            log.info("Stream %r: %s.", stream, "; ".join(changes))
        return rig

    def _with(self, rig: Rig, flags: dict[str, Any]) -> Rig:
        fields = {_field_of(key): value for key, value in flags.items()}
        if "pulse" in flags:
            fields["pulse"] = self._pulse or _read(flags["pulse"], rig.tick_s, self._pulse_step_s)
        if fields.keys() & _NO_PULSE:
            fields = _NO_PULSE | fields
        changed = rig.replace(**fields)
        if changed.cycle_s != rig.cycle_s:
            raise DedStreamError("the rig has no period, so its own range gate sets its ticks")
        if rig.scan and rig.whole_shape and _dead_periods(changed) > _dead_periods(rig):
            raise DedStreamError(
                "the sender divided this scan for a shorter dead time: "
                "declare it in the rig, or send to the service's --listen"
            )
        choose_bins(changed)  # Raises if the gate holds no bin, or the pulse needs too many.
        return changed


def given_flags(flags: ReadOptions, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: getattr(flags, key) for key in keys if getattr(flags, key) is not None}


def flag_of(key: str) -> str:
    return "--" + key.replace("_", "-")


def value_in(rig: Rig, key: str) -> Any:
    """What the rig has for the flag of this name."""
    return getattr(rig, _field_of(key))


def _field_of(key: str) -> str:
    return key if key == "pulse" else f"{key}_s"


def _dead_periods(rig: Rig) -> int:
    return math.ceil(rig.mask_s / rig.cycle_s)


def _declaration(rig: Rig, key: str) -> str:
    if _field_of(key) in _NO_PULSE:
        return f"the declared pulse (σ {rough_time(rig.pulse_shape.sigma)})"
    value = value_in(rig, key)
    return "the default" if value is None else f"the declared {_spell(value)}"


def _spell(value: PulseSamples | tuple[float, float] | float) -> str:
    if isinstance(value, PulseSamples):
        return f"({len(value.values)} samples, {rough_time(value.step_s)} apart)"
    return ":".join(map(format_time, value)) if isinstance(value, tuple) else format_time(value)


def _pulse_with_unit(flags: ReadOptions) -> PulseSamples | None:
    """None if the file gives no unit of time. It is then read for each rig, as for a recording."""
    assert flags.pulse is not None
    with suppress(DedStreamError):
        return _read(flags.pulse, None, flags.pulse_step)
    _read(flags.pulse, None, flags.pulse_step or _ANY_STEP_S)  # Raises for any other fault.
    return None


def _read(path: Path, tick_s: float | None, step_s: float | None) -> PulseSamples:
    from ded_stream.files.readers.pulses import read_pulse  # The readers are slow to load.

    try:
        return read_pulse(path, tick_s=tick_s, step_s=step_s)
    except OSError as error:
        raise DedStreamError(f"cannot read {path} (--pulse): {error.strerror}") from None
