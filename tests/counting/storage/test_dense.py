"""Counts kept in bytes and carries, against the same sums in plain 64-bit arrays."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ded_stream.counting.storage import dense
from ded_stream.counting.storage.dense import CACHED_CELLS, DenseArrays
from ded_stream.model.counts import HIT, STEP_DOWN, STEP_UP, Dense

SHAPE = 2, 3
EDGES = [1, 127, 128, 129, 255, 256, 2**15 - 257, 2**15 - 1, 2**15]
SIGNS = st.sampled_from([1, -1])
NUMBERS = st.sampled_from([*EDGES, 2**31 - 257, 2**31 - 1, 2**31, 2**40])
PLACES = st.tuples(st.integers(0, SHAPE[0] - 1), st.integers(0, SHAPE[1] - 1))
KINDS = st.sampled_from([HIT, STEP_UP, STEP_DOWN])


def count(planes, plain, place, kind, times, sign):
    planes.add(np.full(times, place[0] << 32 | place[1] << 2 | kind), sign)
    plain[int(kind != HIT)][place] += times * sign * (-1 if kind == STEP_DOWN else 1)


@pytest.fixture(params=["as they come", "through queues"], scope="module")
def either_way(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "through queues":
            patch.setattr(dense, "CACHED_CELLS", 0)
        yield


@settings(max_examples=300)
@given(st.data())
def test_any_mix_of_additions_gives_the_plain_sum(either_way, data):
    planes, plain, copies = DenseArrays(SHAPE), np.zeros((2, *SHAPE), np.int64), []
    actions = st.sampled_from(["count", "count", "rows", "merge", "copy", "read", "restore"])
    for action in data.draw(st.lists(actions, max_size=12)):
        place, sign, number = data.draw(st.tuples(PLACES, SIGNS, NUMBERS))
        if action == "count":
            count(planes, plain, place, data.draw(KINDS), data.draw(st.sampled_from(EDGES)), sign)
        elif action == "rows":
            pixels = np.array([place[0]] * (1 + place[1]))
            planes.detected.add_rows(pixels, np.full((len(pixels), SHAPE[1]), number))
            plain[0, place[0]] += number * len(pixels)
        elif action == "merge":
            other = np.full(SHAPE, -number, np.min_scalar_type(-number))
            planes.merge(Dense(other, other), sign)
            plain -= sign * number
        elif action == "copy":
            copies.append((planes.values(copy=True), plain.copy()))
        elif action == "read":
            np.testing.assert_array_equal(planes.values(copy=False), plain)
        else:
            planes = DenseArrays(SHAPE, planes.values(copy=True))
    for values, expected in [*copies, (planes.values(copy=False), plain)]:
        np.testing.assert_array_equal(values, expected)


@pytest.mark.parametrize("sign", [1, -1])
def test_one_packet_may_wrap_more_bytes_than_carries_are_held(either_way, sign):
    planes, plain = DenseArrays(SHAPE), np.zeros((2, *SHAPE), np.int64)
    for kind in HIT, STEP_DOWN:
        count(planes, plain, (1, 2), kind, 2_500_000, sign)
    np.testing.assert_array_equal(planes.values(copy=False), plain)


@pytest.mark.parametrize(("hits", "size"), [(127, 1), (128, 2), (10_000, 2), (40_000, 4)])
def test_only_the_plane_that_needs_it_is_widened(hits, size):
    planes, plain = DenseArrays(SHAPE), np.zeros((2, *SHAPE), np.int64)
    count(planes, plain, (0, 0), HIT, hits, 1)
    count(planes, plain, (0, 0), STEP_UP, 5, 1)
    assert [part.itemsize for part in planes.values(copy=True)] == [size, 1]


@pytest.mark.parametrize("in_pixel_order", [False, True])
def test_a_large_array_adds_and_takes_away_exactly(in_pixel_order):
    """Every byte starts on the brink, so whole queues carry at once."""
    shape, random = (2200, 1001), np.random.default_rng(4)
    assert shape[0] * shape[1] > CACHED_CELLS
    plain = np.stack([np.full(shape, 127), np.full(shape, -128)])
    planes = DenseArrays(shape, Dense(*plain.astype(np.int8)))
    for sign, number in (1, 900_000), (1, 3), (-1, 600_000), (1, 100_000):
        pixel, r = (random.integers(size, size=number) for size in shape)
        pixel = np.sort(pixel) if in_pixel_order else pixel
        kind = random.choice([HIT, STEP_UP, STEP_DOWN], number, p=[0.96, 0.02, 0.02])
        planes.add(pixel << 32 | r << 2 | kind, sign)
        np.add.at(plain, (np.minimum(kind, 1), pixel, r), np.where(kind == STEP_DOWN, -sign, sign))
        if sign < 0:
            np.testing.assert_array_equal(planes.values(copy=True), plain)
    np.testing.assert_array_equal(planes.values(copy=False), plain)
