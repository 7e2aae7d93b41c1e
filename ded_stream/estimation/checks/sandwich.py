"""Standard errors that do not take the model's word for it: H⁻¹ J H⁻¹.

H is the likelihood's observed curvature, and J the summed squares of each armed bin's score.
"""

import numpy as np

from ded_stream.estimation.returns.cells import DELAYS, SIGNALS, Cells
from ded_stream.estimation.returns.phases import Phases
from ded_stream.model import likelihood
from ded_stream.model.arrays import Floats


def sandwich_std(phases: Phases, cells: Cells, theta: Floats) -> Floats:
    """Shaped as θ. NaN where not even Fisher's information can be inverted."""
    _, armed, detected, rates, gradient = cells
    chance = likelihood.detection_probability(rates)
    scatter = _outer(gradient, detected * (1 / chance - 1) ** 2 + (armed - detected))
    expected = likelihood.information(rates, gradient, armed)

    observed = _outer(gradient, detected * (1 - chance) / chance**2)
    observed -= _bending(phases, cells, theta, detected / chance - armed)
    # With no stray photon the background rests on zero, held by its slope and not its curvature.
    observed[:, -1, -1] = np.maximum(observed[:, -1, -1], expected[:, -1, -1])

    bread = likelihood.invert(observed)
    no_peak = np.isnan(bread).any(axis=(1, 2))
    bread[no_peak] = likelihood.invert(expected[no_peak])
    return np.asarray(np.sqrt(((bread @ scatter) * bread).sum(axis=2)))


def _outer(gradient: Floats, weights: Floats) -> Floats:
    return np.asarray((gradient * weights[:, None]) @ gradient.swapaxes(1, 2))


def _bending(phases: Phases, cells: Cells, theta: Floats, residual: Floats) -> Floats:
    """Σ residual × the rate's second derivatives. At the top, only those in a delay remain."""
    curvature = phases.curvature(cells.edges[:, None, :-1], theta[:, DELAYS, None])
    size = theta.shape[1]
    delay = np.arange(size)[DELAYS]
    bending = np.zeros((len(theta), size, size))
    bending[:, delay, delay] = theta[:, SIGNALS] * (curvature * residual[:, None]).sum(axis=2)
    return bending
