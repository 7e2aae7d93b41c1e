"""The kernels' joint fit, against the likelihood of every bin in double precision."""

import numpy as np
import pytest
from scipy.optimize import minimize

from ded_stream.model import likelihood
from ded_stream.model.rates import Lidar
from ded_stream.simulation.scenes import Scene, Surface
from studies.scenes import METRES, RIG, estimate, watch

_TAILED = np.arange(60) ** 2 * np.exp(-np.arange(60) / 4)
PULSES = {
    "Gaussian": {},
    "within a bin": {"pulse_sigma_s": 0.2e-9, "tick_s": 0.5e-9},
    "measured": {"pulse_sigma_s": None, "pulse": {"step_s": 0.2e-9, "values": tuple(_TAILED)}},
}
PERIODS = {
    "whole": {},
    "fractional": {"period_s": 100.15e-9},
    "gated": {"period_s": 300e-9, "range_gate_s": (0, 100e-9)},
}


@pytest.mark.parametrize("pulse", PULSES)
@pytest.mark.parametrize("period", PERIODS)
def test_the_joint_fit_finds_the_maximum_that_a_general_optimiser_does(pulse, period):
    """The far return is cut by an end of the bins."""
    rig = RIG.replace(shape=(1, 4), **PULSES[pulse], **PERIODS[period])
    scene = Scene(9.3e-9 * METRES, 0.8, 0.4, (Surface(98.7e-9 * METRES, 0.5),))
    counts = watch(scene, 3000, 1, rig)
    found = estimate(counts, returns=3).fit.surfaces
    assert found.valid[:, :2].all()
    is_plain = (found.broadening == 1).all(axis=1) & np.isnan(found.delay[:, 2]) & ~found.uneven
    pixel = np.flatnonzero(is_plain)[0]
    armed, detected = (each[pixel] for each in counts.histograms())
    lidar = Lidar(counts.bins.pulse, counts.bins.count, counts.bins.period)
    ours = np.r_[found.signal[pixel, :2], found.delay[pixel, :2], found.background[pixel]]
    std = np.r_[
        found.signal_std[pixel, :2], found.delay_std[pixel, :2], found.background_std[pixel]
    ]

    def cost(steps):
        theta = ours + steps * std
        rates = theta[4] + sum(theta[k] * lidar.template(theta[2 + k])[0] for k in range(2))
        return -likelihood.log_likelihood(rates, armed, detected)

    assert np.abs(minimize(cost, np.zeros(5)).x).max() < 0.15
