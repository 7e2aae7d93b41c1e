"""One scene's photons, to be written in each layout, and the depths that they must give."""

import h5py
import numpy as np

import ded_stream as ded
from tests.files.builders import save

METRES_PER_NS = 0.149896229
TICK_PS = 40
BINS = 800
PERIODS = 1200
SHAPE = (4, 7)
PULSE = {"pulse_sigma": "200ps"}
TICKS = {"tick": "40ps", **PULSE}
TIMED = {"period": "32ns", "dead_time": "10ns"}
CONTAINERS = ["6", "7.3", "h5", "npz", "python"]

DELAY_NS = np.linspace(12, 24, 28).reshape(SHAPE)


def _photons():
    """In time order, with at most one for each pixel and every other period."""
    rng = np.random.default_rng(0)
    rows = []
    for pixel in np.ndindex(SHAPE):
        signal = rng.normal(1000 * DELAY_NS[pixel], 200, rng.poisson(70))
        delay = np.r_[signal, rng.uniform(TICK_PS, TICK_PS * BINS, rng.poisson(25))]
        period = 2 * rng.choice(PERIODS // 2, len(delay), replace=False)
        rows.append(np.column_stack([np.tile(pixel, (len(delay), 1)), period, delay]))
    table = np.concatenate(rows).astype(np.int64)
    return table[np.lexsort((table[:, 3], table[:, 2]))].T


ROW, COLUMN, PERIOD, DELAY_PS = _photons()
TICK = DELAY_PS // TICK_PS
FIRST = (ROW == 0) & (COLUMN == 0)
AXIS_NS = np.arange(BINS) * TICK_PS / 1000
CUBE = np.zeros((*SHAPE, BINS), np.int64)
np.add.at(CUBE, (ROW, COLUMN, TICK), 1)


def lists(values=TICK):
    """Each pixel's values, row by row."""
    return [values[(row == ROW) & (column == COLUMN)] for row, column in np.ndindex(SHAPE)]


def padded(filler, dtype):
    array = np.full((ROW.max() + 1, COLUMN.max() + 1, 140), filler, dtype)
    for line, times in zip(array.reshape(-1, 140), lists(), strict=True):
        line[: len(times)] = times
    return array


def frames(filler, dtype):
    array = np.full((PERIODS, *SHAPE), filler, dtype)
    array[PERIOD, ROW, COLUMN] = TICK
    return array


def stored(folder, container, variables):
    """A source for `estimate`. The container "text" has a header, and "bare" has none."""
    path = folder / f"scene.{container}"
    if container == "python":
        return variables
    if container in ("text", "bare"):
        rows = zip(*(np.asarray(column).tolist() for column in variables.values()), strict=True)
        lines = [",".join(map(str, row)) for row in rows]
        path.write_text("\n".join([",".join(variables)] * (container == "text") + lines))
    elif container == "h5":
        with h5py.File(path, "w") as file:
            file.update(variables)
    elif container == "npz":
        np.savez(path, **variables)
    else:
        save(path, variables, container)
    return path


def doubts_after_checking(source, delay_ns=DELAY_NS, **settings):
    """The `file` warnings, once every pixel has proved valid and right."""
    frame = ded.estimate(source, threads=1, **settings)
    assert frame.depth.shape == np.atleast_2d(delay_ns).shape
    assert frame.valid.all()
    assert np.abs(frame.depth - METRES_PER_NS * np.asarray(delay_ns)).max() < 0.02
    return doubts_of(frame)


def doubts_of(frame):
    return " ".join(each["message"] for each in frame.warnings if each["code"] == "file")
