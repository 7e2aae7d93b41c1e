import json
import struct
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import laspy
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray
from PIL import Image

from ded_stream.errors import DedStreamError
from ded_stream.files.results import load, mat, open_results
from ded_stream.model.geometry import points_from_depth
from ded_stream.options.output import parse_field_of_view
from ded_stream.plots.frame import draw_frame
from tests.files.builders import octave
from tests.files.results.frames import UNITS, make_frame

FRAMES = [make_frame(0), make_frame(1)]
LAST, VALID = FRAMES[-1], FRAMES[-1]["valid"] > 0
SUFFIXES = [".h5", ".mat", ".npz", ".csv", ".png", ".ply", ".las"]
POINTS = points_from_depth(LAST["depth"], (30, 20))[VALID]


def write(path, frames=FRAMES):
    with open_results(path, field_of_view=(30, 20)) as results:
        for frame in frames:
            results.add(frame)
    return path


@pytest.fixture(params=["today", "version 1"])
def result(request, tmp_path):
    """The file with a suffix: written now, or kept from the format's first version."""
    if request.param == "today":
        return lambda suffix: write(tmp_path / f"a{suffix}")
    return lambda suffix: Path(__file__).with_name("version1") / f"result{suffix}"


def assert_holds_the_frames(stack_of):
    for name in UNITS:
        np.testing.assert_array_equal(
            stack_of(name), [frame[name] for frame in FRAMES], strict=True
        )


def test_xarray_opens_the_h5(result):
    with xarray.open_dataset(result(".h5"), engine="h5netcdf") as found:
        assert_holds_the_frames(lambda name: found[name].values)
        assert found.depth.dims == ("frame", "row", "column")
        assert {name: found[name].units for name in UNITS} == UNITS
        assert found.span_end.values.tolist() == [10, 20]
        assert json.loads(found.settings) == LAST.settings
        assert (found.format_version, found.stream) == (1, LAST.stream)


def test_numpy_opens_the_npz(result):
    with np.load(result(".npz")) as found:
        assert_holds_the_frames(found.get)
        assert (json.loads(found["units"].item()), found["format_version"]) == (UNITS, 1)


def test_scipy_opens_the_mat(result):
    found = scipy.io.loadmat(result(".mat"))
    assert_holds_the_frames(lambda name: np.moveaxis(found[name], -1, 0))
    assert found["format_version"] == 1


def test_octave_opens_the_mat(tmp_path):
    write(tmp_path / "a.mat")
    script = "load a.mat; printf('%d %d %d %.3f %s', size(depth), depth(2, 4, 2), units.depth)"
    assert octave(script, tmp_path) == "3 4 2 782.000 m"


def test_pandas_opens_the_csv(result):
    found = pd.read_csv(result(".csv"), index_col=["frame", "row", "column"]).to_xarray()
    assert_holds_the_frames(lambda name: found[name].values.astype(LAST[name].dtype))
    assert (found.format_version == 1).all()


def test_the_ply_follows_its_own_header(result):
    header, _, body = result(".ply").read_bytes().partition(b"end_header\n")
    lines = [line.split() for line in header.decode("ascii").splitlines()]
    assert lines[:2] == [["ply"], ["format", "binary_little_endian", "1.0"]]
    assert ["element", "vertex", "8"] in lines
    codes = {"float": "f", "double": "d", "uint": "I", "uchar": "B"}
    properties = {line[2]: codes[line[1]] for line in lines if line[0] == "property"}
    rows = np.array(list(struct.iter_unpack("<" + "".join(properties.values()), body)))
    assert rows[:, :3] == pytest.approx(POINTS, abs=1e-4)
    for name in ("reflectivity", "depth_std", "photons"):
        assert np.array_equal(rows[:, list(properties).index(name)], LAST[name][VALID])


def test_laspy_opens_the_las(result):
    cloud = laspy.read(result(".las"))
    assert cloud.xyz == pytest.approx(POINTS, abs=1e-6)
    assert np.array_equal(cloud["reflectivity"], LAST["reflectivity"][VALID])
    assert np.array_equal(cloud["depth_std"], LAST["depth_std"][VALID])
    assert json.loads(cloud.vlrs.get_by_id("ded-stream")[0].record_data)["format_version"] == 1


def test_a_further_surface_is_a_further_point(tmp_path):
    behind = {
        "depth_2": LAST["depth"] + 5,
        "depth_2_std": LAST["depth_std"] * 2,
        "valid_2": (VALID & (np.arange(4) == 1)).astype(np.uint8),
    }
    cloud = laspy.read(write(tmp_path / "a.las", [replace(LAST, fields=LAST.fields | behind)]))
    second, twice = np.asarray(cloud.return_number) == 2, behind["valid_2"] == 1
    assert cloud.xyz[~second] == pytest.approx(POINTS, abs=1e-5)
    assert np.linalg.norm(cloud.xyz[second], axis=1) == pytest.approx(behind["depth_2"][twice])
    assert cloud["depth_std"][second] == pytest.approx([0.02, 0.02])
    assert np.count_nonzero(np.asarray(cloud.number_of_returns) == 2) == 4


