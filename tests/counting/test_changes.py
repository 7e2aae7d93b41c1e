"""Resets, changed windows and dates, in the middle of a run."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ded_stream.counting.counter import PhotonCounter
from ded_stream.counting.saved_state import OtherSettings, restore_counter, save_counter
from ded_stream.counting.settings import CountSettings
from ded_stream.model.packet import as_run
from tests.counting.reference import count_with_kernels
from tests.counting.strategies import runs
from tests.counting.test_counter import feed, packet
from tests.counting.test_exactness import assert_exact

windows = st.tuples(st.none() | st.integers(2, 7), st.none() | st.integers(1, 20))


@settings(max_examples=150)
@given(runs(), windows, st.data())
def test_through_resets_changes_and_restarts_a_window_holds_just_its_span(packets, first, data):
    def counting(periods):
        return CountSettings(1, *(each and each * packets[0].rig.period_s for each in periods))

    counter = PhotonCounter(counting(first))
    every, window = first
    reset_at = 0
    for each in as_run(packets, "rig", "one"):
        for counts in (finished.take() for finished in counter.add(each)):
            assert_exact(counts, packets)
            assert counts.span[0] >= reset_at
            assert counts.window_s == counter.settings.window
            assert counts.final or counts.span[1] % (every or window) == 0
        for action in data.draw(st.lists(st.sampled_from("rcs"), max_size=3)):
            if action == "r" and counter.runs:
                counter.runs[0].reset()
                reset_at = counter.runs[0].horizon
            elif action == "c":
                every, window = data.draw(windows)
                counter.change_windows(counting((every, window)))
            elif counter.runs:
                counter = restore_counter(save_counter(counter), counting(first))


@pytest.mark.parametrize(
    ("before", "after", "spans"),
    [
        ((100, None), (200, None), [(0, 40), (0, 60)]),
        ((100, None), (100, 200), [(30, 40), (30, 50), (40, 60)]),
        ((100, 200), (100, None), [(10, 40), (10, 50), (10, 60)]),
        ((100, 200), (100, 400), [(10, 40), (10, 50), (20, 60)]),
        ((100, 300), (100, 100), [(30, 40), (40, 50), (50, 60)]),
    ],
)
def test_a_change_keeps_the_counts_that_fit_the_new_window(before, after, spans):
    counter = PhotonCounter(CountSettings(None, *before))
    feed(counter, *map(packet, range(3)))
    counter.change_windows(CountSettings(None, *after))
    assert [counts.span for counts in feed(counter, *map(packet, range(3, 6)))] == spans


def test_a_window_over_its_memory_limit_is_shortened_and_its_span_says_so():
    counter = PhotonCounter(CountSettings(1, 100, 10_000))
    packets = list(map(packet, range(30)))
    feed(counter, *packets[:5])
    window = counter.runs[0].memory
    window.max_bytes = window.nbytes
    counts = feed(counter, *packets[5:])[-1]
    assert (counts.span, window.is_shortened) == ((250, 300), True)
    assert_exact(counts, packets)


def test_other_flags_are_refused_only_while_a_run_is_running():
    counter = PhotonCounter(CountSettings(every=100))
    other = CountSettings(every=100, window=200)
    feed(counter, packet(0), packet(1))
    with pytest.raises(OtherSettings, match="no --window"):
        restore_counter(save_counter(counter), other)
    list(counter.close("rig"))
    for counting, spans in (other, [(20, 30)]), (CountSettings(2, 100), [(0, 30)]):
        restored = restore_counter(save_counter(counter), counting)
        assert [counts.span for counts in feed(restored, packet(2))] == spans
        assert restored.by_name["rig"].totals.lost == 0


def test_a_window_is_dated_from_the_start_time_or_else_by_its_last_arrival():
    packets = [packet(0)._replace(start_time_s=1e9), packet(1)]
    assert [c.time_s for c in count_with_kernels(packets, every=100)] == [1e9 + 100, 1e9 + 200]
    assert [c.time_s for c in count_with_kernels(packets[1:])] == [None]
    counter = PhotonCounter(CountSettings())
    list(counter.add(packet(0), time_s=5.0))
    counter = restore_counter(save_counter(counter), counter.settings)
    (replaced,) = counter.add(packet(0, run="b"), time_s=9.0)
    assert replaced.take().time_s == 5.0
