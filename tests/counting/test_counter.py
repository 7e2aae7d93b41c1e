import numpy as np
import pytest
from numpy.testing import assert_array_equal

from ded_stream.counting.counter import MAX_STREAMS, PhotonCounter
from ded_stream.counting.settings import CountSettings
from ded_stream.errors import RefusedPacket
from tests.counting.reference import count_with_kernels
from tests.counting.strategies import events, small_rig

RIG = small_rig()


def packet(seq, *, run="a", stream="rig", end=False, rig=RIG):
    span = (10 * seq, 10 * seq + 10)
    return events(rig, span, [1, 5], [seq % 10, 7], stream=stream, run=run, seq=seq, end=end)


def feed(streams, *packets):
    return [window.take() for each in packets for window in streams.add(each)]


@pytest.fixture
def streams():
    return PhotonCounter(CountSettings())


def test_lost_repeated_and_late_packets_are_counted_and_change_nothing(streams):
    arrivals = [packet(seq) for seq in (0, 1, 1, 4, 2)]
    (counts,) = feed(streams, *arrivals, packet(5, end=True), packet(3))
    (expected,) = count_with_kernels([packet(seq) for seq in (0, 1, 4, 5)])
    assert_array_equal(counts.histograms(), expected.histograms())
    totals = streams.by_name["rig"].totals
    assert (totals.packets, totals.lost, totals.repeated, totals.late) == (4, 2, 1, 2)
    assert (totals.events, totals.unwatched_periods) == (8, 20)


def test_streams_do_not_mix(streams):
    packets = [packet(0), packet(0, stream="other"), packet(1, stream="other", end=True)]
    other, first = feed(streams, *packets, packet(1, end=True)._replace(span=(10, 30)))
    assert (other.stream, other.span, first.stream, first.span) == (
        "other",
        (0, 20),
        "rig",
        (0, 30),
    )


def test_a_new_run_ends_the_old_one_whose_stragglers_are_dropped(streams):
    old, new = feed(streams, packet(0), packet(0, run="b"), packet(1), packet(1, run="b", end=True))
    assert (old.run, old.final, old.photons.sum()) == ("a", True, 2)
    assert (new.run, new.final, new.photons.sum()) == ("b", True, 4)
    assert streams.by_name["rig"].totals.late == 1


@pytest.mark.parametrize("window", [None, 150, 400])
def test_a_silent_run_gets_a_final_window_and_may_still_go_on(window):
    streams = PhotonCounter(CountSettings(every=150, window=window))
    feed(streams, packet(0), packet(1))
    (early,) = (window.take() for window in streams.close("rig"))
    assert early.final
    assert early.span[1] == 20
    assert not list(streams.close("rig"))
    last = feed(streams, packet(2), packet(3, end=True))[-1]
    expected = count_with_kernels([packet(seq) for seq in range(4)], every=150, window=window)[-1]
    assert last.span == expected.span
    assert_array_equal(last.histograms(), expected.histograms())


@pytest.mark.parametrize("window", [None, 150, 400])
def test_a_window_taken_late_or_after_skips_is_the_same(window):
    packets = [packet(seq) for seq in range(8)]
    streams = PhotonCounter(CountSettings(every=150, window=window))
    windows = [window for each in packets for window in streams.add(each)]
    expected = count_with_kernels(packets, every=150, window=window)[-2]
    assert windows[-1].take().span == expected.span
    assert_array_equal(windows[-1].take().histograms(), expected.histograms())


def test_a_long_gap_costs_no_frames():
    far = packet(1)._replace(span=(2**50, 2**50 + 10))
    windows = count_with_kernels([packet(0), far], every=1000)
    assert [counts.span[1] for counts in windows] == [100, 2**50 + 10]


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (packet(1, rig=small_rig(dead_time_s=4)), "rig"),
        (packet(1)._replace(span=(5, 20)), "span"),
        (packet(1)._replace(span=(10, 2**40)), "size"),
        (packet(1)._replace(tick=np.array([1, 10], np.uint32)), "range"),
        (packet(0, run="b", rig=small_rig(period_s=1e6, tick_s=0.1)), "size"),
    ],
)
def test_a_refused_packet_leaves_the_run_as_it_was(bad, reason):
    streams = PhotonCounter(CountSettings(every=1000))
    feed(streams, packet(0))
    with pytest.raises(RefusedPacket) as refusal:
        feed(streams, bad)
    assert refusal.value.reason == reason
    (counts,) = feed(streams, packet(1, end=True))
    assert_array_equal(
        counts.histograms(), count_with_kernels([packet(0), packet(1)])[0].histograms()
    )


def test_streams_are_bounded_and_finished_ones_make_room(streams):
    feed(streams, *(packet(0, stream=str(name)) for name in range(MAX_STREAMS)))
    with pytest.raises(RefusedPacket, match="limit"):
        feed(streams, packet(0, stream="one more"))
    feed(streams, packet(1, stream="7", end=True), packet(0, stream="one more"))
    assert len(streams.by_name) == MAX_STREAMS
    assert "7" not in streams.by_name
