"""Formats that are not read, told apart so that the message can say what to export instead."""

import struct
from pathlib import Path

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.text.decoding import text_of

_AS_TEXT = "export the histogram as ASCII text, or save it as .phu"
_AS_PHOTON_HDF5 = "convert it to Photon-HDF5, as phconvert does"
_CURES = {
    "PicoHarp 300 histogram file (.phd)": _AS_TEXT,
    "HydraHarp histogram file (.hhd)": _AS_TEXT,
    "TimeHarp 200 file (.t3r or .thd)": f"{_AS_PHOTON_HDF5}, or export a histogram as ASCII text",
    "Becker & Hickl SPC-600 or SPC-630 file": f"{_AS_PHOTON_HDF5}, or save histograms as .sdt",
    "Becker & Hickl SPC-QC file": f"{_AS_PHOTON_HDF5}, or save histograms as .sdt",
    "quTAG binary file": "export the timestamps as ASCII text, and give --columns time,channel "
    "--tick 1ps --sync-channel N",
}
_PHD, _HHD, _T3R, _SPC_630, _SPC_QC, _QUTAG = _CURES
_QUTAG_RECORD = np.dtype([("time", "<u8"), ("channel", "<u2")])
_QUTAG_HEADER = 40


def recognises(path: Path, head: bytes) -> bool:
    return _kind(path, head) is not None


def refusal(path: Path, head: bytes) -> DedStreamError:
    kind = _kind(path, head) or _QUTAG
    return DedStreamError(f"{path} is a {kind}, which is not read: {_CURES[kind]}")


def _kind(path: Path, head: bytes) -> str | None:
    if head.startswith(b"PicoHarp 300\0"):
        is_histogram = head[348:352] in (b"\0\0\0\0", b"\1\0\0\0")  # Its mode.
        return _PHD if is_histogram and any(head[16:22]) else None  # A whole header has a version.
    if head.startswith(b"HydraHarp\0"):
        return _HHD if head[340:344] in (b"\0\0\0\0", b"\x08\0\0\0") else None
    if head.startswith(b"TimeHarp 200\0"):
        return _T3R
    if text_of(head):  # The other formats have no signature, and letters can look like theirs.
        return None
    if head.startswith(b"\x87\xb3\x91\xfa") or _has_qutag_records(path, head):
        return _QUTAG
    if len(head) < 12:
        return None
    [first] = struct.unpack_from("<I", head)
    if first >> 31 and first >> 24 & 0b101 == 0b101 and 10**6 <= first & 0x3FFFFF <= 4 * 10**6:
        return _SPC_QC  # Flagged as raw, with its clock in femtoseconds.
    return _SPC_630 if _is_spc_630(path, head) else None


def _has_qutag_records(path: Path, head: bytes) -> bool:
    count = (len(head) - _QUTAG_HEADER) // _QUTAG_RECORD.itemsize
    if count < 16 or path.stat().st_size % _QUTAG_RECORD.itemsize:
        return False
    records = np.frombuffer(head, _QUTAG_RECORD, count, _QUTAG_HEADER)
    in_order = np.mean(records["time"][1:] > records["time"][:-1]) > 0.9
    return bool(in_order and records["channel"].max() < 128 and records["time"].max() < 2**60)


def _is_spc_630(path: Path, head: bytes) -> bool:
    """Both of its layouts start with the clock, of 50 ns in units of 0.1 ns."""
    flags, clock, rest = struct.unpack_from("<3H", head)
    if clock == 500 and rest == 0 and not flags & 0xE0F0 and path.stat().st_size % 6 == 0:
        return True
    words = np.frombuffer(head, "<u4", len(head) // 4)
    if words[0] & 0x80FFFFFF != 0x80000000 + 500 or len(words) < 32:
        return False
    # Later models have the same first word, but their clock is in a record's lowest bits.
    plain = words[2:] >> 30 == 0

    def falls(clocks: np.ndarray) -> int:
        return int(np.sum(plain & (clocks[1:] < clocks[:-1])))

    return 10 * falls(words[1:] >> 8 & 0x1FFFF) < falls(words[1:] & 0xFFF)
