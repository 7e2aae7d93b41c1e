"""The shape in time of a background that is not flat."""

from dataclasses import dataclass

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Floats
from ded_stream.model.bins import Bins
from ded_stream.units import format_time


@dataclass(frozen=True, eq=False)
class BackgroundShape:
    """The photon rate with no target, corrected for dead time. Only its shape matters.

    Attributes:
        origin_s: Where the first sample starts, in seconds after the period's start.
        step_s: The width of a sample, in seconds.
        rate: Positive values on any scale, shaped (samples,).
        period_s: The period of the recording, in seconds, if it was known.
    """

    origin_s: float
    step_s: float
    rate: Floats
    period_s: float | None = None

    def on(self, bins: Bins) -> Floats:
        """Return each bin's share of the background, shaped (bins,), with a mean of 1.

        Raises:
            DedStreamError: If the recording has another period, or does not cover the bins.
        """
        known = self.origin_s + self.step_s * np.arange(len(self.rate) + 1)
        edges = bins.origin_s + bins.width_s * np.arange(bins.count + 1)
        slack = self.step_s + bins.width_s
        periods = self.period_s, bins.rig.period_s
        if periods[0] and periods[1] and abs(periods[0] - periods[1]) > slack:
            raise DedStreamError(
                f"the --background recording has a period of {format_time(periods[0])}, "
                f"not {format_time(periods[1])}: record it again with this rig"
            )
        if edges[0] < known[0] - slack or edges[-1] > known[-1] + slack:
            raise DedStreamError(
                f"the --background recording covers only {format_time(known[0])} to "
                f"{format_time(known[-1])} of the period: use the same --range-gate for both"
            )
        # The end samples stand in for the slack on either side.
        known = np.concatenate([[known[0] - slack], known, [known[-1] + slack]])
        areas = np.pad(self.rate, 1, mode="edge") * np.diff(known)
        shares = np.diff(np.interp(edges, known, np.concatenate([[0.0], np.cumsum(areas)])))
        return np.asarray(shares / shares.mean())
