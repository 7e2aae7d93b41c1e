"""Tells the time taggers' formats by their content."""

import struct
from itertools import pairwise
from pathlib import Path
from typing import Literal

HEAD_BYTES = 4096
PTU_MAGIC, HYDRAHARP_MAGIC, PICOHARP_MAGIC = b"PQTTTR\0\0", b"HydraHarp\0", b"PicoHarp 300\0"
CHANNELS_DEAD_TIME = "channels' dead time"
NO_SYNC = "none: the photons have no phase in a period"
"""The fact "sync" of a file whose times mean something only as differences."""

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_OTHERS = (b"MATLAB", b"\x93NUMPY", b"PK")


def identify(
    path: Path, head: bytes
) -> Literal["PicoQuant", "SPC", "Photon-HDF5", "bare records"] | None:
    if head.startswith((PTU_MAGIC, HYDRAHARP_MAGIC, PICOHARP_MAGIC)):
        return "PicoQuant"
    if head.startswith(_HDF5_MAGIC):
        return "Photon-HDF5" if _has_photon_data(path) else None
    words = struct.unpack_from(f"<{min(len(head), HEAD_BYTES) // 4}I", head)
    if len(words) < 2 or head.startswith(_OTHERS):
        return None
    if _is_spc(words):
        return "SPC"
    overflows = sum(word == 0xF0000000 or word >> 8 == 0xFE0000 for word in words)
    return "bare records" if overflows > max(2, len(words) // 10) else None


def _has_photon_data(path: Path) -> bool:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            return any(str(name).rstrip("0123456789") == "photon_data" for name in file)
    except (OSError, RuntimeError, KeyError):  # The general HDF5 reader reports the damage.
        return False


def _is_spc(words: tuple[int, ...]) -> bool:
    """SPC has no signature. Its first word is flagged invalid and holds the clock, in 0.1 ns."""
    if not (words[0] >> 31 and 10 <= words[0] & 0xFFFFFF <= 100_000):
        return False
    impossible = 0
    for before, word in pairwise(words[1:]):
        backwards = not word >> 30 & 1 and before >> 30 != 3 and word & 0xFFF < before & 0xFFF
        impossible += backwards
    return impossible <= len(words) // 50
