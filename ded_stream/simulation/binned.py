"""Draws of (N_r, S_r) from the paper's discrete model, in which time is a row of bins.

An armed bin fires with probability 1 − exp(−λ_r), and then `dead_bins` bins are dead. The
detector starts ready. `rates` is shaped (..., bins), and so are the counts; `trials` adds a
first axis of repeats. The same seed gives the same counts.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ded_stream.compiled import allocating_kernel
from ded_stream.model.arrays import Array, Floats, Integers, read_only
from ded_stream.model.gating import Gate, as_gate, checked_rates
from ded_stream.model.rig import Gating

Seed = int | np.random.Generator


class Past(NamedTuple):
    """All that a causal rule may look at before bin `time`, for every trial at once."""

    time: int
    """In bins, from the start."""
    last_detection: Floats
    """The time of each trial's latest detection, or −∞."""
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
    gating: Gating | Gate | CausalRule = "free-running",
    trials: int | None = None,
    seed: Seed,
) -> tuple[Integers, Integers]:
    """(armed, detected) after `periods`.

    A named rule or a `Gate` takes time for each detection. A function is called for each bin.
    """
    profiles = checked_rates(rates, dead_bins)
    shape = profiles.shape if trials is None else (trials, *profiles.shape)
    bins, random = shape[-1], np.random.default_rng(seed)
    profiles = profiles.reshape(-1, bins)
    armed, detected = np.zeros((2, math.prod(shape[:-1]), bins), np.int64)
    if callable(gating):
        _follow_rule(profiles, periods, dead_bins, gating, random, armed, detected)
    else:
        gate = as_gate(gating)
        is_open = gate.open_bins(bins)
        hazard = np.pad(np.cumsum(profiles * is_open, axis=-1), ((0, 0), (1, 0)))
        _draw(hazard, int(periods), gate.rearm(bins, int(dead_bins)), random, armed, detected)
        armed *= is_open
    return armed.reshape(shape), detected.reshape(shape)


def simulate_armed_share(
    rates: ArrayLike,
    *,
    dead_bins: int,
    gating: Gating | Gate | CausalRule,
    periods: int = 200,
    trials: int = 200,
    seed: Seed,
) -> Floats:
    """γ_r under any causal rule: N_r / `periods`, averaged over `trials`."""
    armed, _ = draw_counts(
        rates, periods, dead_bins=dead_bins, gating=gating, trials=trials, seed=seed
    )
    return np.asarray(armed.mean(axis=0) / periods)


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
        watching = np.asarray(rule(Past(time, *seen, random)), bool) & (time - last > dead_bins)
        fired = watching & (random.random(trials) < chances[time % bins])
        armed[:, time % bins] += watching
        detected[:, time % bins] += fired
        last[fired] = time


@allocating_kernel
def _draw(
    hazards: Floats,
    periods: int,
    rearm: Integers,
    random: np.random.Generator,
    armed: Array,
    detected: Array,
) -> None:
    """Jump from each arming to the bin in which the photons expected since reach an Exp(1)."""
    bins = len(rearm)
    skipped, resumes = rearm // bins, rearm % bins
    for trial in range(len(armed)):
        hazard, steps = hazards[trial % len(hazards)], armed[trial]
        period = phase = whole = 0  # `whole` + the running sum of `steps` is N_r.
        while period < periods:
            steps[phase] += 1
            goal = hazard[phase] + random.standard_exponential()
            if goal >= hazard[bins] * (periods - period):
                whole += periods - period
                break
            waited = int(goal / hazard[bins])
            hit = np.searchsorted(hazard, goal - waited * hazard[bins], side="right") - 1
            hit = min(max(hit, 0), bins - 1)
            detected[trial, hit] += 1
            if hit + 1 < bins:
                steps[hit + 1] -= 1
            whole += waited
            period, phase = period + waited + skipped[hit], resumes[hit]
        for r in range(bins):
            whole += steps[r]
            steps[r] = whole
