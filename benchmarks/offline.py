"""`estimate` on a real scene, against the script that it replaces. Both as whole processes."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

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


def seconds_to_run(command: list[str], repeats: int = 3) -> float:
    """The best of a few, after one to warm the caches."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        times.append(time.perf_counter() - began)
    return min(times[1:])


def run() -> list[tuple[str, float, str]]:
    if not FACE.exists():
        return [("Not run: point DED_STREAM_TEST_DATA at the recordings", float("nan"), "")]
    baseline, rows = seconds_to_run([sys.executable, "-c", MATCHED_FILTER, str(FACE)]), []
    with tempfile.TemporaryDirectory() as folder:
        for name in "face.h5", "face.png":
            output = ["-o", str(Path(folder, name))]
            ours = seconds_to_run([*COMMAND, "estimate", str(FACE), *FLAGS, *output])
            what = f"estimate data_face.mat -o {name}: times faster than a matched filter"
            rows.append((what, baseline / ours, f"{ours:.2f} against {baseline:.2f} s"))
    return rows
