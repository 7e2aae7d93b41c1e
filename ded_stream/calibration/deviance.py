"""Maximum-likelihood fits of small models to counts."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ded_stream.model.arrays import Floats

SURE = 25
"""A fall in deviance, for one more parameter, that chance reaches less than once in a million."""

_MOST_STEPS = 40
_FLOOR = 0.01  # Counts. A stray event may not rule a model out.


class CountsFit(NamedTuple):
    values: Floats
    deviance: float


def fit_counts(
    expected: Callable[[Floats], Floats],
    seen: Floats,
    start: ArrayLike,
    low: ArrayLike,
    high: ArrayLike,
    sparsity: Any = None,
) -> CountsFit:
    """Fit Poisson counts. `sparsity` marks which counts each parameter affects."""
    from scipy.optimize import least_squares
    from scipy.special import kl_div

    def residuals(values: Floats) -> Floats:
        mean = np.maximum(expected(values), 0) + _FLOOR
        sizes = np.sqrt(2 * np.maximum(kl_div(seen, mean), 0))
        return np.asarray(np.copysign(sizes, seen - mean)).ravel()

    found = least_squares(
        residuals,
        np.clip(start, low, high),
        bounds=(np.asarray(low, np.float64), np.asarray(high, np.float64)),
        x_scale="jac",
        ftol=1e-5,
        jac_sparsity=sparsity,
        max_nfev=_MOST_STEPS,
    )
    return CountsFit(found.x, 2 * float(found.cost))


def is_adequate(deviance: float, counts: int) -> bool:
    """Whether a model fits. Small counts have a mean deviance of up to 1.16 each."""
    return deviance < 1.16 * counts + 5 * math.sqrt(2 * counts)
