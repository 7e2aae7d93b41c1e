"""Draws of (N_r, S_r) from the paper's discrete model, in which time is a row of bins.

An armed bin fires with probability 1 − exp(−λ_r), and then `dead_bins` bins are dead. The
detector starts ready.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ded_stream.compiled import allocating_kernel
from ded_stream.model.arrays import Array, Floats, Integers, read_only
from ded_stream.model.gating import Rule, as_gate, checked_rates, shifted_cycle

Seed = int | np.random.Generator


class Past(NamedTuple):
    """All that a causal rule may look at before bin `time`, for every trial at once.

    Attributes:
        time: In bins, from the start.
        last_detection: The time of each trial's latest detection, or −∞, shaped (trials,).
        armed: N_r so far, shaped (trials, bins).
        detected: S_r so far, shaped (trials, bins).
        random: The generator to use for any random choice.
    """

    time: int
    last_detection: Floats
    armed: Integers
    detected: Integers
    random: np.random.Generator


CausalRule = Callable[[Past], ArrayLike]
"""Whether to arm each trial's detector in this bin. Dead time overrides it."""


def draw_counts(
    rates: ArrayLike,
    periods: int,
    *,
    dead_bins: int,
    gating: Rule | CausalRule = "free-running",
    trials: int | None = None,
    mask_start: bool = False,
    seed: Seed,
) -> tuple[Integers, Integers]:
    """Return the counts (N_r, S_r) of a simulated acquisition.

    Args:
        rates: Mean photons per bin and period, shaped (..., bins).
        periods: The acquisition's length, in periods.
        dead_bins: The dead time, in bins.
        gating: When the detector is armed. A named rule or a `Gate` takes time for each
            detection. A function is called for each bin.
        trials: How many times to repeat it. This adds a first axis.
        mask_start: Leave the first dead time uncounted, as the counter does with a real rig.
            Shifted gating and functions ignore it.
        seed: The same seed gives the same counts.

    Returns:
        The armed and the detected counts, each shaped like `rates`, after any axis of trials.

    Raises:
        DedStreamError: If a rate is negative or not finite, or the rule is unknown.
    """
    profiles = checked_rates(rates, dead_bins)
    shape = profiles.shape if trials is None else (trials, *profiles.shape)
    bins = shape[-1]
    random = np.random.default_rng(seed)
    profiles = profiles.reshape(-1, bins)
    armed, detected = np.zeros((2, math.prod(shape[:-1]), bins), np.int64)
    if callable(gating):
        _follow_rule(profiles, periods, dead_bins, gating, random, armed, detected)
    elif gating == "shifted":
        cycle = shifted_cycle(bins, int(dead_bins))
        _draw_shifted(_hazards(np.tile(profiles, 2)), int(periods), cycle, random, armed, detected)
    else:
        gate = as_gate(gating)
        is_open = gate.open_bins(bins)
        rearm = gate.rearm(bins, int(dead_bins))
        start = int(rearm[-1]) - bins if mask_start else 0
        _draw(_hazards(profiles * is_open), int(periods), start, rearm, random, armed, detected)
        armed *= is_open
    return armed.reshape(shape), detected.reshape(shape)


def simulate_armed_share(
    rates: ArrayLike,
    *,
    dead_bins: int,
    gating: Rule | CausalRule,
    periods: int = 200,
    trials: int = 200,
    seed: Seed,
) -> Floats:
    """Return the fraction of periods in which each bin is armed (γ_r), under any causal rule.

    Args:
        rates: Mean photons per bin and period, shaped (..., bins).
        dead_bins: The dead time, in bins.
        gating: When the detector is armed, as for `draw_counts`.
        periods: The length of each trial, in periods.
        trials: How many trials to average.
        seed: The same seed gives the same result.

    Returns:
        Values from 0 to 1, shaped like `rates`.
    """
    armed, _ = draw_counts(
        rates, periods, dead_bins=dead_bins, gating=gating, trials=trials, seed=seed
    )
    return np.asarray(armed.mean(axis=0) / periods)


def _hazards(profiles: Floats) -> Floats:
    """The photons expected before each bin's start, and before the last one's end."""
    return np.pad(np.cumsum(profiles, axis=-1), ((0, 0), (1, 0)))


def _follow_rule(
    profiles: Floats,
    periods: int,
    dead_bins: int,
    rule: CausalRule,
    random: np.random.Generator,
    armed: Integers,
    detected: Integers,
) -> None:
    trials, bins = armed.shape
    chances = np.tile(-np.expm1(-profiles.T), trials // max(1, len(profiles)))
    last = np.full(trials, -np.inf)
    seen = read_only(last), read_only(armed), read_only(detected)
    for time in range(periods * bins):
        is_armed = np.asarray(rule(Past(time, *seen, random)), bool) & (time - last > dead_bins)
        fired = is_armed & (random.random(trials) < chances[time % bins])
        armed[:, time % bins] += is_armed
        detected[:, time % bins] += fired
        last[fired] = time


@allocating_kernel
def _draw(
    hazards: Floats,
    periods: int,
    start: int,
    rearm: Integers,
    random: np.random.Generator,
    armed: Array,
    detected: Array,
) -> None:
    """Jump from each arming to the bin in which the photons expected since reach an Exp(1)."""
    bins = len(rearm)
    skipped = rearm // bins
    resumes = rearm % bins
    for trial in range(len(armed)):
        hazard = hazards[trial % len(hazards)]
        steps = armed[trial]
        period = phase = whole = 0  # `whole` + the running sum of `steps` is N_r.
        while period < periods:
            goal = hazard[phase] + random.standard_exponential()
            waited = periods - period
            hit = 0
            if goal < hazard[bins] * waited:
                waited = int(goal / hazard[bins])
                hit = int(np.searchsorted(hazard, goal - waited * hazard[bins], side="right"))
                hit = min(max(hit - 1, 0), bins - 1)
            if period * bins + phase < start:
                if (period + waited) * bins + hit >= start or period + waited >= periods:
                    period, phase = divmod(start, bins)  # Photons have no memory: draw afresh.
                    continue
            elif period + waited >= periods:
                steps[phase] += 1
                whole += periods - period - 1
            else:
                steps[phase] += 1
                if hit + 1 < bins:
                    steps[hit + 1] -= 1
                whole += waited
                detected[trial, hit] += 1
            period = period + waited + skipped[hit]
            phase = resumes[hit]
        for r in range(bins):
            whole += steps[r]
            steps[r] = whole


@allocating_kernel
def _draw_shifted(
    hazards: Floats,
    periods: int,
    cycle: int,
    random: np.random.Generator,
    armed: Array,
    detected: Array,
) -> None:
    """`hazards` covers two periods. The gate's drift is caught at a random point of a cycle."""
    bins = armed.shape[1]
    for trial in range(len(armed)):
        hazard = hazards[trial % len(hazards)]
        steps = armed[trial]
        whole = 0
        for opening in range(int(random.random() * cycle), periods * bins, cycle):
            phase = opening % bins
            end = phase + min(bins, periods * bins - opening)
            goal = hazard[phase] + random.standard_exponential()
            if goal < hazard[end]:
                end = int(np.searchsorted(hazard, goal, side="right"))
                detected[trial, (end - 1) % bins] += 1
            steps[phase] += 1
            steps[end % bins] -= 1
            whole += end // bins
        for r in range(bins):
            whole += steps[r]
            steps[r] = whole
