"""Arrays of photon times are never taken for counts, and are read once their layout is told."""

import numpy as np
import pytest

import ded_stream as ded
from ded_stream.errors import DedStreamError
from tests.files.readers.layouts import scene
from tests.files.readers.layouts.scene import (
    CONTAINERS,
    CUBE,
    DELAY_NS,
    DELAY_PS,
    FIRST,
    PULSE,
    SHAPE,
    TICK,
    TICKS,
    doubts_after_checking,
    doubts_of,
    stored,
)

FILLERS = [(0, float), (-1, np.int16), (65535, np.uint16), (999, np.int32)]


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize(("filler", "dtype"), FILLERS)
@pytest.mark.parametrize(
    ("layout", "write"), [("photon-times", scene.padded), ("frames", scene.frames)]
)
def test_the_likeliest_reading_is_the_right_one(tmp_path, container, filler, dtype, layout, write):
    source = stored(tmp_path, container, {"data": write(filler, dtype)})
    with pytest.raises(DedStreamError, match=f"reading:\n  --layout {layout} --no-photon {filler}"):
        ded.estimate(source, **TICKS)
    told = {"layout": layout, "no_photon": filler, **TICKS}
    counts = ded.count(source, bin_width="40ps", range_gate="0ns:32ns", **told)
    assert np.array_equal(counts.detected, CUBE)


def test_nan_is_always_a_filler():
    assert not doubts_after_checking(scene.padded(np.nan, np.float32), **TICKS)
    assert not doubts_after_checking(scene.frames(np.nan, float), layout="frames", **TICKS)


def test_a_filler_that_nobody_named_is_left_out_with_a_doubt():
    doubts = doubts_after_checking(scene.frames(4095, np.uint16), layout="frames", **TICKS)
    assert "--no-photon 4095" in doubts


def test_counts_that_are_called_times_leave_no_pixel_valid():
    frame = ded.estimate(CUBE, layout="photon-times", no_photon=0, **TICKS)
    assert "--layout histograms" in doubts_of(frame)
    assert not frame.valid.any()


@pytest.mark.parametrize("container", ["npz", "bare"])
@pytest.mark.parametrize(
    ("times", "tick"),
    [(TICK[FIRST], "40ps"), (DELAY_PS[FIRST], "1ps"), (DELAY_PS[FIRST] / 1000, "1ns")],
)
def test_a_flat_list_is_one_pixel(tmp_path, container, times, tick):
    source = stored(tmp_path, container, {"values": times})
    with pytest.raises(DedStreamError, match="--layout photon-times"):
        ded.estimate(source, tick=tick, **PULSE)
    told = {"layout": "photon-times", "tick": tick, **PULSE}
    assert not doubts_after_checking(source, DELAY_NS[0, 0], **told)


@pytest.mark.parametrize("arrange", [np.sort, np.random.default_rng(1).permutation])
def test_a_bright_returns_times_are_not_taken_for_counts_although_they_scatter_alike(arrange):
    rng = np.random.default_rng(0)
    ticks = np.r_[rng.normal(100, 10, 900), rng.uniform(0, 250, 20)].astype(int)
    with pytest.raises(DedStreamError, match="--layout photon-times"):
        ded.estimate(arrange(ticks), tick="40ps", pulse_sigma="400ps")


def test_lists_of_several_lengths_in_python_and_in_text(tmp_path):
    by_column = [scene.lists()[row * 7 + column] for column in range(7) for row in range(4)]
    told = {"shape": SHAPE, "pixel_order": "column", **TICKS}
    assert not doubts_after_checking(by_column, **told)
    (tmp_path / "a").write_text("\n".join(" ".join(map(str, times)) for times in by_column))
    with pytest.raises(DedStreamError, match="--layout photon-times"):
        ded.estimate(tmp_path / "a", **told)
    assert not doubts_after_checking(tmp_path / "a", layout="photon-times", **told)


def test_a_text_frame_with_no_photon_still_counts_as_a_frame(tmp_path):
    codes = np.r_[np.full((2, 7), 300), scene.frames(0, int)[:, 0]]
    (tmp_path / "a").write_text("\n".join(",".join(str(c or "") for c in row) for row in codes))
    told = {"layout": "frames", "no_photon": 0, **TICKS}
    text, array = (ded.count(source, **told) for source in (tmp_path / "a", codes))
    assert np.array_equal(text.armed, array.armed)


def test_times_in_ns_that_are_called_ticks_leave_no_pixel_valid():
    times = scene.lists(DELAY_PS / 1000)
    frame = ded.estimate(times, **TICKS)
    assert "--tick 1ns" in doubts_of(frame)
    assert not frame.valid.any()
    assert not doubts_after_checking(times, shape=SHAPE, tick="1ns", **PULSE)


@pytest.mark.parametrize("grid_ps", [250, 390.625])
def test_background_on_a_coarse_grid_is_no_row_of_returns(grid_ps):
    codes = np.random.default_rng(0).integers(0, 60, (9, 1500))
    frame = ded.estimate(
        np.rint(codes * grid_ps), layout="photon-times", tick="1ps", pulse_sigma="70ps"
    )
    assert "lie on a grid" in doubts_of(frame)
    assert not frame.valid.any()


def test_a_pulse_is_measured_on_the_grid_that_the_times_lie_on():
    times = scene.lists(DELAY_PS // 100 * 100 + 50)
    assert not doubts_after_checking(times, shape=SHAPE, tick="1ps")
