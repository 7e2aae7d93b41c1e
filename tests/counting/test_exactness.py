import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from ded_stream.counting.counter import PhotonCounter
from ded_stream.counting.settings import CountSettings
from ded_stream.model.counts import Dense, Sparse
from ded_stream.model.packet import EVERY_PIXEL, Packet, as_run
from ded_stream.packets.split_by_time import split_packet
from tests.counting.reference import count_by_hand, count_with_kernels
from tests.counting.strategies import events, runs, small_rig

widths = st.sampled_from([1, 2, 3])


def assert_exact(counts, packets):
    armed, detected, photons = count_by_hand(packets, counts.bins, counts.span)
    assert_array_equal(counts.histograms(), (armed, detected))
    assert_array_equal(counts.photons, photons)


@settings(max_examples=300)
@given(runs(), widths)
def test_counts_equal_a_bin_by_bin_count(packets, width):
    (counts,) = count_with_kernels(packets, bin_width=width)
    assert counts.final
    assert counts.span == (0, packets[-1].span[1])
    assert_exact(counts, packets)


@settings(max_examples=120)
@given(runs(), widths, st.integers(2, 7), st.none() | st.integers(1, 12))
def test_every_window_equals_a_count_of_its_span(packets, width, every, window):
    period = packets[0].rig.period_s
    windows = count_with_kernels(
        packets, bin_width=width, every=every * period, window=window and window * period
    )
    assert [counts.final for counts in windows] == [False] * (len(windows) - 1) + [True]
    for counts in windows:
        assert_exact(counts, packets)
    for counts in windows[:-1]:
        end = counts.span[1]
        assert end % every == 0
        assert counts.span[0] == max(0, end - (window or end))


@given(runs(), widths, st.integers(1, 3))
def test_cutting_packets_changes_nothing(packets, width, step):
    pieces = [
        piece
        for packet in packets
        for piece in split_packet(packet, range(packet.span[0] + 1, packet.span[1], step))
    ]
    (whole,), (cut,) = (count_with_kernels(run, bin_width=width) for run in (packets, pieces))
    assert_array_equal(whole.histograms(), cut.histograms())
    assert_array_equal(whole.photons, cut.photons)


def test_a_worked_example():
    # The run's start masks bins 0-2; tick 4 masks 5-7; tick 6 is masked, and extends that to 9.
    (counts,) = count_with_kernels([events(small_rig(), (0, 2), [0, 0], [4, 6])], bin_width=1)
    armed, detected = counts.histograms()
    assert armed.tolist() == [[1, 1, 1, 2, 2, 1, 1, 1, 1, 1]]
    assert detected.tolist() == [[0, 0, 0, 0, 1, 0, 0, 0, 0, 0]]


def test_reversed_ticks_are_turned_round():
    forward = events(small_rig(), (0, 3), [0, 1, 1], [4, 2, 8])
    backward = events(small_rig(reversed=True), (0, 3), [0, 1, 1], [5, 7, 1])
    (expected,), (counts,) = (count_with_kernels([packet]) for packet in (forward, backward))
    assert_array_equal(counts.histograms(), expected.histograms())


def test_periods_past_32_bits_do_not_wrap():
    rig, far = small_rig(), 2**45
    packets = [events(rig, (0, far)), events(rig, (far, far + 1), [0], [9])]
    armed, detected = count_with_kernels(packets)[0].histograms()
    assert armed.tolist() == [[far] * 3 + [far + 1] * 7]
    assert detected[0, 9] == 1


def test_few_photons_stay_sparse_and_many_go_dense():
    rig = small_rig(shape=(10, 10), period_s=1000)
    random = np.random.default_rng(1)
    for number, form in (50, Sparse), (50_000, Dense):
        columns = (random.integers(0, high, number) for high in (1000, 1000, 100))
        (counts,) = count_with_kernels([events(rig, (0, 1000), *columns)])
        assert isinstance(counts.cells, form)


