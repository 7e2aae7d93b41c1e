"""What an estimator returns."""

from dataclasses import dataclass

import numpy as np

from ded_stream.model.arrays import Array, Floats

VALID_CONFIDENCE = 0.95


@dataclass(frozen=True)
class Fit:
    """Estimates for a batch of histograms, in the model's units. NaN where there is none."""

    signal: Floats
    """Photons a period, before dead time: the paper's a."""
    delay: Floats
    """In bins. Bin r covers [r, r + 1)."""
    background: Floats
    """Photons a bin: the paper's b."""
    covariance: Floats
    """(..., 3, 3), in the order above: the inverse Fisher information at the observed N_r."""
    confidence: Floats
    """The probability that there is a target, within three pulse σ of `delay`."""
    delay_spread: Floats | None = None
    """In bins: the posterior's root-mean-square distance from `delay`, over its peak, and never
    below the bound. None for a Gaussian pulse of half a bin or more, where the bound is enough."""

    @property
    def std(self) -> Floats:
        """(..., 3): the standard errors of signal, delay and background."""
        return np.sqrt(np.diagonal(self.covariance, axis1=-2, axis2=-1))

    @property
    def valid(self) -> Array:
        return self.confidence >= VALID_CONFIDENCE
