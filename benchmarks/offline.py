"""`estimate` on a real scene, against the script that it replaces. Both as whole processes.

Without the recordings, a simulated scan of the same size stands in. Linux only.
"""

import os
import struct
import subprocess
import sys
import tempfile
import time
import zlib
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.timing import best_times
from tests.processes import COMMAND

FACE = Path(os.environ.get("DED_STREAM_TEST_DATA", "../shared/data"), "lidar", "data_face.mat")
FLAGS = ["--tick", "8ps", "--pulse-sigma", "360ps", "--pulses", "100"]

MATCHED_FILTER = """
import sys
import numpy as np
from scipy import fft, io

cells, ticks = io.loadmat(sys.argv[1])["Ts"], 8192
offsets = fft.fftfreq(ticks, 1 / ticks)
pulse = fft.rfft(np.exp(-0.5 * (offsets / 45) ** 2).astype(np.float32))
depth = np.empty(cells.shape)
for where, cell in np.ndenumerate(cells):
    histogram = np.bincount(cell.ravel().astype(int), minlength=ticks).astype(np.float32)
    depth[where] = fft.irfft(fft.rfft(histogram) * pulse).argmax()
"""


def seconds_to_run(*commands: list[str], repeats: int = 3) -> list[float]:
    """Each command's best of a few turns, after one to warm the caches."""
    jobs = [partial(subprocess.run, each, check=True, capture_output=True) for each in commands]
    for job in jobs:
        job()
    return best_times(*jobs, rounds=repeats)


def run() -> list[tuple[str, float, str]]:
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), []
        face = FACE if FACE.exists() else _write_scan(folder / "simulated.mat", side=340, photons=8)
        outputs = "out.h5", "out.png"
        baseline, *times = seconds_to_run(
            [sys.executable, "-c", MATCHED_FILTER, str(face)],
            *(_estimate(face, folder / output) for output in outputs),
        )
        for output, ours in zip(outputs, times, strict=True):
            what = f"estimate {face.name} -o {output}: times faster than a matched filter"
            rows.append((what, baseline / ours, f"{ours:.2f} against {baseline:.2f} s"))
        large, began = _write_scan(folder / "large.mat", side=1000, photons=15), time.perf_counter()
        with subprocess.Popen(_estimate(large, folder / "out.h5"), stderr=subprocess.PIPE) as child:
            _, status, usage = os.wait4(child.pid, 0)
        assert status == 0
        what = "estimate, a 1000×1000 scan of 15 photons per pixel: peak MB"
        return [*rows, (what, usage.ru_maxrss / 1024, f"{time.perf_counter() - began:.1f} s")]


def _estimate(recording: Path, output: Path) -> list[str]:
    return [*COMMAND, "estimate", str(recording), *FLAGS, "-o", str(output)]


def _write_scan(path: Path, *, side: int, photons: int) -> Path:
    """Cells of doubles, laid out by hand a column at a time: SciPy would take a minute."""
    rng, size = np.random.default_rng(0), (side, photons)
    cells = np.zeros((side, 14 + 2 * photons), "<u4")
    cells[:, :14] = [14, 48 + 8 * photons, 6, 8, 6, 0, 5, 8, photons, 1, 1, 0, 9, 8 * photons]
    head = [14, 40 + side * cells.nbytes, 6, 8, 1, 0, 5, 8, side, side, 0x20001]
    stream = zlib.compressobj(1)
    packed = [stream.compress(struct.pack("<11I4s", *head, b"Ts"))]
    for _ in range(side):
        signal, background = rng.normal(4000, 45, size).round(), rng.integers(1000, 8000, size)
        cells[:, 14:] = np.where(rng.random(size) < 0.9, signal, background).view("<u4")
        packed.append(stream.compress(cells))
    body = b"".join([*packed, stream.flush()])
    header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM"
    path.write_bytes(header + struct.pack("<II", 15, len(body)) + body)
    return path
