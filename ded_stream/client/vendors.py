"""Senders that take what a time tagger's library hands over."""

from collections.abc import Iterable, Sequence
from typing import TypedDict, Unpack

from numpy.typing import ArrayLike

from ded_stream.client.sender import Sender
from ded_stream.model.arrays import Array
from ded_stream.model.packet import Packet
from ded_stream.model.rig import Rig
from ded_stream.taggers.decoders import PicoQuantDecoder, SwabianDecoder
from ded_stream.taggers.raster import Raster
from ded_stream.transport.encryption import KeyFile
from ded_stream.transport.settings import Delivery


class SenderOptions(TypedDict, total=False):
    """The keywords that the vendors' senders pass on to `Sender`, which explains them."""

    stream: str
    delivery: Delivery
    key: KeyFile
    server_key: KeyFile
    start_time_s: float | None


class _TagSender(Sender):
    _decoder: PicoQuantDecoder | SwabianDecoder

    def close(self, *, wait: bool = True) -> None:
        """Send the periods that were held back, and end the run.

        Args:
            wait: Whether to return only once the service has been handed everything.
        """
        try:
            if wait:
                self._send_all(self._decoder.finish())
        finally:
            super().close(wait=wait)

    def _send_all(self, packets: Iterable[Packet]) -> None:
        for packet in packets:
            self.send_packet(packet)


class PicoQuantSender(_TagSender):
    """Sends one run of a PicoQuant tagger's raw T2 or T3 records.

    It logs a warning if photons come on an input that is not listed, or contradict the period.

    Args:
        endpoint: The service's --listen, such as "tcp://127.0.0.1:5555".
        rig: The rig. Its `tick_s` is the tagger's resolution.
        record_type: "PicoHarp 300", "HydraHarp v1", "HydraHarp v2", "TimeHarp 260 N",
            "TimeHarp 260 P" or "MultiHarp" (also for the PicoHarp 330), followed by " T2" or
            " T3". Or the code from a PTU header.
        channels: The inputs in use, from 0, one for each of the rig's detectors. In a PicoHarp
            300's T2 records, 0 is the sync and the detectors start at 1.
        sync_divider: Laser periods to each sync that a T3 record counts. Leave it at 1 if the
            records count every period, as a HydraHarp's do with its own divider on.
        raster: How the scanner moves, for a rig with `scan=True`.
        **options: As `Sender` takes them.

    Raises:
        DedStreamError: If the rig does not fit the records or the channels.
    """

    _decoder: PicoQuantDecoder

    def __init__(
        self,
        endpoint: str,
        rig: Rig,
        record_type: int | str,
        *,
        channels: Sequence[int] = (0,),
        sync_divider: int = 1,
        raster: Raster | None = None,
        **options: Unpack[SenderOptions],
    ) -> None:
        self._decoder = PicoQuantDecoder(
            rig, record_type, channels=channels, sync_divider=sync_divider, raster=raster
        )
        super().__init__(endpoint, rig, **options)

    def send_records(self, block: ArrayLike, *, lost_s: float | None = None) -> None:
        """Send the next block, whose buffer may be reused at once.

        Args:
            block: 32-bit records, shaped (records,).
            lost_s: Give it when records may be missing before the block: about how long they
                lasted, in seconds, or 0 if that is unknown.

        Raises:
            DedStreamError: If the records are of another type, or T2 syncs do not fit the period.
        """
        self._send_all(self._decoder.decode(block, lost_s=lost_s))


class SwabianSender(_TagSender):
    """Sends one run of a Swabian Time Tagger's raw tags.

    Inputs have the tagger's own numbers, which are negative for a falling edge.

    Args:
        endpoint: The service's --listen, such as "tcp://127.0.0.1:5555".
        rig: The rig. Its `tick_s` may be 1 ps or anything coarser.
        sync: The input of the laser's sync, which may be divided or pass the conditional filter.
        channels: The inputs in use, one for each of the rig's detectors.
        markers: The inputs that `raster` calls 1, 2, 3 and so on.
        raster: How the scanner moves, for a rig with `scan=True`.
        **options: As `Sender` takes them.

    Raises:
        DedStreamError: If the rig does not fit the channels, or an input is named twice.
    """

    _decoder: SwabianDecoder

    def __init__(
        self,
        endpoint: str,
        rig: Rig,
        *,
        sync: int,
        channels: Sequence[int],
        markers: Sequence[int] = (),
        raster: Raster | None = None,
        **options: Unpack[SenderOptions],
    ) -> None:
        self._decoder = SwabianDecoder(
            rig, sync=sync, channels=channels, markers=markers, raster=raster
        )
        super().__init__(endpoint, rig, **options)

    def send_tags(self, block: Array) -> None:
        """Send the next array of tags, whose buffer may be reused at once.

        Args:
            block: Tags with the fields `type`, `channel` and `time` (ps), shaped (tags,).

        Raises:
            DedStreamError: If the fields are missing, or the syncs do not fit the period.
        """
        self._send_all(self._decoder.decode(block))
