import logging

import numpy as np
import pytest

from ded_stream.errors import DedStreamError
from tests.files.builders import SIGMA, TICKS, cells_of, counts_in, opened, random_cube, save

CUBE = random_cube()
FLAGS = {"period": 10e-9, **TICKS}


def one_cell(times):
    cells = np.empty((1, 1), object)
    cells[0, 0] = np.asarray(times)
    return cells


@pytest.mark.parametrize("version", ["6", "7", "7.3"])
@pytest.mark.parametrize("dtype", [np.uint16, np.int32, np.uint64, np.float32, np.float64])
@pytest.mark.parametrize("columns", [True, False])
def test_any_version_type_and_orientation_reads_alike(tmp_path, version, dtype, columns):
    cells = cells_of(CUBE, dtype, columns=columns)
    path = save(tmp_path / "scan.anything", {"whatever": cells}, version)
    assert np.array_equal(counts_in(path, **FLAGS), CUBE)


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_cells_are_found_inside_a_struct_among_other_things(tmp_path, version):
    notes = np.array([["a note", np.eye(2)]], object)
    inner = {"scan": {"arrivals": cells_of(CUBE), "pulse_num": 700.0}, "who": "Zoë", "notes": notes}
    path = save(tmp_path / "a.mat", {"data": inner, "x": np.arange(50.0)}, version)
    assert np.array_equal(counts_in(path, **FLAGS), CUBE)
    rig, packets = opened(path, **FLAGS)
    assert rig.nominal_dwell is None
    assert packets[0].dwells[:2].tolist() == [[0, 0, 700], [1, 700, 1400]]


def test_several_candidates_are_listed_and_one_can_be_chosen(tmp_path):
    other = random_cube(seed=5)
    path = save(tmp_path / "a.mat", {"near": cells_of(CUBE), "s": {"far": cells_of(other)}})
    with pytest.raises(DedStreamError, match=r"(?s)near \(3×4 cells\), s.far .*--variable"):
        opened(path, **FLAGS)
    for name in ("far", "s.far", "s"):
        assert np.array_equal(counts_in(path, variable=name, **FLAGS), other)
    with pytest.raises(DedStreamError, match=r"no --variable nowhere.*near"):
        opened(path, variable="nowhere", **FLAGS)


def test_low_flux_and_rates_for_a_dwell_are_said(tmp_path, caplog):
    caplog.set_level(logging.INFO, "ded_stream")
    rig, _ = opened(save(tmp_path / "a.mat", {"t": cells_of(CUBE)}), **TICKS)
    assert (rig.scan, rig.period_index, rig.dead_time_s, rig.period_s) == (True, False, 0, None)
    assert rig.nominal_dwell > 100 * CUBE.sum(-1).max()
    assert all(word in caplog.text for word in ("low", "dwell", "--range-gate"))


def test_a_dead_time_needs_the_period_and_the_pulses(tmp_path):
    path = save(tmp_path / "a.mat", {"t": cells_of(CUBE)})
    with pytest.raises(DedStreamError, match=r"--period.*--pulses"):
        opened(path, dead_time=5e-9, **TICKS)
    assert opened(path, dead_time=5e-9, pulses=900, **FLAGS)[0].mask_s == 5e-9


@pytest.mark.parametrize("period", [None, 100e-9])
def test_a_gate_is_found_where_the_background_stops_short(tmp_path, period):
    times = np.random.default_rng(0).integers(1000, 8000, 50_000)
    rig, _ = opened(save(tmp_path / "a.mat", {"t": one_cell(times)}), period=period, **TICKS)
    assert rig.range_gate_s == pytest.approx((10e-9, 80e-9), rel=1e-3)


def test_a_pulse_without_background_is_not_taken_for_a_gate(tmp_path):
    times = np.random.default_rng(0).normal(500, 10, 5000).round()
    path = save(tmp_path / "a.mat", {"t": one_cell(times)})
    assert opened(path, **FLAGS)[0].range_gate_s is None
    start, end = opened(path, **TICKS)[0].range_gate_s
    assert start < 4e-9 and end > 6e-9


def test_photons_after_a_given_gate_are_reported(tmp_path, caplog):
    path = save(tmp_path / "a.mat", {"t": cells_of(CUBE)})
    assert np.array_equal(counts_in(path, range_gate=(0, 5e-9), **TICKS), CUBE[..., :500])
    assert f"{CUBE[..., 500:].sum()} photons come after" in caplog.text


def test_late_photons_fold_into_a_period_that_is_no_whole_number_of_ticks(tmp_path):
    path = save(tmp_path / "a.mat", {"t": one_cell([3, 100, 101, 205])})
    assert opened(path, period=1.004e-9, **TICKS)[1][0].tick.tolist() == [3, 100, 1, 4]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_fractions_of_the_unit_are_kept(tmp_path, dtype):
    cells = cells_of(CUBE, np.float64) * 0.01
    for pixel in np.ndindex(cells.shape):
        cells[pixel] = cells[pixel].astype(dtype)
    path = save(tmp_path / "a.mat", {"t": cells})
    assert np.array_equal(counts_in(path, tick=1e-9, period=10e-9, **SIGMA), CUBE)


@pytest.mark.parametrize("bad", [np.inf, -1.0, 1e30])
def test_what_cannot_be_a_time_is_refused(tmp_path, bad):
    with pytest.raises(DedStreamError, match="no time"):
        opened(save(tmp_path / "a.mat", {"t": one_cell([1.0, bad])}), **FLAGS)


def test_a_scan_without_a_photon_still_opens(tmp_path):
    path = save(tmp_path / "a.mat", {"t": cells_of(0 * CUBE)})
    assert counts_in(path, **TICKS).sum() == 0


def test_long_scans_and_crowded_pixels_are_cut_into_packets(tmp_path):
    cube = random_cube((2, 3)) * 3000
    cube[1, 1, 400] = 2**21
    path = save(tmp_path / "a.mat", {"t": cells_of(cube)}, "6")
    assert np.array_equal(counts_in(path, **FLAGS), cube)
    assert max(len(packet.tick) for packet in opened(path, **FLAGS)[1]) <= 2**20


def test_a_camera_is_credited_only_with_the_time_it_was_armed(tmp_path):
    frames, periods, rate = 20_000, 100, 0.012
    first = np.random.default_rng(0).geometric(rate, frames)
    fired = np.flatnonzero(first <= periods)
    variables = {"D": one_cell(fired % 7 + 50), "F": one_cell(fired + 1)}
    path = save(tmp_path / "a.mat", variables)
    _, start, end = opened(path, pulses=frames * periods, **FLAGS)[1][0].dwells[0]
    assert end - start == pytest.approx(np.minimum(first, periods).sum(), rel=0.02)
    assert opened(path, pulses=frames, **FLAGS)[0].gating == "synchronous"
