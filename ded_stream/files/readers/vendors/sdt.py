"""Becker & Hickl's SDT files: blocks of histograms, each a set of curves or an image."""

import io
import struct
import zipfile
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.variables import MAX_UNPACKED_BYTES, MAX_VARIABLES, Variables

NAME = "Becker & Hickl SDT"

_HISTOGRAMS = ("DECAY_BLOCK", "PAGE_BLOCK", "IMG_BLOCK")
_COMPRESSED = 0x1000
_MANY_BLOCKS = 0x7FFF


def recognises(path: Path, head: bytes) -> bool:
    return head[32:34] == b"UU" and b"*IDENTIFICATION" in head[:256] and b"Data File" in head[:512]


def load(path: Path) -> Variables:
    from sdtfile import BlockType, SdtFile

    with path.open("rb") as file:
        if _unpacked_size(file) > MAX_UNPACKED_BYTES:
            raise DedStreamError(
                f"{path} unpacks to over {MAX_UNPACKED_BYTES // 2**30} GiB: save the block that "
                "you need as .h5, which is read in pieces"
            )
        file.seek(0)
        sdt = SdtFile(file)
    variables: Variables = {}
    for header, counts, times in zip(sdt.block_headers, sdt.data, sdt.times, strict=True):
        if BlockType(int(header.block_type)).contents not in _HISTOGRAMS:
            continue
        # Routed detectors come as further axes before an image's.
        for image in counts.reshape(-1, *counts.shape[-3:])[:MAX_VARIABLES]:
            block = f"block{len(variables) // 2}"
            variables[f"{block}.histograms"] = image
            variables[f"{block}.tick_s"] = np.array(float(f"{times[1]:.6e}"))
    return variables


def _unpacked_size(file: BinaryIO) -> int:
    """From the blocks' headers, since sdtfile unpacks every block at once."""
    offset, blocks, many = struct.unpack("<14xih14xI", file.read(38))
    blocks = many if blocks == _MANY_BLOCKS else blocks
    if blocks > MAX_VARIABLES:
        raise ValueError(f"over {MAX_VARIABLES:,} blocks")
    size = 0
    for _ in range(blocks):
        file.seek(offset)
        start, offset, kind, length = struct.unpack("<2xIIH6xI", file.read(22))
        if kind & _COMPRESSED and 0 < offset - start <= MAX_UNPACKED_BYTES >= size:
            file.seek(start)
            with zipfile.ZipFile(io.BytesIO(file.read(offset - start))) as archive:
                length = max(length, offset - start, archive.filelist[0].file_size)
        elif kind & _COMPRESSED:
            length = 2 * MAX_UNPACKED_BYTES
        size += length
    return size
