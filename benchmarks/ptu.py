"""How fast a PTU file becomes packets, against ptufile's decoding of the same file."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import ptufile
from ptufile.ptufile import encode_tag

from ded_stream.files.options import ReadOptions
from ded_stream.files.reading import open_recording

RECORDS = 2**24
OPTIONS = ReadOptions(dead_time=50e-9, pulse_sigma=1e-9)


def _t3(rng: np.random.Generator) -> np.ndarray:
    """Two channels, with a photon in every fifth period of 100 ns."""
    period = np.cumsum(rng.geometric(0.2, RECORDS))
    photons = rng.integers(0, 2, RECORDS) << 25 | rng.integers(0, 1000, RECORDS) << 10
    return _with_overflows(photons, period, 2**10)


def _t2(rng: np.random.Generator) -> np.ndarray:
    """Every eighth sync, and a photon after each."""
    times = np.arange(RECORDS) // 2 * 8000
    times[1::2] += rng.integers(1, 8000, RECORDS // 2)
    return _with_overflows(np.tile([1 << 31, 0], RECORDS // 2), times, 2**25)


def _with_overflows(words: np.ndarray, times: np.ndarray, wrap: int) -> np.ndarray:
    wraps = np.diff(times // wrap, prepend=0)
    places = np.flatnonzero(wraps)
    return np.insert(words | times % wrap, places, 0xFE000000 | wraps[places]).astype("<u4")


def _write(path: Path, mode: int, records: np.ndarray) -> None:
    tags = {
        "Measurement_Mode": mode,
        "Measurement_SubMode": 0,
        "TTResultFormat_TTTRRecType": 0x00010007 | mode << 8,
        "TTResultFormat_BitsPerRecord": 32,
        "TTResult_NumberOfRecords": len(records),
        "TTResult_SyncRate": 10_000_000,
        "MeasDesc_GlobalResolution": 100e-9 if mode == 3 else 100e-12,
        "MeasDesc_Resolution": 100e-12,
        "Header_End": None,
    }
    header = b"PQTTTR\0\0" + b"1.0.00\0\0" + b"".join(encode_tag(*tag) for tag in tags.items())
    path.write_bytes(header + records.tobytes())


def _ours(path: Path) -> None:
    for _ in open_recording(path, OPTIONS).packets():
        pass


def _theirs(path: Path) -> None:
    with ptufile.PtuFile(path) as file:
        file.decode_records()


def _seconds(decode: Callable[[Path], None], path: Path) -> float:
    start = time.thread_time()
    decode(path)
    return time.thread_time() - start


def run() -> list[tuple[str, float, str]]:
    """(what, our rate ÷ ptufile's, detail). Ours also opens the file and builds the packets."""
    results = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "bench.ptu")
        for mode, records in ((3, _t3), (2, _t2)):
            _write(path, mode, records(np.random.default_rng(0)))
            turns = np.array(
                [[_seconds(decode, path) for decode in (_ours, _theirs)] for _ in range(9)]
            )
            ours, theirs = RECORDS / 1e6 / np.median(turns, axis=0)
            ratio = float(np.median(turns[:, 1] / turns[:, 0]))  # Neighbours share the same load.
            detail = f"{ours:.0f} M records/s against {theirs:.0f} M"
            results.append((f"PTU T{mode} to packets ÷ ptufile's decoding", ratio, detail))
    return results
