"""Ready-made histograms, a column a tick, turned into counts in bins."""

import numpy as np

from ded_stream.compiled import kernel
from ded_stream.model.arrays import Array, Integers
from ded_stream.model.bins import Bins
from ded_stream.model.counts import imply_mask


def rebin(ticks: Array, bins: Bins) -> Integers:
    """Sum each row over whole bins. Missing columns count as empty."""
    if bins.rig.reversed:
        ticks = np.pad(ticks, [(0, 0), (0, bins.rig.ticks - ticks.shape[1])])[:, ::-1]
    kept = ticks[:, bins.first_tick : bins.first_tick + bins.count * bins.width]
    sums = np.zeros((len(ticks), bins.count), np.int64)
    starts = np.arange(0, kept.shape[1], bins.width)
    if kept.size:
        sums[:, : len(starts)] = np.add.reduceat(kept, starts, axis=1)
    return sums


def steps_for(armed_ticks: Array, detected: Integers, bins: Bins) -> tuple[Integers, Integers]:
    """The base and steps that give the N_r which the hardware counted."""
    armed = rebin(armed_ticks, bins)
    if bins.width > 1:
        # Gates may open mid-bin, so take the N_r that gives the rate of detections ÷ time armed.
        exposure = (armed - detected / 2) / bins.width
        with np.errstate(invalid="ignore"):
            trials = np.where(detected, detected / -np.expm1(-detected / exposure), exposure)
        armed = np.rint(trials).astype(np.int64)
    base, steps = np.zeros(len(armed), np.int64), np.diff(armed, prepend=0)
    _cancel_masks(detected, bins.rearm, base, steps)
    return base, steps


@kernel
def _cancel_masks(detected: Integers, rearm: Integers, base: Integers, steps: Integers) -> None:
    for row in range(len(detected)):
        for r in range(detected.shape[1]):
            base[row] += imply_mask(steps[row], rearm, r, -detected[row, r])
