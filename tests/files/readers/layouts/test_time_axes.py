"""A histogram's time axis fixes its origin and its step, whatever it is called."""

import numpy as np
import pandas as pd
import pytest
import xarray

import ded_stream as ded
from ded_stream.errors import DedStreamError
from tests.files.readers.layouts.scene import (
    AXIS_NS,
    BINS,
    CONTAINERS,
    CUBE,
    DELAY_NS,
    PULSE,
    TICKS,
    doubts_after_checking,
    doubts_of,
    stored,
)

ONE = CUBE[0, 0]
DELAY = DELAY_NS[0, 0]


@pytest.mark.parametrize("container", [*CONTAINERS, "text"])
@pytest.mark.parametrize("start_ns", [-200, 7, 3000])
def test_an_axis_gives_the_origin(tmp_path, container, start_ns):
    source = stored(tmp_path, container, {"lag_ns": AXIS_NS + start_ns, "N": ONE})
    assert not doubts_after_checking(source, DELAY + start_ns, **PULSE)


def test_with_a_period_a_delay_below_zero_belongs_to_the_pulse_before():
    source = {"time_ns": AXIS_NS - 20, "counts": ONE}
    assert not doubts_after_checking(source, DELAY - 20 + 32, period="32ns", **PULSE)


def test_the_gate_and_exclusions_are_on_the_axis_even_below_zero():
    glare = 90 * np.exp(-0.5 * ((AXIS_NS - 20) / 0.2) ** 2)
    source = {"time_ns": AXIS_NS - 200, "counts": ONE + glare.astype(int)}
    doubts_after_checking(source, 20 - 200, **PULSE)
    doubts_after_checking(source, DELAY - 200, range_gate="-199ns:-184ns", **PULSE)
    doubts_after_checking(source, DELAY - 200, exclude="-182ns:-178ns", **PULSE)
    with pytest.raises(DedStreamError, match="below zero"):
        ded.estimate(ONE, range_gate="-1ns:20ns", **TICKS)


@pytest.mark.parametrize("tick", ["40ps", "1ns"])
def test_without_a_unit_the_tick_is_a_bin_or_the_axis_unit(tick):
    source = {"t": AXIS_NS[100:], "cube": CUBE[..., 100:]}
    assert not doubts_after_checking(source, tick=tick, **PULSE)


def test_a_tick_that_contradicts_the_axis_leaves_no_pixel_valid():
    frame = ded.estimate({"t_ns": AXIS_NS, "cube": CUBE}, tick="55ps", **PULSE)
    assert "40 ps wide" in doubts_of(frame)
    assert not frame.valid.any()


@pytest.mark.parametrize("container", ["text", "bare", "npz"])
@pytest.mark.parametrize("names", [("bin", "counts"), ("index", "photons"), ("tick", "cts")])
def test_empty_bins_may_be_left_out(tmp_path, container, names):
    filled = np.flatnonzero(ONE)
    source = stored(tmp_path, container, dict(zip(names, (filled, ONE[filled]), strict=True)))
    assert not doubts_after_checking(source, DELAY, **TICKS)


def test_a_gap_that_cannot_have_been_empty_is_a_doubt():
    kept = np.r_[:100, 200:BINS]
    counts = ONE * 20 + np.random.default_rng(0).poisson(30, BINS)
    frame = ded.estimate({"t_ns": AXIS_NS[kept], "counts": counts[kept]}, **PULSE)
    assert "skips up to 100 bins" in doubts_of(frame)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_an_axis_with_a_hole_is_not_ignored(bad):
    with pytest.raises(DedStreamError, match="every bin its time"):
        ded.estimate({"t_ns": np.r_[bad, AXIS_NS[1:]], "counts": ONE}, **TICKS)


def test_a_matrix_of_times_and_counts_in_either_order():
    matrix = np.column_stack([AXIS_NS * 1000 + 5000, ONE]).round()
    settings = {"tick": "1ps", **PULSE}
    assert not doubts_after_checking(matrix, DELAY + 5, **settings)
    with pytest.raises(DedStreamError, match=r"reading:\n  --columns counts,time"):
        ded.estimate(matrix[:, ::-1], **settings)
    assert not doubts_after_checking(matrix[:, ::-1], DELAY + 5, columns="counts,time", **settings)


@pytest.mark.parametrize("container", ["text", "bare"])
@pytest.mark.parametrize("clock", [[1000, 1098, 1203], 1.7e9 + np.arange(4), np.arange(7) / 2])
def test_a_clock_before_each_histogram_is_no_bin(tmp_path, container, clock):
    rows = len(clock)
    bins = {f"b{at}": CUBE[0, :rows, at] for at in range(BINS)}
    source = stored(tmp_path, container, {"stamp": clock, **bins})
    assert not doubts_after_checking(source, DELAY_NS[0, :rows], **TICKS)
    assert ded.count(source, **TICKS).detected.sum() == CUBE[0, :rows].sum()


def test_a_few_curves_side_by_side(tmp_path):
    curves = dict(zip("abc", CUBE[0], strict=False))
    source = stored(tmp_path, "text", {"Time (ns)": AXIS_NS + 3, **curves})
    assert not doubts_after_checking(source, DELAY_NS[0, 1] + 3, variable="b", **PULSE)
    assert not doubts_after_checking(source, DELAY_NS[0, :3] + 3, layout="histograms", **PULSE)


def test_pandas_and_xarray_bring_their_axes():
    series = pd.Series(ONE, pd.Index(AXIS_NS + 5, name="t_ns"))
    assert not doubts_after_checking(series, DELAY + 5, **PULSE)
    axis = ("t", AXIS_NS - 3, {"units": "ns"})
    cube = xarray.DataArray(CUBE, dims=("y", "x", "t"), coords={"t": axis})
    assert not doubts_after_checking(cube, DELAY_NS - 3, **PULSE)


@pytest.mark.parametrize(
    ("separator", "point", "encoding"), [(";", ",", "cp1252"), ("\t", ".", "utf-16")]
)
def test_other_spellings_of_a_text_axis(tmp_path, separator, point, encoding):
    rows = [f"{t - 0.02:.5f}{separator}{n}" for t, n in zip(AXIS_NS / 1000, ONE, strict=True)]
    lines = ["Run 7", "", f"Zeit [µs]{separator}Anzahl", *rows[:9], "", *rows[9:]]
    (tmp_path / "a").write_text("\r\n".join(lines).replace(".", point), encoding)
    assert not doubts_after_checking(tmp_path / "a", DELAY - 20, **PULSE)


@pytest.mark.parametrize(
    ("spell", "message"),
    [
        (lambda ps: f"({-ps})" if ps < 0 else ps, r"line 2 .*\(4000\)"),
        (lambda ps: f"{ps:,}".replace(",", "."), "thousands separator"),
    ],
)
def test_a_spreadsheets_spelling_of_the_axis_is_refused(tmp_path, spell, message):
    rows = [f"{spell(40 * at - 4000)};{count}" for at, count in enumerate(ONE)]
    (tmp_path / "a").write_text("\n".join(["time_ps;counts", *rows]))
    with pytest.raises(DedStreamError, match=message):
        ded.estimate(tmp_path / "a", **TICKS)
