"""Histograms that are not quite counts, or whose axes, shape or dead times are not plain."""

import numpy as np
import pytest
import scipy.sparse

import ded_stream as ded
from ded_stream.errors import DedStreamError
from tests.files.builders import opened, save
from tests.files.readers.layouts.scene import (
    BINS,
    CUBE,
    DELAY_NS,
    SHAPE,
    TICKS,
    doubts_after_checking,
    doubts_of,
    stored,
)


@pytest.mark.parametrize("edge", [0, -1])
def test_a_spike_in_an_edge_bin_is_no_return(edge):
    cube = CUBE.copy()
    cube[..., edge] += 400
    assert "spike" in doubts_after_checking(cube, **TICKS)


def test_a_bright_return_just_inside_the_edge_is_kept():
    counts = np.random.default_rng(0).poisson([50, 9000, 12_000, 5000, *[50] * 20])
    assert ded.count(counts, bin_width="40ps", **TICKS).detected.sum() == counts.sum()


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
def test_fractions_keep_their_total(form):
    shared = (0.7 * CUBE + 0.3 * np.roll(CUBE, 1, axis=2)).reshape(-1, BINS).T
    assert "fractional" in doubts_after_checking(form(shared), shape=SHAPE, **TICKS)
    assert ded.count(form(shared), **TICKS).detected.sum() == CUBE.sum()


def test_rates_leave_no_pixel_valid():
    frame = ded.estimate({"counts": CUBE * 25}, **TICKS)
    assert "multiple of 25" in doubts_of(frame)
    assert not frame.valid.any()


@pytest.mark.parametrize("container", ["7", "7.3", "python"])
@pytest.mark.parametrize("order", ["row", "column"])
def test_a_flat_list_of_pixels_takes_its_shape(tmp_path, container, order):
    rows = CUBE.reshape(-1, BINS, order="C" if order == "row" else "F")
    source = stored(tmp_path, container, {"spad": scipy.sparse.csc_array(rows.astype(float))})
    assert not doubts_after_checking(source, shape=SHAPE, pixel_order=order, **TICKS)


def test_a_shape_must_fit_unless_it_comes_from_a_settings_file(tmp_path):
    with pytest.raises(DedStreamError, match="has 4×7 pixels, but --shape is 8×8"):
        ded.estimate(CUBE, shape=(8, 8), **TICKS)
    (config := tmp_path / "rig.toml").write_text('shape = "8x8"')
    assert not doubts_after_checking(CUBE, config=config, **TICKS)
    config.write_text('shape = "4x7"')
    assert not doubts_after_checking(CUBE.reshape(-1, BINS), config=config, **TICKS)
    with pytest.raises(DedStreamError, match="--shape is 8×8"):
        ded.estimate(CUBE, config=config, shape=(8, 8), **TICKS)


def test_a_patchy_background_is_not_taken_for_time():
    rng = np.random.default_rng(0)
    rows = np.tile(CUBE.reshape(-1, BINS), (20, 1))
    rows += rng.poisson(rng.random((len(rows), 1)) ** 8, rows.shape)
    with pytest.raises(DedStreamError, match="--bin-axis 1: 560 pixels of 800 bins"):
        ded.estimate(scipy.sparse.csc_array(rows), **TICKS)
    doubts_after_checking(rows, np.tile(DELAY_NS, (20, 1)), shape=(80, 7), **TICKS)


def bright_cube(shape, sigma, *, floor=0.0, tail=0.0, ripple=0.0):
    bins = np.arange(shape[-1])
    late = bins - shape[-1] * np.linspace(0.3, 0.6, shape[0] * shape[1]).reshape(*shape[:2], 1)
    pulse = np.exp(-0.5 * (late / sigma) ** 2) + tail * (late > 0) * np.exp(-abs(late) / 100)
    return np.random.default_rng(0).poisson(1e5 * (pulse + floor) * (1 + ripple * (-1) ** bins))


@pytest.mark.parametrize(
    "cube",
    [
        bright_cube((8, 8, 400), 2, tail=1),
        bright_cube((32, 32, 256), 5),
        bright_cube((40, 30, 24), 4),
        bright_cube((20, 20, 32), 2, floor=4),
        bright_cube((4, 5, 128), 0.5, floor=0.01, ripple=0.2),
    ],
    ids=["decay", "slope", "few bins", "high floor", "uneven bins"],
)
def test_bright_counts_need_no_layout_and_draw_no_doubt(tmp_path, cube):
    rig, packets = opened(save(tmp_path / "a", {"x": cube}), tick=4e-11, pulse_sigma=8e-11)
    assert (rig.shape, rig.doubts) == (cube.shape[:2], ())
    assert sum(packet.events for packet in packets) == cube.sum()


def rapp(folder, **dead_times_ns):
    save(folder / "a_Details.mat", {"Resolution": 40.0, "SyncRate": 1 / 32e-9})
    return save(folder / "a_Histograms_1000.mat", {"histMat": CUBE, **dead_times_ns})


def test_rapps_histograms_state_their_dead_times_in_ns(tmp_path):
    rig, _ = opened(rapp(tmp_path, td=198.0, te=80.0), pulses=1000, pulse_sigma=2e-10)
    assert (rig.dead_time_s, rig.electronics_dead_time_s) == pytest.approx((198e-9, 80e-9))


def test_histograms_behind_slower_electronics_are_refused_only_at_high_flux(tmp_path):
    path = rapp(tmp_path, td=50.0, te=80.0)
    with pytest.raises(DedStreamError, match=r"only time tags.*--dead-time 80ns"):
        ded.estimate(path, pulses=400, pulse_sigma="200ps")
    frame = ded.estimate(path, pulses=100_000, pulse_sigma="200ps")
    assert frame.reflectivity.mean() == pytest.approx(70 / 100_000, rel=0.07)
