"""Measures the pulse from a recording's own photons."""

import math
from collections.abc import Callable, Iterable, Iterator

from ded_stream.calibration.scene import BINS_PER_SIGMA, bin_ticks, scene_pulse
from ded_stream.counting.settings import CountSettings
from ded_stream.errors import DedStreamError
from ded_stream.model.counts import Counts
from ded_stream.model.packet import Packet, as_run
from ded_stream.model.rig import PulseSamples, Rig
from ded_stream.pipeline import count_packets


def pulse_of(rig: Rig, packets: Callable[[], Iterable[Packet]], *, events: float) -> PulseSamples:
    """The pulse in about the first `events` detections, which may be read more than once."""
    return scene_pulse(rig, lambda width: counts_of(first_run(packets(), rig, events), width))


def fine_counts(rig: Rig, packets: Iterable[Packet], *, events: float) -> Counts:
    """About the first `events` detections, in bins that show the shape of the rig's pulse."""
    width = bin_ticks(rig, rig.pulse_shape.sigma / rig.tick_s / BINS_PER_SIGMA)
    return counts_of(first_run(packets, rig, events), width * rig.tick_s)


def first_run(packets: Iterable[Packet], rig: Rig, events: float = math.inf) -> Iterator[Packet]:
    """The first run's packets, as those of `rig`, until they hold `events` detections."""
    name = None
    for packet in packets:
        name = name or (packet.stream, packet.run)
        if name == (packet.stream, packet.run):
            yield packet._replace(rig=rig)
            if (events := events - packet.events) <= 0:
                return


def counts_of(packets: Iterable[Packet], bin_width: float | None = None) -> Counts:
    """One run's packets, named or not, as one window."""
    for counts in count_packets(as_run(packets, "scene", ""), CountSettings(bin_width=bin_width)):
        return counts
    raise DedStreamError("the recording is empty")
