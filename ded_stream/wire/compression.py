"""Lossless compression of a packet's frames, for recordings.

The bytes of each number are dealt into planes, so that like bytes lie together. Planes of zeros
are left out, and the rest are Huffman-coded where that pays.
"""

import zlib

import numpy as np

from ded_stream.wire.packets import Part

Compressed = tuple[int, bool, list[bytes]]
"""How many 32-bit numbers, whether their differences are stored, and the four planes."""

_WORTH_CODING_BYTES = 2**10


def compress_frame(frame: Part, *, rising: bool = False) -> Compressed:
    """`frame` is a whole number of uint32. Say if they are likely to be `rising`."""
    values = np.frombuffer(frame, "<u4")
    if rising:
        steps = values.copy()
        steps[1:] -= values[:-1]
        rising = bool(steps.max(initial=0) <= values.max(initial=0))
        values = steps if rising else values
    used, data = int(np.bitwise_or.reduce(values)), values.view(np.uint8)
    planes = [_code(data[i::4].tobytes()) if used >> 8 * i & 0xFF else b"" for i in range(4)]
    return len(values), rising, planes


def expand(squeezed: Compressed) -> bytes:
    """The caller limits the count. Raises ValueError if the planes do not match it."""
    count, rising, planes = squeezed
    values = np.zeros(count, "<u4")
    for i, plane in zip(range(4), planes, strict=True):
        if plane:
            values.view(np.uint8)[i::4] = np.frombuffer(_decode(plane, count), np.uint8)
    return (np.cumsum(values, dtype="<u4") if rising else values).tobytes()


def _code(plane: bytes) -> bytes:
    if len(plane) < _WORTH_CODING_BYTES:
        return plane
    coder = zlib.compressobj(1, wbits=-15, strategy=zlib.Z_RLE)
    coded = coder.compress(plane) + coder.flush()
    return coded if len(coded) < len(plane) else plane


def _decode(plane: bytes, count: int) -> bytes:
    if len(plane) != count:
        try:
            plane = zlib.decompressobj(wbits=-15).decompress(plane, count + 1)
        except zlib.error as error:
            raise ValueError(str(error)) from None
    if len(plane) != count:
        raise ValueError("a column has the wrong length")
    return plane
