"""`ded-stream estimate` on scans in MAT files: its time against a plain script's, and its memory.

Run it with `python benchmarks/files.py`. It needs Linux or macOS, and uses data_face.mat if
DED_STREAM_TEST_DATA holds it, or else a simulated scan of the same size.
"""

import os
import struct
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path

import numpy as np

FLAGS = ["--tick", "8ps", "--pulse-sigma", "360ps", "--pulses", "100"]

MATCHED_FILTER = """
import sys, numpy as np, scipy.fft, scipy.io
cells = scipy.io.loadmat(sys.argv[1])["Ts"]
pulse = np.exp(-0.5 * ((np.arange(8192) - 4096) / 45) ** 2).astype(np.float32)
spectrum = scipy.fft.rfft(np.fft.ifftshift(pulse))
for cell in cells.flat:
    counts = np.bincount(cell.ravel().astype(int), minlength=8192).astype(np.float32)
    scipy.fft.irfft(scipy.fft.rfft(counts) * spectrum).argmax()
"""


def run() -> list[tuple[str, float, str]]:
    """Rows of (what, ratio, detail)."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        default = Path(__file__).parents[2] / "shared" / "data"
        face = Path(os.environ.get("DED_STREAM_TEST_DATA", default), "lidar", "data_face.mat")
        if not face.exists():
            face = _write_scan(folder / "simulated.mat", side=340, photons=8)

        def estimate(path):
            return _cost("-m", "ded_stream", "estimate", path, *FLAGS, "-o", folder / "out.h5")

        ours = min(estimate(face)[0] for _ in range(3))  # The first may compile.
        theirs, _ = _cost("-c", MATCHED_FILTER, face)
        seconds, peak = estimate(_write_scan(folder / "large.mat", side=1000, photons=15))
    return [
        (
            f"loadmat and a matched filter's time over `estimate`'s, on {face.name}",
            theirs / ours,
            f"{theirs:.1f} s and {ours:.1f} s of CPU, start-up included",
        ),
        (
            "peak memory in GB, for a 1000×1000 scan of 15 photons a pixel",
            peak / 1e9,
            f"{seconds:.1f} s of CPU",
        ),
    ]


def _cost(*arguments):
    """CPU seconds and peak bytes of a Python process."""
    with subprocess.Popen([sys.executable, *arguments], stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed")
    unit = 1 if sys.platform == "darwin" else 1024
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * unit


def _write_scan(path, *, side, photons):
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


if __name__ == "__main__":
    for what, ratio, detail in run():
        print(f"{what}: {ratio:.2f} ({detail})")
