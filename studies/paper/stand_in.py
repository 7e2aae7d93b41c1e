"""A simulated stand-in for the paper's recording and its pulse, in their files' layouts.

The rig and the scene have the values that the paper prints. The pulse is invented.
"""

from pathlib import Path

import numpy as np
from scipy.io import loadmat, savemat
from scipy.stats import exponnorm

from ded_stream import Rig
from ded_stream.files.simulated import write_recording
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene
from ded_stream.units import METRES_PER_SECOND_OF_DELAY
from studies.paper.recording import BIN_WIDTH_S, DEAD_TIME_S

PERIODS = 9_999_925
THETA = (0.2620, 17.933, 0.002469)

_TICK_S = 40e-12
_PULSE_STEP_S = 8e-12
_JITTER_S, _TAIL_S = 120e-12, 200e-12
_THEIR_VARIABLES = ("detTime", "frameNum", "tr", "binRes")


def write(folder: Path, periods: int = PERIODS) -> tuple[Path, Path]:
    """The recording's path, and the pulse's."""
    recording, calibration = folder / "simulated.mat", folder / "simulated_laser_calib.mat"
    times = np.arange(0, 100e-9, _PULSE_STEP_S)
    shape = exponnorm.pdf(times, _TAIL_S / _JITTER_S, loc=1e-9, scale=_JITTER_S)
    shape /= shape.max()
    savemat(calibration, {"smoothPulseShape": shape + 1e-3, "binRes": _PULSE_STEP_S})

    rig = Rig(
        shape=(1, 1),
        period_s=100e-9,
        tick_s=_TICK_S,
        dead_time_s=DEAD_TIME_S,
        gating="free-running",
        pulse={"step_s": _PULSE_STEP_S, "values": shape[times < 5e-9].tolist()},
    )
    signal, delay, background = THETA
    depth = delay * BIN_WIDTH_S * METRES_PER_SECOND_OF_DELAY
    scene = Scene(depth, signal, background * rig.cycle_s / BIN_WIDTH_S)
    write_recording(recording, simulate(rig, scene, periods=periods, seed=14))
    # Without our own variables, the reader has no more to go on than in the real file.
    theirs = loadmat(recording, variable_names=_THEIR_VARIABLES)
    savemat(recording, {name: theirs[name] for name in _THEIR_VARIABLES} | {"T_holdoff": 198.0})
    return recording, calibration
