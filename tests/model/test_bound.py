import doctest

import numpy as np
import pytest

from ded_stream import DedStreamError, GaussianPulse
from ded_stream.model import bound
from ded_stream.model.bound import covariance_bound, fisher_bound
from ded_stream.model.gating import Gate, armed_share
from ded_stream.model.rates import ConstantFlux, Lidar

PULSE = GaussianPulse(10)


def nominal(dead_bins, flux=1.0, **options):
    return fisher_bound(flux, 370.4, 0.003 * flux, PULSE, bins=1000, dead_bins=dead_bins, **options)


def risk(dead_bins, flux=1.0):
    return 100 * np.diag(nominal(dead_bins, flux)) @ np.array([flux, 1000, 0.003 * flux]) ** -2


def test_the_papers_figures():
    np.testing.assert_allclose(np.diag(nominal(500)), [5.1702, 597.09, 8.8158e-6], rtol=1e-4)
    np.testing.assert_allclose(np.diag(nominal(0)), [1.1730, 140.85, 3.1590e-6], rtol=1e-4)
    assert 100 * (1 - risk(0) / risk(500)) == pytest.approx(75.22, abs=0.005)
    assert risk(4) < 1.1 * risk(0) < risk(5)
    assert risk(500, 0.05) / risk(0, 0.05) == pytest.approx(1.101, abs=0.001)


def test_the_bound_falls_with_the_periods():
    np.testing.assert_allclose(nominal(500, periods=250) * 250, nominal(500), rtol=1e-9)


def test_constant_flux_has_the_textbook_live_time_and_variance():
    chance = 1 - np.exp(-0.2)
    share = armed_share(np.full(7, 0.2), dead_bins=12)
    np.testing.assert_allclose(share, 1 / (1 + 12 * chance))
    variance = covariance_bound(ConstantFlux(7), [0.2], share)
    assert variance == pytest.approx(chance / (1 - chance) / share.sum())


@pytest.mark.parametrize("signal", [0, 1, 30, 1000])
@pytest.mark.parametrize("background", [0, 1e-9, 0.01, 3])
@pytest.mark.parametrize("dead_bins", [0, 37, 99, 100, 198])
def test_free_running_is_either_armed_or_dead(signal, background, dead_bins):
    rates, _ = Lidar(GaussianPulse(2), 100).evaluate([signal, 98.3, background])
    share = armed_share(rates, dead_bins=dead_bins)
    fired = share * -np.expm1(-rates)
    dead = sum(np.roll(fired, lag) for lag in range(1, dead_bins + 1))
    np.testing.assert_allclose(share + dead, 1, atol=1e-6)


def test_no_signal_has_no_bound():
    assert np.isnan(fisher_bound(0, 5, 0.1, PULSE, bins=100, dead_bins=5)).all()


@pytest.mark.parametrize(
    "change",
    [{"dead_bins": -1}, {"dead_bins": 2.5}, {"bins": 0}, {"periods": 0}, {"gating": "sync"}],
)
def test_bad_settings_are_refused(change):
    with pytest.raises(DedStreamError, match=next(iter(change))):
        fisher_bound(1, 5, 0.1, PULSE, **{"bins": 100, "dead_bins": 5} | change)


def test_an_empty_gate_and_a_negative_flux_are_refused():
    with pytest.raises(DedStreamError, match="length"):
        Gate(0, 0)
    with pytest.raises(DedStreamError, match="negative"):
        fisher_bound(-1, 5, 0.1, PULSE, bins=100, dead_bins=5)


def test_the_docstring_runs():
    assert doctest.testmod(bound) == (0, 3)
