import numpy as np
import pytest
from scipy.stats import exponnorm

from ded_stream.model.smoothing import denoise

TIME = np.arange(160.0)
SMOOTH = exponnorm.pdf((TIME - 35) / 7, 2) / 7


def information(values):
    """About the delay, for each photon, with no background."""
    return 4 * np.sum(np.diff(np.sqrt(np.pad(values / values.sum(), 1))) ** 2)


@pytest.mark.parametrize("photons", [1e3, 1e4, 1e5])
@pytest.mark.parametrize("scale", [1, 1e-9])
def test_noise_no_longer_passes_for_information(photons, scale):
    noisy = scale * np.random.default_rng(0).poisson(photons * SMOOTH, (20, len(TIME)))
    before, after = ([information(f(row)) for row in noisy] for f in (np.asarray, denoise))
    assert np.mean(before) > 1.05 * information(SMOOTH)
    assert np.mean(after) == pytest.approx(information(SMOOTH), rel=0.06)


@pytest.mark.parametrize(
    "clean",
    [
        SMOOTH,
        np.ones(50),
        TIME * np.exp(-TIME / 8),
        np.exp(-TIME / 10),
        np.array([1.0, 4, 6, 4, 1]),
    ],
    ids=["smooth", "box", "kinked", "sawtooth", "short"],
)
def test_a_clean_pulse_is_left_alone(clean):
    np.testing.assert_array_equal(denoise(clean), clean)


def test_a_real_edge_outlives_the_noise():
    shape = np.exp(-TIME / 30)
    found = denoise(np.random.default_rng(0).poisson(1e4 * shape).astype(float))
    assert np.diff(found, prepend=0).max() > 0.9e4


@pytest.mark.parametrize("seed", range(20))
def test_pure_noise_is_still_a_pulse(seed):
    found = denoise(np.random.default_rng(seed).exponential(size=40) ** 8)
    assert np.all(found >= 0)
    assert 0 < found.sum() < np.inf
