import logging
from fractions import Fraction

import numpy as np
import pytest

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.layouts.tables import cutting, tags
from ded_stream.files.simulated import write_recording
from ded_stream.model.rig import Rig
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene
from tests.files.builders import SIGMA, TIMED, counts_in, opened, save, tags_in

TIMES = np.cumsum(np.random.default_rng(0).integers(1, 3000, 20_000))
EXPECTED = np.column_stack(np.divmod(TIMES, 1000))


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(tags, "_ROWS_PER_READ", 3000)
    monkeypatch.setattr(cutting, "EVENTS_PER_PACKET", 700)
    monkeypatch.setattr(cutting, "_HELD_BACK", 50)


def npz(tmp_path, **columns):
    np.savez(tmp_path / "a.npz", **columns)
    return tmp_path / "a.npz"


@pytest.mark.parametrize("version", ["6", "7", "7.3"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("offset", [0, 0.5])
def test_the_papers_layout(tmp_path, version, dtype, offset):
    variables = {"tr": 40e-9, "binRes": 40e-12, "T_holdoff": 198.0, "OD": 1.0}
    variables["detTime"] = ((EXPECTED[:, 1:] + offset) * 0.04).astype(dtype)
    variables["frameNum"] = EXPECTED[:, :1].astype(float)
    path = save(tmp_path / "FGS.mat", variables, version)
    rig, _ = opened(path, **SIGMA)
    assert (rig.period_s, rig.tick_s, rig.gating) == (40e-9, 40e-12, "free-running")
    assert (rig.dead_time_s, rig.electronics_dead_time_s) == (200e-9, 80e-9)
    assert np.array_equal(tags_in(path, **SIGMA)[:, :2], EXPECTED)
    assert opened(path, dead_time=1e-9, **SIGMA)[0].dead_time_s == 1e-9


def test_absolute_times_with_settings_in_ticks(tmp_path, caplog):
    caplog.set_level(logging.INFO, "ded_stream")
    variables = {"tPhoton": TIMES * 1.0, "syncPeriod": 1000.0, "DT_detector": 500.0}
    path = save(tmp_path / "a.mat", variables, "7.3")
    with pytest.raises(DedStreamError, match="--tick") as error:
        opened(path, **SIGMA)
    assert "--period" not in str(error.value)
    assert np.array_equal(tags_in(path, tick=64e-12, **SIGMA)[:, :2], EXPECTED)
    assert opened(path, tick=64e-12, **SIGMA)[0].dead_time_s == 500 * 64e-12
    assert "free-running" in caplog.text


def test_a_rising_list_under_any_name_is_absolute_times(tmp_path):
    assert np.array_equal(tags_in(npz(tmp_path, stuff=TIMES), **TIMED)[:, :2], EXPECTED)


def test_a_period_that_is_no_whole_number_of_ticks_does_not_drift(tmp_path):
    exact = [divmod(time + Fraction(1, 2), Fraction("1000.3701")) for time in TIMES.tolist()]
    found = tags_in(npz(tmp_path, time=TIMES), **TIMED | {"period": 10.003701e-9})
    assert np.array_equal(found[:, 0], [period for period, _ in exact])
    assert np.abs(found[:, 1] + 0.5 - [float(phase) for _, phase in exact]).max() <= 0.5 + 1e-6


def test_ticks_past_the_period_fold_into_the_next(tmp_path):
    path = npz(tmp_path, period=[0, 1, 5], tick=[1003, 1, 1000])
    assert tags_in(path, **TIMED)[:, :2].tolist() == [[1, 1], [1, 3], [6, 0]]


def test_more_than_32_bits_of_periods_do_not_wrap(tmp_path):
    periods = [1, 2**32 + 5, 2**34, 2**45]
    path = npz(tmp_path, time=[period * 1000 + 7 for period in periods])
    assert tags_in(path, **TIMED)[:, :2].tolist() == [[period, 7] for period in periods]


def test_a_clock_that_started_long_before_adds_no_exposure(tmp_path):
    _, packets = opened(npz(tmp_path, time=TIMES + 10**15), **TIMED)
    assert packets[-1].span[1] == EXPECTED[-1, 0] - EXPECTED[0, 0] + 1


def test_photons_slightly_out_of_order_or_shuffled(tmp_path):
    swapped = TIMES.copy()
    swapped[[10, 11, 2999, 3000, -2, -1]] = TIMES[[11, 10, 3000, 2999, -1, -2]]
    for times in (swapped, np.random.default_rng(0).permutation(TIMES)):
        assert np.array_equal(tags_in(npz(tmp_path, time=times), **TIMED)[:, :2], EXPECTED)


@pytest.mark.parametrize("count", [20_000, 2000])
def test_a_counter_that_wrapped_is_refused(tmp_path, count):
    times = TIMES[:count] % (TIMES[count - 1] * 2 // 3)
    for others in ({}, {"channel": times % 2}):
        with pytest.raises(DedStreamError, match="wrapped"):
            opened(npz(tmp_path, time=times, **others), **TIMED)


def test_pulses_set_the_exposure(tmp_path, caplog):
    path = npz(tmp_path, period=[1, 4, 10], tick=[5, 5, 5])
    assert opened(path, pulses=50, **TIMED)[1][-1].span[1] == 50
    assert tags_in(path, pulses=10, **TIMED)[:, 0].tolist() == [0, 3, 9]
    assert len(tags_in(path, pulses=5, **TIMED)) == 2
    assert "1 photons come after" in caplog.text


def test_channels_are_pooled_unless_one_is_picked(tmp_path):
    channel = np.where(TIMES % 3, 2, 5)
    path = npz(tmp_path, time=TIMES, channel=channel)
    assert np.array_equal(tags_in(path, **TIMED)[:, 3], channel == 5)
    assert np.array_equal(tags_in(path, channel=5, **TIMED)[:, :2], EXPECTED[channel == 5])
    with pytest.raises(DedStreamError, match=r"\[2, 5\]"):
        opened(path, channel=0, **TIMED)


def test_an_array_listed_pixel_by_pixel(tmp_path):
    pixel = np.random.default_rng(1).integers(0, 6, len(TIMES))
    order = np.argsort(pixel, kind="stable")
    path = npz(tmp_path, time=TIMES[order], row=pixel[order] // 3, column=pixel[order] % 3)
    assert opened(path, **TIMED)[0].shape == (2, 3)
    assert np.array_equal(tags_in(path, **TIMED)[:, :3], np.column_stack([EXPECTED, pixel]))


def test_a_scan_is_not_mistaken_for_an_array(tmp_path):
    with pytest.raises(DedStreamError, match="dwells"):
        opened(npz(tmp_path, time=TIMES, pixel=np.arange(len(TIMES)) // 1000), **TIMED)


def test_ticks_without_periods_are_cells(tmp_path):
    path = npz(tmp_path, tick=[7, 3, 7], pixel=[3, 0, 3], shape=[2, 2])
    assert np.argwhere(counts_in(path, **TIMED)).tolist() == [[0, 0, 3], [1, 1, 7]]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"period": [1, 2, 3], "tick": [1, 2]}, "3 values for 2 photons"),
        ({"period": [1.5, 2], "tick": [1, 2]}, "whole numbers"),
        ({"period": [1, 2**60], "tick": [1, 2]}, "limit"),
        ({"period": [1, 2], "tick": [1, 2], "pixel": [0, 10**12]}, "limit"),
        ({"period": [1, 2], "tick": [1, 2], "pixel": [0, 4], "shape": [2, 2]}, "outside"),
        ({"period": [1, 2], "tick": [1, 2], "dwells": [[0, 5, 9], [0, 0, 5]]}, "time order"),
    ],
)
def test_absurd_tables_are_refused(tmp_path, columns, message):
    with pytest.raises(DedStreamError, match=message):
        opened(npz(tmp_path, **columns), **TIMED)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"shape": (2, 3), "channels": 2, "gating": "synchronous"},
        {"shape": (2, 3), "scan": True},
        {"reversed": True, "period_s": 100.03e-9},
        {"pulse_sigma_s": None, "pulse": {"step_s": 1e-9, "values": (1, 4, 2)}},
    ],
)
def test_simulated_recordings_open_with_no_flags(tmp_path, changes):
    base = {"shape": (1, 1), "period_s": 100e-9, "tick_s": 1e-10, "dead_time_s": 50e-9}
    rig = Rig(**base | {"gating": "free-running", "pulse_sigma_s": 1e-9} | changes)
    scene, dwell = Scene(depth=5.0, signal=1.0, background=1.0), 500 if rig.scan else None
    made = list(simulate(rig, scene, periods=3000, seed=0, dwell=dwell))
    write_recording(tmp_path / "a.mat", made, scene)
    found, packets = opened(tmp_path / "a.mat")

    def summary(run):
        events, watched = [], np.zeros(rig.pixels)
        for packet in run:
            columns = packet.period + packet.span[0], packet.tick, packet.channel
            columns += () if rig.scan else (packet.pixel,)
            events += zip(*(column.tolist() for column in columns if len(column)), strict=True)
            for pixel, first, end in packet.dwells if rig.scan else [(0, *packet.span)]:
                watched[pixel] += end - first
        return sorted(events), watched.tolist()

    assert found.as_dict() == rig.as_dict()
    assert summary(packets) == summary(made)