def test_the_picture_masks_invalid_pixels_and_ignores_wild_ones(tmp_path):
    frame = make_frame(shape=(30, 40))
    frame["depth"][0, 1] = 1e6
    image = draw_frame(frame).axes[0].images[0]
    assert np.array_equal(image.get_array().mask, frame["valid"] == 0)
    assert 780 < image.get_clim()[0] < image.get_clim()[1] < 960
    assert image.colorbar.ax.get_xlabel() == "Depth, m"
    with Image.open(write(tmp_path / "a.png", [frame])) as picture:
        assert json.loads(picture.text["Description"])["stream"] == frame.stream


def test_one_pixel_is_shown_as_numbers():
    fields = {name: image[:1, 1:2] for name, image in LAST.fields.items()}
    texts = [
        text.get_text() for text in draw_frame(replace(LAST, shape=(1, 1), fields=fields)).texts
    ]
    assert "781.143 ± 0.010" in texts


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_frame_with_nothing_valid_is_still_written(tmp_path, suffix):
    frame = make_frame(shape=(1, 2), stream="\0\n塔")
    frame["valid"][:] = 0
    frame = replace(frame, period_s=None, settings={"pulse": [0.123456789] * 9000})
    assert write(tmp_path / f"a{suffix}", [frame]).stat().st_size > 100
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("stranger", [make_frame(shape=(2, 2)), make_frame(stream="other")])
def test_an_unlike_frame_is_refused_and_the_rest_are_kept(tmp_path, stranger):
    with pytest.raises(DedStreamError, match="of its own"):
        write(tmp_path / "a.h5", [*FRAMES, stranger])
    with h5py.File(tmp_path / "a.h5") as found:
        assert_holds_the_frames(lambda name: found[name][()])


def test_a_full_mat_file_keeps_what_fitted(tmp_path, monkeypatch):
    monkeypatch.setattr(mat, "MAX_VARIABLE_BYTES", 200)
    with pytest.raises(DedStreamError, match=r"\.h5"):
        write(tmp_path / "a.mat", FRAMES * 2)
    assert scipy.io.loadmat(tmp_path / "a.mat")["depth"].shape == (3, 4, 2)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_failure_before_any_frame_leaves_the_old_file(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), open_results(path, field_of_view=(30, 20)):
        raise KeyboardInterrupt
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


@pytest.mark.parametrize("suffix", [".h5", ".npz"])
def test_a_half_written_frame_is_left_out(tmp_path, suffix):
    torn = replace(FRAMES[0], fields=FRAMES[0].fields | {"photons": np.array(["not a number"])})
    with pytest.raises((TypeError, ValueError, OSError)):
        write(tmp_path / f"a{suffix}", [*FRAMES, torn])
    assert load(tmp_path / f"a{suffix}").span == LAST.span
    assert np.array_equal(load(tmp_path / f"a{suffix}").depth, LAST.depth, equal_nan=True)


def test_what_held_before_the_last_frame_is_recorded_too(tmp_path):
    warning = {"code": "misfit", "message": "why"}
    frames = [replace(LAST, warnings=[warning]), LAST, replace(LAST, run="next")]
    with h5py.File(write(tmp_path / "a.h5", frames)) as found:
        assert (found.attrs["run"], found.attrs["warnings"]) == ("next", "[]")
        assert json.loads(found.attrs["changes"]) == [
            {"before_frame": 1, "warnings": [warning]},
            {"before_frame": 2, "run": "run"},
        ]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_only_a_file_that_differs_is_kept_as_a_backup(tmp_path, suffix):
    for frames in (FRAMES, FRAMES, FRAMES[:1], FRAMES[:1]):
        write(tmp_path / f"a{suffix}", frames)
    assert {path.stem for path in tmp_path.iterdir()} == {"a", "a.backup-1"}


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.jpg", r"\.h5"), ("no/a.h5", "no folder"), ("a.ply", "--field-of-view"), ("a.las", "pip")],
)
def test_mistakes_show_before_any_work(tmp_path, monkeypatch, name, message):
    monkeypatch.setitem(sys.modules, "laspy", None)
    monkeypatch.delitem(sys.modules, "ded_stream.files.results.las", raising=False)
    with pytest.raises(DedStreamError, match=message), open_results(tmp_path / name):
        pytest.fail("the work began")
    assert not list(tmp_path.iterdir())


def test_fields_of_view_as_people_write_them():
    for text in ("30x20", "30 X 20", "30°×20°", "[30, 20.0]"):
        assert parse_field_of_view(text) == (30, 20)
    assert parse_field_of_view("0.5") == (0.5, 0.5)
    for text in ("0x20", "180", "wide", "30,5"):
        with pytest.raises(DedStreamError):
            parse_field_of_view(text)
