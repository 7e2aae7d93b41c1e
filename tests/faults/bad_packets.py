"""Messages that the service must refuse, each with the reason that it should count."""

import msgpack
import numpy as np

from ded_stream.wire.packets import encode_packet


def bad_packets(good):
    """`good` is the next packet of a run that has begun. Each result is (reason, frames)."""
    frames = encode_packet(good)
    header, rig = map(msgpack.unpackb, frames[:2])

    def with_frame(index, data):
        return [*frames[:index], data, *frames[index + 1 :]]

    def with_header(**changes):
        return with_frame(0, msgpack.packb(header | changes))

    def with_rig(**changes):
        return [with_header(run="new")[0], msgpack.packb(rig | changes), *frames[2:]]

    def with_last(index, value):
        return with_frame(index, frames[index][:-4] + np.uint32(value).tobytes())

    first = good.span[0]
    return [
        ("frames", frames[:4]),
        ("frames", frames + [b""] * 1000),
        ("frames", [*frames, b"unnamed"]),
        ("header", with_frame(0, b"\xc1")),
        ("header", with_frame(0, b"\x91" * 60_000)),
        ("header", with_frame(0, b"\xdd\xff\xff\xff\xff")),
        ("header", with_header(stream="x" * 60_000)),
        ("header", with_header(seq=-1)),
        ("header", with_header(span=[float("nan"), 1])),
        ("size", with_header(stream="x" * 10**6)),
        ("version", with_header(v=2)),
        ("columns", with_frame(3, frames[3][:-4])),
        ("columns", with_frame(4, frames[4][:-1])),
        ("range", with_last(2, good.span[1] - first)),
        ("range", with_last(3, good.rig.ticks)),
        ("range", with_last(4, 2**32 - 1)),
        ("span", with_header(span=[first, 2**63])),
        ("span", with_header(span=[first, first - 1])),
        ("span", with_header(span=[0, good.span[1]])),
        ("size", with_header(span=[first, 2**52])),
        ("rig", with_frame(1, msgpack.packb(rig | {"dead_time_s": 1e-9}))),
        ("rig", with_rig(period_s=float("nan"))),
        ("rig", with_rig(dead_time_s=float("inf"))),
        ("rig", with_rig(shape=[10**6, 10**6])),
        ("rig", with_rig(shape=[0, -1])),
        (
            "rig",
            with_rig(pulse_sigma_s=None, pulse={"step_s": 1e-10, "values": [float("nan")] * 9}),
        ),
        ("size", with_rig(shape=[4096, 4096], tick_s=1e-12, pulse_sigma_s=4e-12)),
        ("size", with_rig(period_s=1e-3, tick_s=1e-12, pulse_sigma_s=1e-12)),
    ]
