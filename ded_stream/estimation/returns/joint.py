"""Maximum likelihood for several surfaces at once, by guarded Fisher steps from a rough start."""

from typing import NamedTuple

import numpy as np

from ded_stream.estimation.pixel.fisher_scoring import LEAST_BACKGROUND
from ded_stream.estimation.returns.cells import BACKGROUND, DELAYS, Sums, make_cells
from ded_stream.estimation.returns.phases import Phases
from ded_stream.model import likelihood
from ded_stream.model.arrays import Array, Floats

_MAX_STEPS = 30
_CLOSE_ENOUGH = 0.005  # The squared distance to the top, in standard errors.
_MOST_FACTOR = 5.0  # By which one step may change a rate.
_DAMPING = 1e-6


class Peak(NamedTuple):
    """The likelihood about a θ for each pixel."""

    theta: Floats
    height: Floats
    score: Floats
    information: Floats

    @property
    def std(self) -> Floats:
        return np.sqrt(np.diagonal(likelihood.invert(self.information), axis1=1, axis2=2))


def off_the_floor(theta: Floats, sums: Sums, rows: Array) -> Floats:
    """θ, with enough background that one stray photon is not impossible."""
    raised = theta.copy()
    raised[:, BACKGROUND] = np.maximum(theta[:, BACKGROUND], _floor(sums, rows))
    return raised


def climb(phases: Phases, sums: Sums, rows: Array, start: Floats) -> Peak:
    """For each of pixels `rows`, the maximum nearest its `start`. No step lowers the likelihood."""
    peak = _expand(phases, sums, rows, off_the_floor(start, sums, rows))
    floor, trust, moving = _floor(sums, rows), np.ones(len(rows)), np.arange(len(rows))
    for _ in range(_MAX_STEPS):
        step = _fisher_step(Peak(*(each[moving] for each in peak)), floor[moving])
        promise = (step * peak.score[moving]).sum(axis=1)
        far = promise * trust[moving] > _CLOSE_ENOUGH
        moving, step, promise = moving[far], step[far], promise[far]
        if len(moving) == 0:
            break
        trial = _move(peak.theta[moving], step * trust[moving, None], phases)
        there = _expand(phases, sums, rows[moving], off_the_floor(trial, sums, rows[moving]))
        better = there.height >= peak.height[moving]
        overshot = (step * there.score).sum(axis=1) < -0.5 * promise
        factor = np.where(better, np.where(overshot, 0.6, 1.5), 0.3)
        trust[moving] = np.minimum(trust[moving] * factor, 1.0)
        for kept, new in zip(peak, there, strict=True):
            kept[moving[better]] = new[better]
    return peak


def _floor(sums: Sums, rows: Array) -> Floats:
    return np.asarray(LEAST_BACKGROUND / sums.armed[rows, -1])


def _expand(phases: Phases, sums: Sums, rows: Array, theta: Floats) -> Peak:
    _, armed, detected, rates, gradient = make_cells(phases, sums, rows, theta)
    return Peak(
        theta,
        likelihood.log_likelihood(rates, armed, detected),
        likelihood.score(rates, gradient, armed, detected),
        likelihood.information(rates, gradient, armed),
    )


def _fisher_step(here: Peak, floor: Floats) -> Floats:
    """Information⁻¹ × score. A background that is pressed against its floor stays there."""
    diagonal = np.diagonal(here.information, axis1=1, axis2=2)
    scale = np.where(diagonal > 1e-100, 1 / np.sqrt(diagonal), 0.0)
    pressed = (here.theta[:, BACKGROUND] <= floor) & (here.score[:, BACKGROUND] < 0)
    scale[pressed, BACKGROUND] = 0.0
    balanced = here.information * scale[:, :, None] * scale[:, None, :]
    balanced += _DAMPING * np.eye(scale.shape[1])
    return np.asarray(scale * np.linalg.solve(balanced, (scale * here.score)[..., None])[..., 0])


def _move(theta: Floats, step: Floats, phases: Phases) -> Floats:
    moved = np.clip(theta + step, theta / _MOST_FACTOR, theta * _MOST_FACTOR)
    stride = max(phases.pulse.sigma, 0.25)
    moved[:, DELAYS] = phases.confine(theta[:, DELAYS] + np.clip(step[:, DELAYS], -stride, stride))
    return np.asarray(moved)