@pytest.mark.parametrize("gating", ["free-running", "synchronous"])
def test_without_periods_the_armed_counts_follow_up_to_edge_terms(gating):
    rig = small_rig(gating=gating, dead_time_s=13)
    random, time, times = np.random.default_rng(2), 30, []
    while time < 9_970:
        times.append(time)
        time += 14
        time = (-(-time // 10) * 10 if gating == "synchronous" else time) + random.integers(9)
    period, tick = np.divmod(times, 10)
    (timed,) = count_with_kernels([events(rig, (0, 1000), period, tick)])
    # A tick stands for its own middle, so 13.5 ticks of dead time end where the mask of 13 does.
    untimed_rig = rig.replace(period_index=False, dead_time_s=13.5 if gating[0] == "f" else 13)
    (untimed,) = count_with_kernels([events(untimed_rig, (0, 1000), [], tick)])
    assert_array_equal(untimed.histograms()[1], timed.histograms()[1])
    assert np.abs(untimed.histograms()[0] - timed.histograms()[0]).max() <= 2


def test_histograms_count_as_their_events_do():
    rig = small_rig(shape=(1, 2), period_index=False, scan=True)
    dwells = np.array([[1, 0, 50], [0, 50, 90]], np.uint64)
    cube = np.random.default_rng(3).integers(0, 4, (2, 10)).astype(np.uint64)
    row, tick = np.divmod(np.arange(20).repeat(cube.ravel().astype(int)), 10)
    listed = events(rig, (0, 90), [], tick, 1 - row, dwells=dwells)
    ready_made = Packet(rig, (0, 90), dwells=dwells, detected=cube)
    both = (count_with_kernels([p], bin_width=2, window=600) for p in (listed, ready_made))
    for one, other in zip(*both, strict=True):
        assert_array_equal(one.histograms(), other.histograms())
        assert_array_equal(one.photons, other.photons)
        assert np.count_nonzero(one.photons) == 1  # Each dwell falls whole in one window.


def test_armed_counts_from_the_hardware_are_kept_and_never_overflow():
    rig = small_rig(period_index=False)
    detected = np.arange(10, dtype=np.uint64)[None] << np.uint64(28)
    armed = detected + np.array([5, 0, 9, 2**33, 1, 1, 7, 0, 0, 3], np.uint64)
    packets = [Packet(rig, (i, i + 1), detected=detected, armed=armed) for i in range(3)]
    assert_array_equal(count_with_kernels(packets)[0].histograms(), (3 * armed, 3 * detected))


def test_rebinned_hardware_counts_keep_the_rate():
    rig, rate = small_rig(period_index=False), 0.2
    armed = np.array([[1, 3, 2, 5, 4, 4, 1, 6, 2, 2]], np.uint64) * np.uint64(10**6)
    detected = np.rint(armed * -np.expm1(-rate)).astype(np.uint64)
    packet = Packet(rig, (0, 10**7), detected=detected, armed=armed)
    trials, hits = count_with_kernels([packet], bin_width=5)[0].histograms()
    assert -np.log1p(-hits / trials)[0] == pytest.approx(5 * rate, rel=0.005)


@pytest.mark.parametrize("width", [1, 3, 7, 1000, 2095, 2097, 33_333, 1_000_003])
def test_ticks_at_the_edges_of_wide_bins_fall_in_the_right_one(width):
    timing = {"period_s": 1000 * width * 2**-20, "tick_s": 2**-20, "pulse_sigma_s": 2**-20}
    rig = small_rig(shape=(1, 2), dead_time_s=0, **timing)
    ticks = np.arange(1000).repeat(2) * width + np.tile([0, width - 1], 1000)
    packets = [
        events(rig, (2000 * i, 2000 * i + 2000), range(2000), ticks, [1] * 2000) for i in (0, 1)
    ]
    (counts,) = count_with_kernels(packets, bin_width=width * rig.tick_s)
    assert_array_equal(counts.histograms()[1], [[0] * 1000, [4] * 1000])


@pytest.mark.parametrize("side", [3, 48])
@pytest.mark.parametrize("gate", [None, (100, 900)])
def test_long_packets_count_as_they_do_through_a_gate_that_never_closes(side, gate):
    """Gated events are taken one at a time, and the others in blocks."""
    rig = small_rig(shape=(side, side), period_s=1000, dead_time_s=300, range_gate_s=gate)
    random, length, packets = np.random.default_rng(5), 400_000 // side**2, []
    for first in range(0, 4 * length, length):
        period, pixel = (random.integers(high, size=250_000) for high in (length, side**2))
        tick = np.where(random.random(250_000) < 0.3, 500, random.integers(1000, size=250_000))
        packets.append(events(rig, (first, first + length), period, tick, pixel))
    always = np.array([[EVERY_PIXEL, 0, 0, length, 0]], np.uint32)
    (counts,) = count_with_kernels(packets, bin_width=1)
    (gated,) = count_with_kernels([p._replace(gates=always) for p in packets], bin_width=1)
    assert isinstance(counts.cells, Dense)
    assert_array_equal(counts.histograms(), gated.histograms())
    assert_array_equal(counts.photons, gated.photons)


def test_counts_carry_past_a_byte_as_a_window_slides_over_them():
    rig = small_rig(shape=(1, 40), period_s=1000)
    packets = [
        events(rig, (100 * i, 100 * i + 100), range(100), [9] * 100, [3] * 100) for i in range(300)
    ]
    windows = count_with_kernels(packets, bin_width=1, every=100_000, window=10_000_000)
    hits = [int(counts.histograms(3, 4)[1][0, 9]) for counts in windows]
    assert isinstance(windows[-1].cells, Dense)
    assert hits == [min(100 * (i + 1), 10_000) for i in range(300)]


@pytest.mark.parametrize("number", [1, 400])
def test_a_window_that_is_taken_late_holds_only_its_span(number):
    """A dim one waits beside the new events, and a bright one is copied at once."""
    rig = small_rig(shape=(1, 4))
    random = np.random.default_rng(6)
    packets = [
        events(rig, (first, first + 50), *random.integers([50, 10, 4], size=(number, 3)).T)
        for first in range(0, 250, 50)
    ]
    counter = PhotonCounter(CountSettings(bin_width=1, every=100 * rig.period_s))
    waiting = []
    for packet in list(as_run(packets, "rig", "run"))[:4]:
        earlier = list(waiting)
        waiting = list(counter.add(packet))
        for window in earlier:
            assert window.take().span == (0, 100)
            assert_exact(window.take(), packets)
    assert_exact(waiting[0].take(), packets)
