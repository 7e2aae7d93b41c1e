"""Getting ready for new estimation settings while the service runs.

Compiling holds the interpreter's lock for seconds on end, which would starve ingest. So a process
of its own, which is this module run as a program, fills the kernel cache first.
"""

import json
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numba.core import event

from ded_stream.estimation.frames import make_frame, prepare
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.counts import Counts, Sparse
from ded_stream.service.live_settings import estimation_values

log = logging.getLogger(__name__)


def prepare_change(settings: EstimateSettings, windows: Iterable[Counts]) -> None:
    """Load the kernels. Raises DedStreamError if the settings do not suit a run in progress."""
    try:
        with event.install_listener("numba:compile", _RefuseToCompile()):
            prepare(settings)
    except _NotCached:
        log.info("Compiling kernels for the new settings. Frames go on with the old ones.")
        _compile_in_own_process(settings)
        prepare(settings)
    for counts in windows:
        if not counts.final:
            make_frame(_one_dark_pixel(counts), replace(settings, corrections=None))


class _NotCached(BaseException):
    """Not an Exception, which Numba's own handlers might take for a typing error."""


class _RefuseToCompile(event.Listener):  # type: ignore[misc]
    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def on_start(self, started: Any) -> None:
        if threading.get_ident() == self._thread:
            raise _NotCached

    def on_end(self, ended: Any) -> None:
        pass


def _compile_in_own_process(settings: EstimateSettings) -> None:
    """If it fails, or has no cache to write to, the kernels are compiled here after all."""
    subprocess.run(
        [sys.executable, "-P", "-m", __name__],
        input=json.dumps(estimation_values(settings)).encode(),
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        capture_output=True,
    )


def _one_dark_pixel(like: Counts) -> Counts:
    rig = like.rig.replace(shape=(1, 1), whole_shape=None, first_pixel=0)
    zero = np.zeros(1, np.int64)
    no_photons = Sparse(np.zeros(2, np.int64), np.zeros(0, np.uint32))
    return Counts(replace(like.bins, rig=rig), "", "", (0, 1), False, zero + 1, zero, no_photons)


if __name__ == "__main__":
    prepare(EstimateSettings(**json.load(sys.stdin)))
