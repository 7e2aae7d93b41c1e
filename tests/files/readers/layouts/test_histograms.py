import json

import h5py
import numpy as np
import pytest
import scipy.sparse

from ded_stream.errors import DedStreamError
from ded_stream.files.readers import variables
from ded_stream.files.readers.layouts.histograms import dense
from tests.files.builders import SIGMA, TICKS, counts_in, opened, random_cube, save

CUBE = random_cube((5, 6))


def write(path, kind, cube):
    if kind in ("6", "7", "7.3"):
        return save(path, {"data": cube}, kind)
    if kind == "h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("scan/data", data=cube, compression="gzip")
    elif kind == "json":
        path.write_text(json.dumps({"data": cube.tolist()}))
    else:
        with path.open("wb") as file:
            getattr(np, kind)(file, cube)
    return path


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize(
    "kind", ["6", "7", "7.3", "h5", "json", "save", "savez", "savez_compressed"]
)
def test_bins_on_any_axis_in_any_container(tmp_path, monkeypatch, kind, axis):
    monkeypatch.setattr(variables, "VALUES_PER_SLAB", 12_000)
    monkeypatch.setattr(dense, "_VALUES_PER_PACKET", 5000)
    path = write(tmp_path / "cube", kind, np.moveaxis(CUBE, 2, axis).astype(float))
    assert np.array_equal(counts_in(path, **TICKS), CUBE)


def test_the_counts_tell_the_axis_when_the_shape_cannot(tmp_path):
    cube = random_cube((40, 40), 40) * 5
    path = write(tmp_path / "cube", "save", np.moveaxis(cube, 2, 1))
    assert np.array_equal(counts_in(path, **TICKS), cube)


def test_an_unclear_axis_is_asked_for(tmp_path):
    path = write(tmp_path / "cube", "save", np.random.default_rng(0).poisson(5, (30, 30, 30)))
    with pytest.raises(DedStreamError, match="--bin-axis"):
        opened(path, **TICKS)
    assert opened(path, bin_axis=1, **TICKS)[0].shape == (30, 30)


def test_one_histogram_and_a_row_of_them(tmp_path):
    for cube in (CUBE[0, 0], CUBE[0], CUBE[0].T):
        counts = counts_in(write(tmp_path / "a", "save", cube), **TICKS)
        assert np.array_equal(counts.squeeze(), cube if cube.shape[-1] == 1000 else cube.T)


def test_counts_beyond_32_bits_do_not_wrap(tmp_path):
    cube = (CUBE > 0).astype(np.int32) * 2**28
    _, packets = opened(write(tmp_path / "a", "7", cube), **TICKS)
    assert sum(packet.events for packet in packets) == np.count_nonzero(CUBE) * 2**28 > 2**32


def test_bins_past_the_period_fold_into_it(tmp_path):
    counts = counts_in(write(tmp_path / "a", "save", CUBE), period=5e-9, **TICKS)
    assert np.array_equal(counts, CUBE[..., :500] + CUBE[..., 500:])


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_a_sparse_matrix_in_a_cell_is_a_square_image(tmp_path, version):
    cube = random_cube((4, 4))
    cell = np.empty((1, 1), object)
    cell[0, 0] = scipy.sparse.csc_array(cube.reshape(16, -1, order="F").T.astype(float))
    path = save(tmp_path / "a.mat", {"spad_processed_data": cell}, version)
    assert np.array_equal(counts_in(path, period=10e-9, **TICKS), cube)


def test_a_sparse_matrix_may_have_a_row_a_pixel(tmp_path):
    path = save(tmp_path / "a.mat", {"m": scipy.sparse.csc_array(CUBE[0].astype(float))})
    assert np.array_equal(counts_in(path, period=10e-9, **TICKS), CUBE[:1])


def test_rapp_imaging_layout_takes_its_settings_from_the_file_beside_it(tmp_path):
    path = save(tmp_path / "Head_Histograms_2.mat", {"histMat": CUBE, "LambdaMat": CUBE + 1})
    save(tmp_path / "Head_Details.mat", {"Resolution": 16.0, "SyncRate": 62.5e6})
    rig, _ = opened(path, **SIGMA)
    assert (rig.tick_s, rig.period_s) == (16e-12, 16e-9)
    assert np.array_equal(counts_in(path, **SIGMA), CUBE)


def test_settings_and_armed_counts_may_lie_beside_the_histograms(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"detected": CUBE, "armed": CUBE + 90})
        file.attrs.update(tick_s=1e-11, period_s=1e-8, pulse_sigma_s=1e-10, pulses=100)
    rig, [packet] = opened(tmp_path / "a.h5")
    assert (rig.ticks, rig.nominal_dwell) == (1000, None)
    assert np.array_equal(packet.armed, CUBE.reshape(30, -1) + 90)


def test_equally_long_cells_with_a_peak_are_histograms(tmp_path):
    cells = np.empty(CUBE.shape[:2], object)
    for pixel in np.ndindex(cells.shape):
        cells[pixel] = CUBE[pixel].astype(float)
    assert np.array_equal(counts_in(save(tmp_path / "a.mat", {"c": cells}), **TICKS), CUBE)


@pytest.mark.parametrize(
    ("cube", "flags", "message"),
    [
        (CUBE / 1000, {}, "fractions"),
        (CUBE - 1, {}, "holds -1"),
        (CUBE * 50, {"pulses": 10}, "--pulses"),
        (np.ones((2, 2, 2, 50), int), {}, "at most two axes"),
    ],
)
def test_what_cannot_be_counts_is_refused(tmp_path, cube, flags, message):
    with pytest.raises(DedStreamError, match=message):
        opened(write(tmp_path / "a", "save", cube), **TICKS, **flags)
