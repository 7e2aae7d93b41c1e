"""How long it takes to be sure of a target. No bound tells that, so the estimator is tried."""

import math

import numpy as np

from ded_stream.estimation.fitting import estimate_from_counts
from ded_stream.model.arrays import Integers
from ded_stream.model.likelihood import detection_probability
from ded_stream.planning.setup import Setup

SURE_SHARE = 0.95
"""Of acquisitions, which must come out valid and within 3σ of the target."""
MAX_PERIODS = 10**12

_MOST_TRIALS, _FEWEST_TRIALS = 4000, 400
_MOST_BINS = 4_000_000  # In all the trials of one length, unless that leaves too few.
_BATCH = 50
_CHEAP_EVENTS, _MOST_EVENTS = 300, 10_000  # In one trial.
_STEADY_ARMED = 100


def periods_to_detect(setup: Setup, *, seed: int = 0) -> float:
    """The periods after which the default estimator finds the target 95 times in 100.

    Found by bisection, on simulated counts. Infinite if that is beyond `MAX_PERIODS`.
    """
    random = np.random.default_rng(seed)
    low = high = _first_guess(setup)
    if _is_sure(setup, high, random):
        while (low := low // 2) and _is_sure(setup, low, random):
            high = low
    else:
        while (high := high * 2) <= MAX_PERIODS and not _is_sure(setup, high, random):
            low = high
        if high > MAX_PERIODS:
            return math.inf
    while high - low > max(1, 0.03 * high):
        middle = (low + high) // 2
        low, high = (low, middle) if _is_sure(setup, middle, random) else (middle, high)
    return float(high)


def _first_guess(setup: Setup) -> int:
    """When the likelihood is expected to favour the target over mere background by e^15."""
    hits = setup.armed_share * detection_probability(setup.rates)
    misses = setup.armed_share - hits
    flat = setup.detections / setup.armed_share.sum()
    with np.errstate(all="ignore"):
        evidence = hits @ np.log(detection_probability(setup.rates) / flat)
        evidence -= misses @ (setup.rates + np.log1p(-flat))
    return math.ceil(15 / evidence) if evidence > 15 / MAX_PERIODS else MAX_PERIODS


def _is_sure(setup: Setup, periods: int, random: np.random.Generator) -> bool:
    """Trials go on only until the answer is plain."""
    bins = setup.model.bins
    pulse = setup.model.pulse
    most = min(max(_MOST_BINS // bins, _FEWEST_TRIALS), _MOST_TRIALS)
    trials = found = 0
    while trials < most:
        batch = min(max(_BATCH, trials // 2), max(1, _MOST_BINS // bins))
        fit = estimate_from_counts(*_draw(setup, periods, batch, random), pulse, threads=1)
        found += int(np.sum(fit.valid & (np.abs(setup.delay_error(fit.delay)) <= 3 * pulse.sigma)))
        trials += batch
        if abs(found - SURE_SHARE * trials) > 3 * math.sqrt(SURE_SHARE * (1 - SURE_SHARE) * trials):
            break
    return found >= SURE_SHARE * trials


def _draw(
    setup: Setup, periods: int, trials: int, random: np.random.Generator
) -> tuple[Integers, Integers]:
    """Event by event or, in a long run, with N_r at its mean, from which it then strays little."""
    events = periods if setup.gating == "shifted" else periods * setup.detections
    mean = setup.armed_share * periods
    steady = mean[int(setup.delay) % len(mean)] >= _STEADY_ARMED
    if events <= (_CHEAP_EVENTS if steady else _MOST_EVENTS):
        return setup.draw(periods, trials, random)
    armed = (mean + random.random((trials, 1))).astype(np.int64)  # Rounded without bias.
    return armed, random.binomial(armed, detection_probability(setup.rates))
