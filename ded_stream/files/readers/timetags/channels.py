"""What tags show about their channels: which is a sync, and which share a dead time."""

import numpy as np

from ded_stream.files.readers.ambiguity import AmbiguousFile, Reading
from ded_stream.model.arrays import Array, Integers

_FEWEST_TAGS = 32
_FEWEST_COINCIDENCES = 3
_PHASES = 4096
_HARMONICS = 256


def refuse_unnamed_sync(
    time: Integers, channel: Array, period: float | None, chosen: int | None
) -> None:
    """Raise AmbiguousFile if a channel comes as steadily as a sync. `period` is in ticks.

    Beside a `chosen` channel, a sync does no harm if it always starts one of the clock's periods.
    """
    times = {int(number): time[channel == number] for number in np.unique(channel)}
    gaps = {number: np.diff(own) for number, own in times.items() if len(own) >= _FEWEST_TAGS}
    strays = {number: _stray(own, period) for number, own in gaps.items()}
    for number, own in gaps.items():
        if len(times) < 2 or number == chosen:
            continue
        usual = float(np.median(own))
        is_regular = np.quantile(np.abs(own - usual), 0.9) <= max(1, 1e-3 * usual) < usual / 4
        # A conditional filter keeps one sync after each photon.
        others = [stray for other, stray in strays.items() if other != number]
        is_own = channel == number
        alternates = np.sum(is_own[1:] != is_own[:-1]) > 0.75 * len(time)
        is_filtered = alternates and strays[number] < 0.01
        if not (is_regular or (is_filtered and 3 * strays[number] < min(others, default=0))):
            continue
        if chosen is not None and _stray(times[number], period, 1.0) * (period or 0) <= 1:
            continue
        raise AmbiguousFile(
            f"channel {number} comes as steadily as a laser's sync",
            [Reading(f"--sync-channel {number}", "photons are timed from it. It may be divided")],
        )


def _stray(times: Integers, period: float | None, share: float = 0.9) -> float:
    """How far, in periods, that share of the times lie from a whole number of periods."""
    if period is None:
        return np.inf
    return float(np.quantile(np.abs((times / period + 0.5) % 1 - 0.5), share))


def repeats_between_syncs(photons: Integers, syncs: Integers) -> int:
    """How often the photons' pattern repeats from one sync to the next: the sync's divider."""
    after = np.searchsorted(syncs, photons, side="right")
    inside = (after > 0) & (after < len(syncs))
    before = syncs[after[inside] - 1]
    phase = (photons[inside] - before) / (syncs[after[inside]] - before)
    histogram = np.bincount((phase * _PHASES).astype(np.int64).clip(0, _PHASES - 1), None, _PHASES)
    power = np.abs(np.fft.rfft(histogram)[1 : _HARMONICS + 1]) ** 2 / max(1, len(phase))
    clear = np.flatnonzero(power > max(20, power.max() / 4)) + 1
    return int(np.gcd.reduce(clear)) or 1


def dead_time_groups(time: Integers, channel: Array, channels: list[int]) -> list[list[int]]:
    """The channels behind each timing circuit, which never records two photons close together.

    Routed channels share one, unless their gaps show that a file joins several modules.
    """
    own = np.concatenate([np.diff(time[channel == number]) for number in channels])
    if len(channels) < 2 or len(own) < _FEWEST_TAGS:
        return [channels]
    dead = int(np.partition(own, 2)[2]) - 2  # Less the clock's rounding.
    gaps = np.diff(time)

    def coincidences(number: int, group: list[int]) -> int:
        """Gaps that a shared dead time forbids, if they are nearly as common as longer ones."""
        is_own = channel == number
        is_other = np.isin(channel, group)
        across = gaps[(is_own[1:] & is_other[:-1]) | (is_other[1:] & is_own[:-1])]
        close = int(np.sum(across < dead))
        return close if close > np.sum((across >= 2 * dead) & (across < 3 * dead)) / 5 else 0

    groups: list[list[int]] = []
    for number in sorted(channels, key=lambda number: -np.sum(channel == number)):
        found = [coincidences(number, group) for group in groups]
        if min(found, default=_FEWEST_COINCIDENCES) < _FEWEST_COINCIDENCES:
            groups[int(np.argmin(found))].append(number)
        else:
            groups.append([number])
    return sorted(map(sorted, groups))
