"""The description of a rig: what every packet carries beside its events."""

import logging
import math
import re
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from ded_stream.errors import DedStreamError
from ded_stream.model.pulse import GaussianPulse, MeasuredPulse, Pulse
from ded_stream.text import nearest_name

if TYPE_CHECKING:
    from _typeshed import StrPath

log = logging.getLogger(__name__)

MAX_PIXELS = 2**24
MAX_CHANNELS = 64
MAX_PULSE_SAMPLES = 2**17
MAX_DEAD_PERIODS = 2**24
MAX_DOUBTS = 16

_UNIT = re.compile(r"_([fpnum]?s|sec|seconds)$")

Gating = Literal["free-running", "synchronous"]
Duration = Annotated[float, Field(ge=1e-18, le=1e6, allow_inf_nan=False)]
Delay = Annotated[float, Field(ge=0, le=1e6, allow_inf_nan=False)]
Count = Annotated[int, Field(ge=1, le=2**40)]


class PulseSamples(BaseModel):
    """A measured pulse: `values[i]` is its share of [i, i + 1) × `step_s`.

    Attributes:
        step_s: The time between samples, in seconds.
        values: The samples, shaped (samples,), with no floor and at any scale.
    """

    model_config = ConfigDict(frozen=True)

    step_s: Duration
    values: Annotated[tuple[float, ...], Field(max_length=MAX_PULSE_SAMPLES)]


class Doubt(BaseModel):
    """A reason to distrust a recording. If it `invalidates` the recording, no pixel is valid."""

    model_config = ConfigDict(frozen=True)

    message: Annotated[str, Field(max_length=1000)]
    invalidates: bool = False


