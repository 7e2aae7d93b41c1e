"""Tables whose columns have other names or none, and those with a channel for the sync."""

import numpy as np
import pytest

import ded_stream as ded
from ded_stream.errors import DedStreamError
from tests.files.readers.layouts.scene import (
    COLUMN,
    CONTAINERS,
    CUBE,
    DELAY_NS,
    DELAY_PS,
    FIRST,
    PERIOD,
    PERIODS,
    PULSE,
    ROW,
    SHAPE,
    TICK,
    TICKS,
    TIMED,
    doubts_after_checking,
    doubts_of,
    stored,
)

SINCE_START_PS = (PERIOD * 32_000 + DELAY_PS)[FIRST]
DELAY = DELAY_NS[0, 0]


@pytest.mark.parametrize("container", ["text", "6", "npz", "python"])
@pytest.mark.parametrize("names", [("v", "u"), ("row", "pixel"), ("row", "channel")])
def test_pixels_under_other_names_are_never_pooled(tmp_path, container, names):
    columns = {names[0]: ROW, names[1]: COLUMN, "period": PERIOD, "tick": TICK}
    source = stored(tmp_path, container, columns)
    with pytest.raises(DedStreamError, match="--columns row,column,period,tick"):
        ded.estimate(source, **TICKS, **TIMED)
    assert not doubts_after_checking(source, columns="row,column,period,tick", **TICKS, **TIMED)


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_matrix_with_a_row_per_photon(tmp_path, container):
    matrix = np.column_stack([TICK, 0 * TICK + 7, ROW + 4 * COLUMN])
    source = stored(tmp_path, container, {"events": matrix})
    with pytest.raises(DedStreamError, match="--columns"):
        ded.estimate(source, layout="table", **TICKS)
    told = {"columns": "tick,-,pixel", "shape": SHAPE, "pixel_order": "column"}
    assert not doubts_after_checking(source, **told, **TICKS)


def test_a_row_for_each_filled_bin():
    row, column, tick = np.nonzero(CUBE)
    source = {"y": row, "x": column, "tick": tick, "n": CUBE[row, column, tick]}
    with pytest.raises(DedStreamError, match="--columns row,column,tick,counts"):
        ded.estimate(source, **TICKS)
    assert not doubts_after_checking(source, columns="row,column,tick,counts", **TICKS)


def test_columns_in_another_order_than_the_header_are_refused():
    source = {"tick": TICK, "period": PERIOD, "a": ROW, "b": COLUMN}
    with pytest.raises(DedStreamError, match="the file's order"):
        ded.estimate(source, columns="row,column,period,tick", **TICKS, **TIMED)


@pytest.mark.parametrize("order", [1, -1])
def test_times_and_channels_without_a_header(tmp_path, order):
    columns = {"time": SINCE_START_PS, "channel": np.arange(FIRST.sum()) % 3 // 2 + 1}
    columns = dict(list(columns.items())[::order])
    source = stored(tmp_path, "bare", columns)
    settings = {"tick": "1ps", **PULSE, **TIMED}
    with pytest.raises(DedStreamError, match=f"reading:\n  --columns {','.join(columns)}"):
        ded.estimate(source, **settings)
    assert not doubts_after_checking(source, DELAY, columns=list(columns), **settings)


@pytest.mark.parametrize("stretch", [1, 9973])
def test_periods_and_ticks_need_no_header_however_dim_the_light(tmp_path, stretch):
    source = stored(tmp_path, "bare", {"a": PERIOD[FIRST] * stretch, "b": TICK[FIRST]})
    assert not doubts_after_checking(source, DELAY, **TICKS, **TIMED)


@pytest.mark.parametrize(("name", "unit_ps"), [("time_ps", 1), ("time_ns", 1000)])
@pytest.mark.parametrize(("divider", "detuning"), [(1, 0), (4, 3e-4), (16, -5e-5)])
def test_photons_are_timed_from_the_sync_channel(name, unit_ps, divider, detuning):
    period_ps = 32_000 * (1 + detuning)
    syncs = np.arange(0, 100 * PERIODS + 16, divider) * period_ps
    photons = 100 * PERIOD[FIRST] * period_ps + DELAY_PS[FIRST]
    times = np.rint(np.r_[syncs, photons] + 123_456_789)
    order = np.argsort(times)
    source = {name: times[order] / unit_ps, "ch": np.where(order < len(syncs), 5, 2)}
    with pytest.raises(DedStreamError, match="--sync-channel 5"):
        ded.estimate(source, **PULSE, **TIMED)
    assert not doubts_after_checking(source, DELAY, sync_channel=5, **PULSE, **TIMED)


def test_fractions_of_a_nanosecond_are_kept_in_a_long_run():
    times_ps = (PERIOD * 32_000_000 + DELAY_PS)[FIRST]
    assert not doubts_after_checking({"time_ns": times_ps / 1000}, DELAY, **PULSE, **TIMED)


@pytest.mark.parametrize(
    "degrade",
    [
        lambda seconds: seconds.astype(np.float32),
        lambda seconds: seconds.astype(np.float32).astype(float),
        lambda seconds: seconds.astype(np.float32).astype(float).round(11),
        lambda seconds: seconds.round(8),
    ],
)
def test_too_few_digits_leave_no_pixel_valid(degrade):
    frame = ded.estimate({"time_s": degrade(0.32 + SINCE_START_PS / 1e12)}, **PULSE, **TIMED)
    assert "too few digits" in doubts_of(frame)
    assert not frame.valid.any()
