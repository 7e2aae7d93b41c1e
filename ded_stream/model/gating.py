"""Gating rules, and the share γ_r of periods in which each leaves bin r armed in the long run."""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import count, takewhile
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Array, Floats, Integers
from ded_stream.model.rig import Gating

_FIRST_OPENINGS = 16
_MOST_RATE = 25.0  # Photons a bin. A bin that always fires could split the chain into closed loops.


@dataclass(frozen=True)
class Gate:
    """The detector may be armed for `length` bins from bin `opens`; by default, at every phase.

    While the gate is shut the detector cannot fire. The gate may run over the period's end.
    """

    opens: int = 0
    length: int | None = None
    once: bool = False
    """Arm only as the gate opens, and not again as soon as the dead time is over."""

    def __post_init__(self) -> None:
        if self.length is not None and self.length < 1:
            raise DedStreamError(f"a gate's length is one bin or more, not {self.length}")

    def open_bins(self, bins: int) -> Array:
        return (np.arange(bins) - self.opens) % bins < (self.length or bins)

    def rearm(self, bins: int, dead_bins: int) -> Integers:
        """For a detection in each bin of period 0: the first position at which it is ready."""
        ready = np.arange(bins, dtype=np.int64) + dead_bins + 1
        return ready + (self.opens - ready) % bins if self.once else ready


Rule = Gating | Literal["shifted"] | Gate
"""A shifted gate drifts through the phases, so that no range is always shadowed: at the start of
each `shifted_cycle` the detector is armed, for one period or until it fires."""


def as_gate(gating: Gating | Gate) -> Gate:
    if isinstance(gating, Gate):
        return gating
    if gating not in ("free-running", "synchronous"):
        raise DedStreamError(
            f"gating is 'free-running', 'synchronous', 'shifted' or a Gate, not {gating!r}"
        )
    return Gate(once=gating == "synchronous")


def checked_rates(rates: ArrayLike, dead_bins: int) -> Floats:
    """The rates as an array. Raises DedStreamError unless they and the dead time are physical."""
    values = np.asarray(rates, np.float64)
    if not values.ndim or not values.shape[-1] or not np.all(np.isfinite(values) & (values >= 0)):
        raise DedStreamError("rates must be finite and not negative, with one for each bin")
    if not (dead_bins >= 0 and float(dead_bins).is_integer()):
        raise DedStreamError(f"dead_bins must be a whole number, zero or more, not {dead_bins}")
    return values


def armed_share(rates: ArrayLike, *, dead_bins: int, gating: Rule = "free-running") -> Floats:
    """γ_r, exactly, for one profile of `rates`. A detection costs the next `dead_bins` bins."""
    profile = checked_rates(rates, dead_bins)
    if profile.ndim != 1:
        raise DedStreamError(f"rates must be one row of bins, not shaped {profile.shape}")
    if gating == "shifted":
        return _shifted_share(profile, int(dead_bins))
    return _gated_share(profile, int(dead_bins), as_gate(gating))


@lru_cache
def shifted_cycle(bins: int, dead_bins: int) -> int:
    """The bins between a shifted gate's openings: a period, a dead time, and up to 5 % more.

    The extra is chosen so that the first few openings spread evenly, and all phases get a turn.
    """

    def widest_gap(cycle: int) -> int:
        openings = np.sort(np.arange(_FIRST_OPENINGS) * cycle % bins)
        return int(np.diff(openings, append=bins).max())

    least = bins + dead_bins
    cycles = (cycle for cycle in count(least) if math.gcd(cycle, bins) == 1)
    first = next(cycles)
    last = least + min(bins, least // 20)
    return min([first, *takewhile(lambda cycle: cycle <= last, cycles)], key=widest_gap)


def _gated_share(profile: Floats, dead_bins: int, gate: Gate) -> Floats:
    """How often each phase finds the detector ready, scaled so that all the time is spent."""
    bins = len(profile)
    is_open, rearm = gate.open_bins(bins), gate.rearm(bins, dead_bins)
    rates = np.minimum(profile, _MOST_RATE) * is_open
    fires = -np.expm1(-rates)
    if gate.once:
        from_opening = np.roll(rates, -gate.opens)
        ready = np.roll(np.exp(from_opening - np.cumsum(from_opening)), gate.opens)
    else:
        ready = _balance(fires, rearm % bins)
    bins_spent = ready @ (1 + fires * (rearm - np.arange(bins) - 1))
    return np.asarray(np.clip(ready * is_open * bins / bins_spent, 0.0, 1.0))


def _balance(fires: Floats, resumes: Integers) -> Floats:
    """The steady state, at any scale, of a detector that moves on a bin or fires and `resumes`."""
    from scipy.sparse import coo_array
    from scipy.sparse.linalg import spsolve

    bins = len(fires)
    phase = np.arange(bins)
    # The flows into and out of each phase are equal. To set the scale, one unit is fed in and
    # drained at the phase most sure to be visited: where the brightest bin's detections resume.
    anchor = resumes[np.argmax(fires)]
    rows = np.concatenate([phase, (phase + 1) % bins, resumes, [anchor]])
    columns = np.concatenate([phase, phase, phase, [anchor]])
    flows = np.concatenate([np.ones(bins), fires - 1, -fires, [1.0]])
    balance = coo_array((flows, (rows, columns)), shape=(bins, bins)).tocsc()
    balance.eliminate_zeros()
    return np.asarray(spsolve(balance, (phase == anchor).astype(np.float64)))


def _shifted_share(profile: Floats, dead_bins: int) -> Floats:
    bins = len(profile)
    before = np.concatenate([[0.0], np.cumsum(np.tile(profile, 2))[:-1]])
    # The chance of lasting to each bin of the second period, summed over every earlier opening,
    # less the openings that are a period or more before it.
    lasting = np.exp(np.logaddexp.accumulate(before) - before)
    recent = lasting[bins:] - lasting[:bins] * np.exp(-profile.sum())
    return np.asarray(recent / shifted_cycle(bins, dead_bins))
