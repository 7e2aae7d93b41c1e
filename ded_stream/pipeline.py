"""The whole computation with no sockets: packets → counts → frames."""

from collections import Counter
from collections.abc import Iterable, Iterator

from ded_stream.calibration.monitor import DeadTimeMonitor
from ded_stream.counting.counter import PhotonCounter
from ded_stream.counting.settings import CountSettings
from ded_stream.estimation.frames import make_frame
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.counts import Counts
from ded_stream.model.frame import Frame
from ded_stream.model.packet import Packet


def count_packets(
    packets: Iterable[Packet], settings: CountSettings | None = None
) -> Iterator[Counts]:
    """Count packets, and yield every window.

    Args:
        packets: Packets in time order. A stream's packets that have no run name form one run.
        settings: The bins and windows. By default there is one window for each whole run.

    Yields:
        The counts of each window, as soon as it is complete. They carry a `dead-time` warning if
        the gaps between detections contradict the rig.

    Raises:
        DedStreamError: If a packet breaks the protocol's rules.
    """
    counter = PhotonCounter(settings or CountSettings())
    monitor = DeadTimeMonitor()
    for packet in _numbered(packets):
        monitor.observe(packet)
        for window in counter.add(packet):
            yield monitor.with_warning(window.take())
    for window in counter.close_all():
        yield monitor.with_warning(window.take())


def estimate_packets(
    packets: Iterable[Packet],
    counting: CountSettings | None = None,
    estimation: EstimateSettings | None = None,
    *,
    threads: int = 1,
) -> Iterator[Frame]:
    """Count packets, and yield a frame for every window: none is skipped.

    Args:
        packets: Packets in time order. A stream's packets that have no run name form one run.
        counting: The bins and windows. By default there is one window for each whole run.
        estimation: The estimator and its settings.
        threads: How many threads share each frame's pixels.

    Yields:
        The frame of each window, as soon as it is complete.

    Raises:
        DedStreamError: If a packet breaks the protocol's rules.
    """
    for counts in count_packets(packets, counting):
        yield make_frame(counts, estimation or EstimateSettings(), threads=threads)


def _numbered(packets: Iterable[Packet]) -> Iterator[Packet]:
    """Number the packets that have no run name, which would otherwise count as repeats."""
    seen: Counter[str] = Counter()
    for packet in packets:
        if packet.run:
            yield packet
        else:
            yield packet._replace(seq=seen[packet.stream])
            seen[packet.stream] += 1
