"""How long starting takes, and what an idle service costs. Linux only."""

import os
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks.offline import seconds_to_run
from tests.processes import COMMAND, Role

IDLE_S = 20


def _cpu_s(pid: int) -> float:
    threads = Path(f"/proc/{pid}/task").iterdir()
    return sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads) / 1e9


def _first_estimate_s() -> float:
    with tempfile.TemporaryDirectory() as folder:
        ded_stream = partial(subprocess.run, cwd=folder, check=True, capture_output=True)
        ded_stream([*COMMAND, "simulate", "-o", "street.mat"])
        empty_cache = os.environ | {"NUMBA_CACHE_DIR": folder}
        began = time.perf_counter()
        ded_stream([*COMMAND, "estimate", "street.mat", "-o", "street.npz"], env=empty_cache)
        return time.perf_counter() - began


def run() -> list[tuple[str, float, str]]:
    rows = [("--help, s", *seconds_to_run([*COMMAND, "--help"]), "")]
    with tempfile.TemporaryDirectory() as cache:
        for what in "first serve, which compiles", "warm serve":
            began = time.perf_counter()
            with Role("serve", env=os.environ | {"NUMBA_CACHE_DIR": cache}):
                rows.append((f"{what}: until ready, s", time.perf_counter() - began, ""))
    rows.append(("first estimate, which compiles, s", _first_estimate_s(), "to .npz"))
    with Role("serve") as service:
        before = _cpu_s(service.process.pid)
        time.sleep(IDLE_S)
        spent = _cpu_s(service.process.pid) - before
    return [*rows, ("An idle service, % of a core", 100 * spent / IDLE_S, f"over {IDLE_S} s")]
