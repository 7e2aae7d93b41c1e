import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba.core import event

from ded_stream.errors import DedStreamError
from ded_stream.estimation.fitting import check_estimator, estimate_from_counts, fit_counts
from ded_stream.estimation.frames import prepare
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.pulse import GaussianPulse
from tests.estimation.pixel.cases import LOPSIDED, as_dense, theta_of
from tests.estimation.pixel.test_storage import sparse_counts

PULSE = GaussianPulse(2)
ESTIMATORS = ["default", "robust-one-step", "pulse-correlation"]
ARMED = np.full(64, 100)
DETECTED = np.zeros(64, int)
DETECTED[17:24] = 3, 6, 9, 10, 9, 6, 3


@pytest.mark.parametrize("dtype", [np.int8, np.uint16, np.int32, np.uint32, np.uint64, ">i8"])
@pytest.mark.parametrize("shape", [(), (3,), (2, 3), (0,)])
def test_any_integers_in_any_shape(dtype, shape):
    armed, detected = (np.broadcast_to(x.astype(dtype), (*shape, 64)) for x in (ARMED, DETECTED))
    fit = estimate_from_counts(armed, detected, PULSE)
    assert fit.delay.shape == fit.confidence.shape == shape
    assert fit.covariance.shape == (*shape, 3, 3)
    np.testing.assert_allclose(fit.delay, 20.5, atol=0.01)
    assert np.all(fit.valid)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_empty_unwatched_and_saturated_pixels(estimator):
    fit = estimate_from_counts(
        [ARMED, 0 * ARMED, ARMED], [0 * ARMED, 0 * ARMED, ARMED], PULSE, estimator=estimator
    )
    np.testing.assert_array_equal(theta_of(fit), [[0, np.nan, 0], [np.nan] * 3, [np.nan] * 3])
    assert np.isnan(fit.covariance).all()
    assert not fit.confidence.any()


def test_one_photon_gives_a_guess_and_no_more():
    fit = estimate_from_counts(ARMED, (np.arange(64) == 40).astype(int), PULSE)
    assert fit.delay == pytest.approx(40.5, abs=0.1)
    assert 0.2 < fit.confidence < 0.6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"armed": ARMED * 1.0}, "armed must hold integers"),
        ({"detected": DETECTED[:5]}, "one shape"),
        ({"armed": 5, "detected": 1}, "one shape"),
        ({"armed": ARMED[:0], "detected": ARMED[:0]}, "one shape"),
        ({"armed": DETECTED, "detected": ARMED}, "swapped"),
        ({"detected": -DETECTED}, "histogram 0 is impossible"),
        ({"detected": -DETECTED, "estimator": "fourier"}, "impossible"),
        ({"detected": -DETECTED, "estimator": "robust-one-step"}, "impossible"),
        ({"armed": np.full(64, 2**63, np.uint64)}, "impossible"),
        ({"armed": np.full(64, 2**60)}, "impossible"),
        ({"pulse": 2.0}, "GaussianPulse"),
        ({"pulse": GaussianPulse(100)}, "in bins"),
        ({"period": 1e-7}, "period is in bins"),
        ({"period": np.nan}, "period is in bins"),
        ({"threads": 0}, "threads"),
        ({"estimator": "best"}, "--estimator"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(DedStreamError, match=message):
        estimate_from_counts(**{"armed": ARMED, "detected": DETECTED, "pulse": PULSE} | change)


def test_an_unknown_estimator_lists_the_known():
    check_estimator("fourier-mle")
    with pytest.raises(DedStreamError, match=r"default, .*robust-one-step"):
        check_estimator("")


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_nothing_compiles_after_warming_up(estimator):
    prepare(EstimateSettings(estimator))
    sparse = sparse_counts([5, 200], pulse_sigma_s=None, pulse={"step_s": 1, "values": [1, 3, 2]})
    with event.install_recorder("numba:compiler_lock") as recorder:
        for counts in sparse, as_dense(sparse, np.int32), as_dense(sparse, np.int64):
            fit_counts(counts, estimator=estimator)
        estimate_from_counts(ARMED, DETECTED, GaussianPulse(np.float32(2)), period=np.int64(70))
    assert not recorder.buffer


@settings(max_examples=300)
@given(
    bins=st.integers(1, 150),
    width=st.floats(1e-4, 1),
    gap=st.sampled_from([0, 0.4, 7, 1e3, np.inf]),
    measured=st.booleans(),
    most=st.sampled_from([1, 3, 1000, 2**45]),
    rarity=st.sampled_from([0.1, 1, 30]),
    estimator=st.sampled_from(ESTIMATORS[:2]),
)
def test_any_possible_counts_give_a_sane_fit(bins, width, gap, measured, most, rarity, estimator):
    random = np.random.default_rng(bins)
    armed = random.integers(0, most + 1, (8, bins)) * (random.random((8, bins)) < 0.8)
    detected = random.binomial(armed, random.random((8, bins)) ** rarity)
    pulse = LOPSIDED if measured else GaussianPulse(1.0)
    pulse = pulse.in_units_of(pulse.sigma / (width * bins))
    fit = estimate_from_counts(armed, detected, pulse, period=bins + gap, estimator=estimator)

    fits = detected.any(axis=1) & (armed > detected).any(axis=1)
    assert np.isfinite(theta_of(fit)[fits]).all()
    assert np.all(theta_of(fit)[fits, ::2] >= 0)
    assert np.all((fit.confidence >= 0) & (fit.confidence <= 1))
    assert not np.any(np.diagonal(fit.covariance, 0, 1, 2) < 0)
