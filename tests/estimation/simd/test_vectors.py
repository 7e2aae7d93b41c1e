"""The vector arithmetic against NumPy's."""

import numba
import numpy as np
import pytest

from ded_stream.estimation.simd.elementary import decay, log, log1p
from ded_stream.estimation.simd.median import median
from ded_stream.estimation.simd.vectors import LANES, load, store


@numba.njit
def apply_all(x, out):
    for i in range(0, len(x), LANES):
        value = load(x, i)
        left, gone = decay(value)
        for row, result in enumerate((log(value), log1p(value), left, gone)):
            store(out[row], i, result)


@numba.njit
def median_of(padded, count, guess):
    return median(padded, count, guess)


def test_logarithms_and_exponentials_keep_their_digits_at_every_size():
    x = np.geomspace(1e-20, 50, 4096).astype(np.float32)
    out = np.empty((4, len(x)), np.float32)
    apply_all(x, out)
    x = x.astype(float)
    np.testing.assert_allclose(out[[0, 1, 3]], [np.log(x), np.log1p(x), -np.expm1(-x)], rtol=1e-6)
    np.testing.assert_allclose(out[2], np.exp(-x), rtol=5e-6)


@pytest.mark.parametrize("count", [1, 2, 3, 16, 17, 100, 1001])
def test_the_median_is_exact_with_ties_and_wild_values(count):
    random = np.random.default_rng(count)
    for _ in range(30):
        for values in (
            random.normal(size=count),
            random.integers(0, 3, count),
            np.exp(random.normal(0, 10, count)),
        ):
            padded = np.append(values, [np.inf] * LANES).astype(np.float32)
            assert median_of(padded, count, random.normal()) == np.median(
                padded[:count].astype(float)
            )
