"""What an estimator returns."""

from dataclasses import dataclass, field

import numpy as np

from ded_stream.model.arrays import Array, Floats

VALID_CONFIDENCE = 0.95


def _none() -> Floats:
    return np.empty(0)


@dataclass(frozen=True)
class Fit:
    """Estimates for a batch of histograms, in the model's units. NaN where there is none."""

    signal: Floats
    """Photons per period, before dead time: the paper's a."""
    delay: Floats
    """In bins. Bin r covers [r, r + 1)."""
    background: Floats
    """Photons per bin: the paper's b."""
    covariance: Floats
    """(..., 3, 3), in the order above: the inverse Fisher information at the observed N_r."""
    confidence: Floats
    """The probability that there is a target, within three pulse σ of `delay`."""
    delay_spread: Floats = field(default_factory=_none)
    """In bins: the error bar to use. It allows for a peak that is no parabola and for doubt about
    the return's width, and is never below the bound."""
    broadening: Floats = field(default_factory=_none)
    """The return's width over the stated pulse's. Exactly 1 unless the counts call for another."""
    uneven: Array = field(default_factory=_none)
    """Whether the background was given a smooth shape of its own. `background` is then its mean."""

    @property
    def std(self) -> Floats:
        """(..., 3): the standard errors of signal, delay and background."""
        return np.sqrt(np.diagonal(self.covariance, axis1=-2, axis2=-1))

    @property
    def valid(self) -> Array:
        return self.confidence >= VALID_CONFIDENCE
