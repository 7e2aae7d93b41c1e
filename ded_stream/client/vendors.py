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
    """As `Sender` takes them."""

    stream: str
    delivery: Delivery
    key: KeyFile
    server_key: KeyFile


class _TagSender(Sender):
    _decoder: PicoQuantDecoder | SwabianDecoder

    def close(self, *, wait: bool = True) -> None:
        """Send the periods that were held back, and end the run."""
        try:
            if wait:
                self._send_all(self._decoder.finish())
        finally:
            super().close(wait=wait)

    def _send_all(self, packets: Iterable[Packet]) -> None:
        for packet in packets:
            self.send_packet(packet)


class PicoQuantSender(_TagSender):
    """Sends one run of raw T2 or T3 records. docs/rigs.md explains the arguments."""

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

        If records may be missing before it, give `lost_s`: about how long they lasted, or 0.
        """
        self._send_all(self._decoder.decode(block, lost_s=lost_s))


class SwabianSender(_TagSender):
    """Sends one run of a Time Tagger's raw tags. docs/rigs.md explains the arguments."""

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
        """Send the next array of tags, whose buffer may be reused at once."""
        self._send_all(self._decoder.decode(block))
