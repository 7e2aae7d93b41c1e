"""The whole line with no sockets: packets → counts → frames."""

from collections.abc import Iterable, Iterator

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
    """Every window of named packets (see `as_run`). By default, one for each whole run."""
    streams = PhotonCounter(settings or CountSettings())
    for packet in packets:
        for window in streams.add(packet):
            yield window.take()
    for window in streams.close_all():
        yield window.take()


def estimate_packets(
    packets: Iterable[Packet],
    counting: CountSettings | None = None,
    estimation: EstimateSettings | None = None,
    *,
    threads: int = 1,
) -> Iterator[Frame]:
    """A frame for every window: none is skipped."""
    for counts in count_packets(packets, counting):
        yield make_frame(counts, estimation or EstimateSettings(), threads=threads)
