"""What the fuzzer tries: each target takes any bytes, and may raise only DedStreamError.

A target also carries what it decodes on to the counter, whose kernels check no index.
"""

import io
import struct
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from itertools import islice

import numpy as np

from ded_stream.counting.counter import PhotonCounter
from ded_stream.counting.saved_state import restore_counter, save_counter
from ded_stream.counting.settings import CountSettings
from ded_stream.errors import RefusedPacket
from ded_stream.files import packet_log
from ded_stream.model.packet import EVERY_PIXEL, Packet, as_run
from ded_stream.model.rig import Rig
from ded_stream.packets.validation import Largest, check_packet
from ded_stream.service.ingest import state_folder
from ded_stream.taggers.decoders import SWABIAN_TAG, PicoQuantDecoder, SwabianDecoder
from ded_stream.taggers.raster import Raster
from ded_stream.taggers.records import PICOQUANT, SPC, Unwrapper
from ded_stream.wire.packets import decode_packet, encode_packet
from tests.taggers.builders import MARKER, SYNC, encode, swabian

RIG = Rig(
    shape=(1, 2), period_s=16, tick_s=1, dead_time_s=3, gating="free-running", pulse_sigma_s=1
)
TAGGER = Rig(
    shape=(1, 1),
    period_s=25e-9,
    tick_s=25e-12,
    dead_time_s=50e-9,
    gating="free-running",
    pulse_sigma_s=1e-9,
)
SETTINGS = CountSettings(every=64, window=128)
BREAK = b"\xfe|\xfe"
"""Between the frames of a packet, or the bodies of a recording."""

_FEW_CELLS = 2**16  # Larger rigs are within the limits, and merely slow.


def packet(data: bytes) -> None:
    _count([decode_packet(data.split(BREAK))], PhotonCounter(SETTINGS))


def recording(data: bytes) -> None:
    """Read as they are, and with checksums that hold, or nothing would get past those."""
    for content in data, b"".join(map(packet_log.framed, data.split(BREAK))):
        file = io.BytesIO(packet_log.START + content)
        _count(packet_log.read_packets(file, "it"), PhotonCounter(SETTINGS))


def saved_state(data: bytes) -> None:
    saved = state_folder.read_checkpoint(io.BytesIO(data + struct.pack("<I", zlib.crc32(data))))
    streams = restore_counter(saved, SETTINGS)
    if all(
        stream.run is None or stream.run.bins.rig.pixels < 99 for stream in streams.by_name.values()
    ):
        for run in _examples():
            with suppress(RefusedPacket):  # All but the one with the saved rig.
                _count(run[2:], streams)
        for window in streams.close_all():
            window.take().histograms(0, 2)
        state_folder.write_checkpoint(io.BytesIO(), save_counter(streams))


def tags(data: bytes) -> None:
    """The first byte picks the tagger, and whether it scans. Its packets must all be valid."""
    kind, scans = divmod(data[0] if data else 0, 2)
    rig = TAGGER.replace(shape=(2, 3), scan=True) if scans else TAGGER
    raster = Raster(pixel_s=40e-9, line_start=1, line_stop=2, frame=3) if scans else None
    codes = list(PICOQUANT)
    dtype = np.dtype("<u4") if kind <= len(codes) else SWABIAN_TAG
    records = np.frombuffer(data[1:], dtype, len(data[1:]) // dtype.itemsize)
    decoder: PicoQuantDecoder | SwabianDecoder
    if kind == len(codes):
        Unwrapper(SPC).tags(records)
        return
    if kind < len(codes):
        decoder = PicoQuantDecoder(rig, codes[kind], channels=[1], raster=raster)
    else:
        decoder = SwabianDecoder(rig, sync=0, channels=[1], markers=[2, 3, 4], raster=raster)
    packets = [made for block in np.array_split(records, 2) for made in decoder.decode(block)]
    horizon = 0
    for made in packets + decoder.finish():
        try:
            check_packet(made, Largest.of(made))
        except RefusedPacket as refusal:
            raise AssertionError(f"a decoder made a bad packet: {refusal}") from None
        assert made.span[0] >= horizon
        horizon = made.span[1]


TARGETS: dict[str, Callable[[bytes], None]] = {
    "packet": packet,
    "recording": recording,
    "checkpoint": saved_state,
    "tags": tags,
}


def seeds(target: str) -> list[bytes]:
    """Valid inputs for the fuzzer to start from."""
    runs = _examples()
    if target == "packet":
        return [BREAK.join(encode_packet(run[0])) for run in runs]
    if target == "recording":
        records = (packet_log.Records() for _ in runs)
        return [
            BREAK.join(record.body(encode_packet(each)) for each in run)
            for record, run in zip(records, runs, strict=True)
        ]
    if target == "checkpoint":
        files = [io.BytesIO() for _ in runs]
        for file, run in zip(files, runs, strict=True):
            _count(run[:2], streams := PhotonCounter(SETTINGS))
            state_folder.write_checkpoint(file, save_counter(streams))
        return [file.getvalue()[:-4] for file in files]
    # Each period has a sync and a photon, and some start a frame, or start or end a line.
    markers = {2: 4, 4: 1, 9: 2, 12: 1, 20: 2}
    t2, t3 = [], []
    for period in range(24):
        t2 += [(1000 * period, 0, SYNC), (1000 * period + 300, 0, 1)]
        t3 += [(period, 300, 1)]
        if period in markers:
            t2 += [(1000 * period + 512, markers[period], MARKER)]
            t3 += [(period, markers[period], MARKER)]
    blocks = [encode(code, t3 if layout.fine_ticks else t2) for code, layout in PICOQUANT.items()]
    times = np.arange(24) * 25_000
    lines = (times[[4, 12]] + 9, 2), (times[[9, 20]] + 9, 3), (times[[2]] + 9, 4)
    blocks += [np.arange(24, dtype="<u4"), swabian((times, 0), (times + 7500, 1), *lines)]
    return [bytes([kind]) + blocks[kind // 2].tobytes() for kind in range(2 * len(blocks))]


@cache
def _examples() -> list[list[Packet]]:
    column = np.array([0, 1, 1], np.uint32)
    events = Packet(RIG, (0, 3), column, column * 9, column)
    rows = np.array([[1, 2], [3, 4]], np.uint64)
    measured = RIG.replace(pulse_sigma_s=None, pulse={"step_s": 1, "values": [1, 3, 1]})
    kinds = [
        events,
        events._replace(rig=measured.replace(channels=2, reversed=True), channel=column),
        events._replace(rig=RIG.replace(shape=(8, 8), frame_periods=2, range_gate_s=(1, 15))),
        events._replace(gates=np.array([[EVERY_PIXEL, 0, 0, 2, 5]], np.uint32)),
        events._replace(rig=RIG.replace(scan=True), dwells=np.array([[1, 0, 2]], np.uint64)),
        Packet(RIG.replace(period_index=False), (0, 3), detected=rows, armed=rows * 9),
    ]
    spans = [(start, start + 3) for start in (0, 3, 6, 12)]
    return [list(as_run([kind._replace(span=s) for s in spans], "rig", "one")) for kind in kinds]


def _count(packets: Iterable[Packet], streams: PhotonCounter) -> None:
    for each in packets:
        if each.rig.pixels * each.rig.channels * each.rig.ticks <= _FEW_CELLS:
            for window in islice(streams.add(each), 20):
                window.take().histograms(0, 2)
