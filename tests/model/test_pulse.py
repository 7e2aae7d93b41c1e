import numpy as np
import pytest
from scipy.stats import norm

from ded_stream import DedStreamError, GaussianPulse, MeasuredPulse
from ded_stream.model.pulse import bin_shares

LOPSIDED = MeasuredPulse([1, 8, 5, 3, 0, 0, 2, 1], step=1.5)


@pytest.mark.parametrize("pulse", [GaussianPulse(2), GaussianPulse(9), LOPSIDED])
@pytest.mark.parametrize("delay", [0.2, 17.3, 39.9])
def test_shares_wrap_round_the_period_and_slopes_match_finite_differences(pulse, delay):
    offsets = np.arange(40) - delay
    share, slope = bin_shares(pulse, offsets, 40)
    later, earlier = (bin_shares(pulse, offsets - shift, 40)[0] for shift in (1e-5, -1e-5))
    assert share.sum() == pytest.approx(1, abs=1e-6)
    assert slope == pytest.approx((later - earlier) / 2e-5, abs=1e-5)


def test_a_tail_follows_its_peak_in_time():
    share, _ = bin_shares(LOPSIDED, np.arange(40) - 20.5, 40)
    assert share.argmax() == 20
    assert share[21:].sum() > 2 * share[:20].sum()


def test_a_sampled_gaussian_is_that_gaussian():
    measured = MeasuredPulse(np.diff(norm.cdf(np.arange(0, 20, 0.25), 9.3, 1.5)), step=0.25)
    times = np.linspace(-6, 6, 50)
    assert measured.sigma == pytest.approx(1.5, rel=0.01)
    assert measured.cumulative(times) == pytest.approx(norm.cdf(times, 0, 1.5), abs=1e-3)


@pytest.mark.parametrize("values", [[], [0, 0], [1, -1], [1, np.nan], [[1, 2]]])
def test_an_impossible_pulse_is_refused(values):
    with pytest.raises(DedStreamError):
        MeasuredPulse(values)
