from pathlib import Path

import numpy as np
import pytest

from ded_stream.errors import DedStreamError
from ded_stream.files.calibration import read_corrections, write_corrections
from ded_stream.model.corrections import Corrections

NANOSECOND = 0.149896229  # In metres of depth.
CORRECTIONS = Corrections(2e-9, np.array([[0.0, 1e-9]]), np.array([[False, True]]))
STORED = Path(__file__).with_name("corrections_v1.npz")


def test_every_return_is_shifted_and_hot_pixels_are_invalid():
    ones = np.ones((1, 2), np.float32)
    fields = dict.fromkeys(("depth", "depth_std", "confidence", "reflectivity"), ones)
    fields |= {"depth_2": ones * [np.nan, 0], "valid": ones.astype(np.uint8), "valid_2": ones}
    found = CORRECTIONS.apply(fields, 100e-9)
    assert found["depth"][0] == pytest.approx([1 - 2 * NANOSECOND, 1 - 3 * NANOSECOND])
    assert found["depth_2"][0] == pytest.approx([np.nan, 97 * NANOSECOND], nan_ok=True)
    for name in ("valid", "valid_2", "confidence"):
        assert found[name].tolist() == [[1, 0]]
    assert all(found[name].dtype == image.dtype for name, image in fields.items())
    assert found["depth_std"].tolist() == ones.tolist() == [[1, 1]]


def test_another_shape_is_refused():
    with pytest.raises(DedStreamError, match="--corrections"):
        CORRECTIONS.apply({"depth": np.ones((2, 2))}, None)


def test_the_file_of_version_1_and_a_new_one_read_alike(tmp_path):
    write_corrections(tmp_path / "new.npz", CORRECTIONS)
    for found in map(read_corrections, (STORED, tmp_path / "new.npz")):
        assert (found.time_zero_s, found.offsets_s.tolist()) == (2e-9, [[0, 1e-9]])
        assert found.hot.tolist() == [[False, True]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ded_stream_corrections": 2}, "version 2"),
        ({"time_zero_s": np.nan}, "damaged"),
        ({"offsets_s": np.zeros(3)}, "damaged"),
        ({"hot": np.array([[{}]], object)}, "damaged"),
    ],
)
def test_other_contents_are_refused(tmp_path, changes, message):
    with np.load(STORED) as stored:
        np.savez(tmp_path / "bad.npz", **(dict(stored) | changes))
    with pytest.raises(DedStreamError, match=message):
        read_corrections(tmp_path / "bad.npz")


def test_a_damaged_file_is_refused_or_read_right(tmp_path):
    whole, path = STORED.read_bytes(), tmp_path / "bad.npz"
    for place in range(0, len(whole), 3):
        for content in (whole[:place], whole[:place] + b"\xff" + whole[place + 1 :]):
            path.write_bytes(content)
            try:
                assert read_corrections(path).time_zero_s == 2e-9
            except DedStreamError as error:
                assert "--corrections" in str(error)
