"""Every lidar method of the paper, by the name that `--estimator` takes."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ded_stream.estimation.toolbox import compared, pilots
from ded_stream.estimation.toolbox.refine import maximise_likelihood, one_step
from ded_stream.model.arrays import Array, Floats
from ded_stream.model.pulse import Pulse
from ded_stream.model.rates import Lidar, confine

Pilot = Callable[[Lidar, Array, Array], Floats]
Refinement = Callable[[Lidar, Floats, Array, Array], Floats]
Method = Callable[[Array, Array, Pulse, float], Floats]
"""From armed (n, bins), detected (n, bins), the pulse and the period, both in bins, to n rows of
(signal, delay, background a bin). With no detection the delay is NaN; if never armed, all are."""

PILOTS: dict[str, Pilot] = {
    "robust": pilots.robust_pilot,
    "fourier": pilots.fourier_pilot,
    "pulse-correlation": compared.pulse_correlation,
    "alternating-likelihood": compared.alternating_likelihood,
    "quadratic-peak": compared.quadratic_peak,
    "coates-max-bin": compared.coates_max_bin,
}
_REFINEMENTS: dict[str, Refinement] = {
    "": lambda model, pilot, armed, detected: confine(model, pilot),
    "-one-step": one_step,
    "-mle": maximise_likelihood,
}
_BINS_AT_ONCE = 2**16  # Keeps the working arrays in the processor's cache.


def _run(
    pilot: Pilot, refine: Refinement, armed: Array, detected: Array, pulse: Pulse, period: float
) -> Floats:
    model = Lidar(pulse, armed.shape[-1], period)
    estimates = np.full((len(armed), 3), np.nan)
    estimates[armed.any(axis=-1), ::2] = 0.0
    seen = np.flatnonzero(detected.any(axis=-1))
    batch = max(1, _BINS_AT_ONCE // model.bins)
    for first in range(0, len(seen), batch):
        rows = seen[first : first + batch]
        counts = armed[rows].astype(np.float64), detected[rows].astype(np.float64)
        with np.errstate(all="ignore"):  # Hopeless rows end as NaN, or fall back on their pilot.
            estimates[rows] = refine(model, pilot(model, *counts), *counts)
    return estimates


METHODS: dict[str, Method] = {
    name + suffix: partial(_run, pilot, refine)
    for name, pilot in PILOTS.items()
    for suffix, refine in _REFINEMENTS.items()
}
