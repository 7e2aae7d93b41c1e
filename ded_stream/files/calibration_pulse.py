"""Opens a recording whose pulse nobody has stated."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from ded_stream.calibration.report import rough_time
from ded_stream.calibration.scene import scene_pulse
from ded_stream.counting.settings import CountSettings
from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.reading import open_recording
from ded_stream.files.recording import Recording
from ded_stream.model.counts import Counts
from ded_stream.model.packet import Packet, as_run
from ded_stream.model.rig import PulseSamples, Rig
from ded_stream.pipeline import count_packets

log = logging.getLogger(__name__)

UNKNOWN_PULSE = {"pulse_sigma_s": math.pi * 1e-10}
"""Lets a rig be built before its pulse is measured. No file will state this very width."""

_EVENTS = 2**22  # Plenty, and over before most scenes have moved.


def open_with_measured_pulse(path: Path, options: ReadOptions) -> Recording:
    """As `open_recording`, but a pulse that neither flags nor file give is measured, and logged."""
    recording = open_recording(path, options, stand_in=UNKNOWN_PULSE)
    if recording.rig.pulse_sigma_s != UNKNOWN_PULSE["pulse_sigma_s"]:
        return recording
    try:
        pulse = pulse_of(recording.rig, recording.packets, events=_EVENTS)
    except DedStreamError as error:
        raise DedStreamError(
            f"{path} does not state its pulse, and measuring it failed: {error}. "
            "Give --pulse-sigma or --pulse"
        ) from None
    rig = recording.rig.replace(pulse_sigma_s=None, pulse=pulse)
    log.warning(
        "No pulse was given, so it was measured from the scene: σ = %s. "
        "--pulse-sigma or --pulse overrides that.",
        rough_time(rig.pulse_shape.sigma),
    )
    return Recording(
        rig, lambda: (packet._replace(rig=rig) for packet in recording.packets()), recording.periods
    )


def pulse_of(rig: Rig, packets: Callable[[], Iterable[Packet]], *, events: float) -> PulseSamples:
    """The pulse in about the first `events` detections, which may be read more than once."""
    return scene_pulse(rig, lambda width: counts_of(first_run(packets(), rig, events), width))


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
