"""Gates that shut a detector while other inputs hold the electronics that it shares with them."""

import numpy as np

from ded_stream.model.arrays import Column, Integers
from ded_stream.model.rig import Rig


class Blinding:
    """Carries the other inputs' dead time from one span to the next."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._open = (0, 0)  # The period and tick at which the last blinding ends.

    def gates(self, period: Integers, tick: Column, span: tuple[int, int]) -> Column | None:
        """The span's gates, given the blinding events in it. None if it is open throughout."""
        rig, (first, end) = self._rig, span
        never_dead = rig.mask_s == 0 and rig.gating == "free-running"
        if never_dead or (not len(period) and self._open <= (first, 0)):
            return None
        # As one integer, period × ticks + tick, instants are easy to sort and compare.
        ticks, limit = np.uint64(rig.ticks), np.uint64((end - first) * rig.ticks)
        shut = np.sort((period - first).astype(np.uint64) * ticks + tick)
        later, phase = np.divmod(
            shut % ticks + 1 + rig.mask_s / rig.tick_s, rig.cycle_s / rig.tick_s
        )
        phase = np.ceil(phase - 1e-6)
        if rig.gating == "synchronous":
            later, phase = later + (phase > 0), 0 * phase
        reopen = (shut // ticks + later.astype(np.uint64)) * ticks + phase.astype(np.uint64)
        carried = max(0, (self._open[0] - first) * rig.ticks + self._open[1])
        opens = np.concatenate([np.array([carried], np.uint64), reopen])
        closes = np.append(shut, limit)
        whole, part = divmod(int(opens[-1]), rig.ticks)
        self._open = (first + whole, part)
        opens, closes = opens[opens < closes], closes[opens < closes]
        columns = np.zeros_like(opens), *np.divmod(opens, ticks), *np.divmod(closes, ticks)
        return np.stack(columns, axis=1).astype(np.uint32)
