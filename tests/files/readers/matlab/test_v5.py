import struct
import zlib

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.containers import load
from ded_stream.files.readers.variables import Opaque
from tests.files.builders import SIGMA, TICKS, counts_in, octave, save, tags_in

TYPES = ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "f4", "f8"]


def element(kind, data, order="<"):
    return struct.pack(f"{order}II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(kind, shape, name, body, order="<"):
    head = element(6, struct.pack(f"{order}II", kind, 0), order)
    if shape:
        head += element(5, struct.pack(f"{order}{len(shape)}i", *shape), order)
    return element(14, head + element(1, name, order) + body, order)


def by_hand(path, *variables, order="<"):
    mark = b"\x00\x01IM" if order == "<" else b"\x01\x00MI"
    path.write_bytes(b"MATLAB 5.0".ljust(124) + mark + b"".join(variables))
    return path


@settings(max_examples=40)
@given(st.lists(st.tuples(st.sampled_from(TYPES), st.lists(st.integers(0, 127))), min_size=1))
def test_cells_of_mixed_types_come_back_as_scipy_wrote_them(tmp_path_factory, lists):
    cells = np.empty((1, len(lists)), object)
    for place, (dtype, values) in enumerate(lists):
        cells[0, place] = np.array(values, dtype)
    found = load(save(tmp_path_factory.getbasetemp() / "mixed.mat", {"c": cells}))[1]["c"]
    parts = np.split(found.values, found.starts[1:-1])
    assert [part.tolist() for part in parts] == [values for _, values in lists]


@pytest.mark.parametrize("order", "<>")
def test_bodiless_cells_either_byte_order_and_objects_beside_the_data(tmp_path, order):
    times = matrix(6, (1, 3), b"", element(4, struct.pack(f"{order}3H", 9, 300, 7), order), order)
    path = by_hand(
        tmp_path / "a.mat",
        matrix(17, (), b"when", element(1, b"MCOS", order) + element(1, b"datetime", order), order),
        matrix(1, (2, 1), b"c", element(14, b"", order) + times, order),
        matrix(16, (1, 1), b"handle", b"", order),
        matrix(9, (1, 2), b"", element(2, b"ab", order), order),
        order=order,
    )
    variables = load(path)[1]
    assert list(variables) == ["when", "c", "handle"]
    assert isinstance(variables["when"], Opaque)
    found = np.argwhere(counts_in(path, period=10e-9, **TICKS))
    assert found.tolist() == [[1, 0, 7], [1, 0, 9], [1, 0, 300]]


def test_sizes_are_checked_before_anything_is_allocated(tmp_path):
    bomb = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + bytes(1000))
    nested = matrix(6, (0, 0), b"", element(9, b""))
    for _ in range(2000):
        nested = matrix(1, (1, 1), b"n", nested)
    for variable, message in [
        (matrix(1, (10**6, 10**6), b"c", b""), "cannot fit"),
        (matrix(6, (2**31 - 1, 2**31 - 1), b"x", element(9, bytes(8))), "damaged"),
        (matrix(6, (1, 1), b"x", element(200, bytes(8))), "no data type"),
        (struct.pack("<II", 15, len(bomb)) + bomb, "-v7.3"),
        (nested, "nested"),
    ]:
        with pytest.raises(DedStreamError, match=message):
            load(by_hand(tmp_path / "a.mat", variable))


def test_real_files_agree_with_scipy(data):
    for file, name in [("tower.mat", "data_processed"), ("data_face.mat", "Ts")]:
        cells = scipy.io.loadmat(data / "lidar" / file)[name]
        found = load(data / "lidar" / file)[1][name]
        assert np.array_equal(np.diff(found.starts), [cell.size for cell in cells.flat])
        assert np.array_equal(found.values, np.concatenate([cell.ravel() for cell in cells.flat]))
    cube = scipy.io.loadmat(data / "lidar/objects.mat")["datacube"]
    assert np.array_equal(load(data / "lidar/objects.mat")[1]["datacube"], cube)


def test_files_that_octave_wrote(tmp_path):
    script = """
        c = {[400 401 7], [], uint16([5; 5]); int32(999), zeros(1, 0), single([2 3])};
        s.scan.c = c; s.note = 'naïve'; s.ok = true; s.z = 1 + 2i; s.mixed = {'a', 1; [], {2}};
        p = struct('times', c, 'label', 'x');
        cube = zeros(2, 3, 1000);
        for i = 1:2, for j = 1:3, for t = double(c{i, j}(:)'), cube(i, j, t + 1) += 1; end, end, end
        thin = sparse(squeeze(cube(1, :, :))');
        detTime = [0.04; 99.96; 50]; frameNum = [1; 1; 4];
        tr = 1e-7; binRes = 4e-11; T_holdoff = 48;
        for v = {'-v6', '-v7'}
            for name = {'c', 's', 'p', 'cube', 'thin'}
                save(v{1}, [name{1} v{1} '.mat'], name{1});
            end
            save(v{1}, ['paper' v{1} '.mat'], 'detTime', 'frameNum', 'tr', 'binRes', 'T_holdoff');
        end
        dlmwrite('tags.csv', [frameNum, round(detTime / 0.04)]);
    """
    octave(script, tmp_path)
    expected = np.zeros((2, 3, 1000), int)
    for pixel, times in {
        (0, 0): [400, 401, 7],
        (0, 2): [5, 5],
        (1, 0): 999,
        (1, 2): [2, 3],
    }.items():
        np.add.at(expected[pixel], times, 1)
    flags, tags = {"period": 10e-9, **TICKS}, [[1, 1], [1, 2499], [4, 1250]]
    for version in ("-v6", "-v7"):
        for name in ("c", "s", "p", "cube"):
            assert np.array_equal(counts_in(tmp_path / f"{name}{version}.mat", **flags), expected)
        assert np.array_equal(counts_in(tmp_path / f"thin{version}.mat", **flags), expected[:1])
        assert tags_in(tmp_path / f"paper{version}.mat", **SIGMA)[:, :2].tolist() == tags
    flags = {"period": 100e-9, "tick": 40e-12, "dead_time": 0.0, **SIGMA}
    assert tags_in(tmp_path / "tags.csv", **flags)[:, :2].tolist() == tags
