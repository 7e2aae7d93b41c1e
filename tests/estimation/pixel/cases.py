"""Counts with a known truth, and how far a fit is from it."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ded_stream.model.bound import covariance_bound
from ded_stream.model.counts import HIT, Dense
from ded_stream.model.pulse import GaussianPulse, MeasuredPulse
from ded_stream.model.rates import Lidar
from ded_stream.simulation.binned import draw_counts

PAPER = Lidar(GaussianPulse(10.0), 1000)

_TIME = np.arange(80.0)
LOPSIDED = MeasuredPulse(_TIME**3 * np.exp(-_TIME / 4))
TWO_LOBED = MeasuredPulse(
    np.exp(-0.5 * ((_TIME - 15) / 3) ** 2) + 0.8 * np.exp(-0.5 * ((_TIME - 60) / 4) ** 2)
)
LAYOUTS = {
    "plain": Lidar(GaussianPulse(4.0), 200),
    "odd": Lidar(GaussianPulse(2.7), 131),
    "fractional period": Lidar(GaussianPulse(4.0), 200, 200.6),
    "short gap": Lidar(GaussianPulse(4.0), 200, 211.3),
    "range gate": Lidar(GaussianPulse(4.0), 200, 5000.5),
    "no period": Lidar(GaussianPulse(4.0), 200, np.inf),
    "narrow": Lidar(GaussianPulse(0.6), 100),
    "wide": Lidar(GaussianPulse(25.0), 150, 150.4),
    "lopsided": Lidar(LOPSIDED, 300),
    "two-lobed": Lidar(TWO_LOBED, 300, 300.5),
}


class Trials(NamedTuple):
    model: Lidar
    truth: np.ndarray
    armed: np.ndarray
    detected: np.ndarray

    @property
    def arguments(self):
        return self.armed, self.detected, self.model.pulse

    def errors(self, estimates):
        errors = estimates - self.truth
        if np.isfinite(self.model.cycle):
            half = self.model.cycle / 2
            errors[:, 1] = (errors[:, 1] + half) % self.model.cycle - half
        return errors

    def missed(self, fit):
        return ~(np.abs(self.errors(theta_of(fit))[:, 1]) <= 3 * self.model.pulse.sigma)

    def mse_over_bound(self, fit):
        bound = np.diagonal(covariance_bound(self.model, self.truth, self.armed), 0, 1, 2)
        return np.mean(self.errors(theta_of(fit)) ** 2, axis=0) / bound.mean(axis=0)

    def coverage(self, fit):
        return np.mean(np.abs(self.errors(theta_of(fit))) <= 1.96 * fit.std, axis=0)


def draw(model, signal, background, periods, *, trials=2000, stray=0.0, delays=None, **options):
    """`background` is a period's. Delays are anywhere in the bins, and half a period is dead."""
    if delays is None:
        delays = np.random.default_rng(1).uniform(0, model.bins, trials)
    truth = np.stack(np.broadcast_arrays(signal, delays, background / model.bins), axis=-1)
    rates = model.evaluate(truth)[0] + stray
    options = {"dead_bins": model.bins // 2, "seed": 2} | options
    return Trials(model, truth, *draw_counts(rates, periods, **options))


def as_dense(counts, dtype):
    starts, entries = counts.cells
    detected, steps = np.zeros((2, len(counts.base), counts.bins.count), dtype)
    place = np.repeat(np.arange(len(counts.base)), np.diff(starts)), entries >> 2
    np.add.at(detected, place, entries & 3 == HIT)
    np.add.at(steps, place, np.array([0, 1, -1])[entries & 3])
    return dataclasses.replace(counts, cells=Dense(detected, steps))


def theta_of(fit):
    return np.stack([fit.signal, fit.delay, fit.background], axis=-1)