class Rig(BaseModel):
    """A laser, a detector and its timing electronics. Times are in seconds.

    Args:
        shape: (rows, columns) of pixels.
        period_s: The laser's period. It may be None with no period index, no dead time and a
            range gate.
        tick_s: The unit of the timestamps. It need not divide the period.
        dead_time_s: The detector's dead time. It may exceed the period.
        gating: "free-running" is armed as soon as the dead time ends, and "synchronous" at the
            next start of a period after that.
        pulse_sigma_s: The σ of a Gaussian pulse, jitter included. Give this or `pulse`.
        pulse: The measured response at low flux, with no floor: `step_s`, and `values` shaped
            (samples,) at any scale.
        electronics_dead_time_s: The timing electronics' dead time.
        range_gate_s: (from, to) after tick 0: only these phases were recorded, or are wanted.
        scan: True if one detector visits the pixels in turn. Each packet then lists its dwells.
        channels: Detectors behind each pixel, each with its own dead time. Their counts are summed.
        period_index: False if only a photon's tick is known and not its period, as in a histogram.
        nominal_dwell: If the number of pulses is unknown: how many periods stand for one dwell.
            Rates are then per dwell, and the rig has no clock.
        frame_periods: The detector is armed once in this many periods, and fires at most once
            in them.
        reversed: True if ticks run from the photon to the end of its period.
        whole_shape: Only on a shard's part of a rig: (rows, columns) of the whole.
        first_pixel: Where in the whole that part's pixels start.
        jitter_s: The σ of timing noise that is added after detection.
        doubts: What a reader found wrong with the recording. Each becomes a `file` warning.
        origin_s: The time of flight at which tick 0 starts. It may be negative.

    Raises:
        DedStreamError: If the description makes no sense, or a field's name is nearly right.
    """

    model_config = ConfigDict(frozen=True)

    shape: tuple[Count, Count]
    period_s: Duration | None
    tick_s: Duration
    dead_time_s: Delay
    gating: Gating
    pulse_sigma_s: Duration | None = None
    pulse: PulseSamples | None = None
    electronics_dead_time_s: Delay | None = None
    range_gate_s: tuple[Delay, Delay] | None = None
    scan: bool = False
    channels: Annotated[int, Field(ge=1, le=MAX_CHANNELS)] = 1
    period_index: bool = True
    nominal_dwell: Count | None = None
    frame_periods: Count | None = None
    reversed: bool = False
    whole_shape: tuple[Count, Count] | None = None
    first_pixel: Annotated[int, Field(ge=0, lt=MAX_PIXELS)] = 0
    jitter_s: Delay | None = None
    doubts: Annotated[tuple[Doubt, ...], Field(max_length=MAX_DOUBTS)] = ()
    origin_s: Annotated[float, Field(ge=-1e6, le=1e6, allow_inf_nan=False)] = 0.0

    def __init__(self, /, **fields: Any) -> None:
        for name in sorted(fields.keys() - Rig.model_fields.keys()):
            meant = field_meant_by(name)
            if meant is not None and meant not in fields:
                raise DedStreamError(f"bad rig: there is no field {name!r}. Did you mean {meant}?")
            log.warning("A rig has no field %r, so it is ignored.", name)
        try:
            super().__init__(**fields)
        except ValidationError as error:
            first = error.errors()[0]
            where = "".join(f"{part}: " for part in first["loc"][:2])
            cause = first["msg"].removeprefix("Value error, ")
            raise DedStreamError(f"bad rig: {where}{cause}") from None

    @staticmethod
    def from_config(path: "StrPath", **overrides: Any) -> "Rig":
        """Return the rig in a settings file, such as one that `ded-stream calibrate` wrote.

        Args:
            path: The TOML file. Settings that do not describe a rig are left out.
            **overrides: Fields of `Rig`, such as `shape=(32, 32)` or `tick_s=1e-12`. They
                supply what the file lacks, and replace what it has. Settings such as
                `period="100ns"` are accepted too.

        Raises:
            DedStreamError: If the file is bad, or a field is still missing.
        """
        from ded_stream.options.config import rig_from_config

        return rig_from_config(path, overrides)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.pixels * self.channels > MAX_PIXELS:
            raise ValueError(f"shape {self.shape} is over the limit of {MAX_PIXELS:,} detectors")
        whole = math.prod(self.whole_shape or self.shape)
        if not self.first_pixel + self.pixels <= whole <= MAX_PIXELS:
            raise ValueError("first_pixel and shape must lie within whole_shape")
        if (self.pulse is None) == (self.pulse_sigma_s is None):
            raise ValueError("give either pulse_sigma_s (--pulse-sigma) or pulse (--pulse)")
        if self.period_s is None:
            if self.period_index or self.range_gate_s is None or self.mask_s > 0:
                raise ValueError("period_s (--period) is needed to follow the detector's dead time")
            if self.reversed:
                raise ValueError("period_s (--period) is needed to turn reversed ticks round")
        if self.range_gate_s and not self.range_gate_s[0] < min(self.range_gate_s[1], self.cycle_s):
            raise ValueError("range_gate_s (--range-gate) must start before it and the period end")
        if not 1 <= self.cycle_s / self.tick_s <= 2**32:
            raise ValueError("period_s (--period) must be 1 to 2**32 times tick_s (--tick)")
        if self.mask_s / self.cycle_s > MAX_DEAD_PERIODS:
            raise ValueError(f"dead_time_s (--dead-time) is over {MAX_DEAD_PERIODS:,} periods")
        if not 1e-3 * self.tick_s <= self.pulse_shape.sigma <= self.cycle_s:
            raise ValueError(
                "the pulse (--pulse-sigma, --pulse) must be narrower than the period, "
                "and wider than a thousandth of a tick: check its unit"
            )
        if (self.jitter_s or 0.0) >= self.pulse_shape.sigma:
            raise ValueError(
                "jitter_s (--jitter) must be less than the pulse's σ: the pulse (--pulse-sigma, "
                "--pulse) is the whole response at low flux, so it includes the jitter"
            )
        return self

    @cached_property
    def pixels(self) -> int:
        return self.shape[0] * self.shape[1]

    @cached_property
    def cycle_s(self) -> float:
        """The period; where that is unknown, the end of the range gate, which it must exceed."""
        return self.period_s or (self.range_gate_s or (0.0, 0.0))[1]

    @cached_property
    def ticks(self) -> int:
        """The number of ticks that start within a period. The last may be cut short."""
        return math.ceil(self.cycle_s / self.tick_s - 1e-6)

    @property
    def has_clock(self) -> bool:
        """Whether a span of periods can be turned into seconds."""
        return self.period_s is not None and self.nominal_dwell is None

    @property
    def mask_s(self) -> float:
        """How long after a recorded detection the detector is sure to be ready again.

        While slower electronics are still dead, the detector can fire unseen: hence their sum.
        """
        electronics = self.electronics_dead_time_s or 0.0
        if not self.period_index:  # Nothing can be masked, so the longer one is all that is known.
            return max(self.dead_time_s, electronics)
        may_be_slower = electronics >= 0.97 * self.dead_time_s  # Neither is known more closely.
        return self.dead_time_s + (electronics if may_be_slower else 0.0)

    @cached_property
    def pulse_shape(self) -> Pulse:
        """The pulse, in seconds."""
        if self.pulse is not None:
            return MeasuredPulse(self.pulse.values, self.pulse.step_s)
        return GaussianPulse(self.pulse_sigma_s or 0.0)

    def as_dict(self) -> dict[str, Any]:
        """Plain values, without the optional fields that are at their defaults."""
        return self.model_dump(mode="json", exclude_defaults=True)

    def replace(self, **changes: Any) -> "Rig":
        """Return a copy with other values for some fields, which are checked again."""
        return Rig(**(self.as_dict() | changes))


def with_earlier_mask(rig: Rig) -> Rig:
    """The rig to read counts with that a checkpoint or a message of version 1 or 2 holds.

    Counts imply their masks, and those versions added the two dead times by another rule.
    """
    electronics = rig.electronics_dead_time_s or 0.0
    mask_s = rig.dead_time_s + (electronics if electronics > rig.dead_time_s else 0.0)
    if mask_s == rig.mask_s:
        return rig
    return rig.replace(dead_time_s=mask_s, electronics_dead_time_s=None)


def field_meant_by(name: str) -> str | None:
    """The field of `Rig` that an unknown name nearly is: misspelt, or with another unit."""
    stems = {_UNIT.sub("", field).replace("_", ""): field for field in Rig.model_fields}
    stem = nearest_name(_UNIT.sub("", name.lower()).replace("_", ""), stems, cutoff=0.8)
    return stems[stem] if stem else None
