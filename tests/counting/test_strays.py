"""Packets that do not fit their run, as the counter and a recording's reader treat them."""

import pytest
from numpy.testing import assert_array_equal

from ded_stream.counting.counter import PhotonCounter
from ded_stream.counting.settings import CountSettings
from ded_stream.counting.stream import REJOIN_AFTER
from ded_stream.errors import RefusedPacket
from ded_stream.packets.recorded import in_runs
from tests.counting.reference import count_with_kernels
from tests.counting.strategies import small_rig
from tests.counting.test_counter import feed, packet

FAR = 10**9
RUN = [*map(packet, range(5)), packet(5, end=True)]
STRAYS = {
    "span": RUN[3]._replace(span=(FAR, FAR + 10)),
    "span's end": RUN[3]._replace(span=(30, FAR)),
    "number": RUN[3]._replace(seq=FAR, tick=RUN[4].tick),
    "both": packet(FAR),
    "both, and an end": packet(FAR, end=True),
    "run": packet(3, run="other"),
    "back to 0": packet(0)._replace(tick=RUN[4].tick),
}


def counted(packets, counter=None):
    counter = counter or PhotonCounter(CountSettings())
    return feed(counter, *packets) + [window.take() for window in counter.close_all()]


@pytest.mark.parametrize("read", [list, in_runs])
@pytest.mark.parametrize("kind", STRAYS)
def test_one_stray_packet_changes_nothing_and_is_logged(kind, read, caplog):
    (counts,) = counted(read([*RUN[:3], STRAYS[kind], *RUN[3:]]))
    assert counts.span == (0, 60)
    assert_array_equal(counts.histograms(), count_with_kernels(RUN)[0].histograms())
    assert len(caplog.records) == 1


@pytest.mark.parametrize("read", [list, in_runs])
@pytest.mark.parametrize("seq", [0, FAR])
def test_a_packet_with_only_a_wrong_number_is_counted(seq, read, caplog):
    counter = PhotonCounter(CountSettings())
    (counts,) = counted(read([*RUN[:3], RUN[3]._replace(seq=seq), *RUN[4:]]), counter)
    assert (counts.photons.sum(), counter.by_name["rig"].totals.lost) == (12, 0)
    assert "sequence number jumps" in caplog.text


def test_a_run_that_is_numbered_afresh_goes_on_and_its_losses_are_counted():
    counter = PhotonCounter(CountSettings())
    renumbered = [packet(seq)._replace(seq=FAR + seq) for seq in (3, 4, 5, 8)]
    (counts,) = counted([*RUN[:3], *renumbered], counter)
    assert (counts.photons.sum(), counter.by_name["rig"].totals.lost) == (14, 2)


@pytest.mark.parametrize("read", [list, in_runs])
@pytest.mark.parametrize("after", [1, 2])
def test_a_true_leap_is_counted_without_a_warning(after, read, caplog):
    counter = PhotonCounter(CountSettings())
    packets = [*RUN[:2], *map(packet, range(FAR, FAR + after)), packet(0, run="b")]
    first, _ = counted(read(packets), counter)
    assert first.photons.sum() == 2 * (2 + after)
    assert counter.by_name["rig"].totals.lost == FAR - 2
    assert not caplog.records


def test_a_held_packet_keeps_its_events_though_its_buffer_is_reused():
    counter = PhotonCounter(CountSettings(1))
    feed(counter, packet(0), leap := packet(FAR))
    leap.tick[:] = 9
    assert counted([], counter)[0].detected[0, 0, 9] == 0


def test_a_run_that_was_replaced_is_taken_up_again_once_the_other_is_over():
    counter = PhotonCounter(CountSettings())
    feed(counter, packet(0), packet(0, run="b", end=True))
    (counts,) = counted(map(packet, range(1, REJOIN_AFTER + 4)), counter)
    assert (counts.run, counts.span[0]) == ("a", 10 * (REJOIN_AFTER + 1))
    assert counts.photons.sum() == 6


def test_a_run_that_began_with_a_stray_recovers_once_it_is_idle():
    counter = PhotonCounter(CountSettings())
    feed(counter, packet(0)._replace(span=(FAR, FAR + 10)))
    for seq in range(1, 100):
        with pytest.raises(RefusedPacket, match="overlaps"):
            feed(counter, packet(seq))
    list(counter.close("rig"))
    assert [counts.span for counts in counted([packet(100)], counter)] == [(1000, 1010)]


def test_a_run_that_sent_its_end_is_never_taken_up_again():
    long_run = [*map(packet, range(2 * REJOIN_AFTER)), packet(2 * REJOIN_AFTER, end=True)]
    assert len(counted(long_run * 2)) == 1


def test_a_reader_tells_a_reused_name_from_packets_that_were_sent_again():
    def photons(packets):
        return {counts.run: counts.photons.sum() for counts in counted(in_runs(packets))}

    second = [each._replace(period=each.period[:1], tick=each.tick[:1]) for each in RUN]
    changed = [each._replace(rig=small_rig(dead_time_s=4)) for each in RUN[2:]]
    assert photons([*RUN[:4], *RUN, *RUN[2:]]) == {"a": 12}
    assert photons([*RUN, *second, *second, *RUN]) == {"a": 12, "a.2": 6, "a.3": 12}
    assert photons([*RUN[:2], *second]) == {"a": 4, "a.2": 6}
    assert photons([*RUN[:2], *changed]) == {"a": 4, "a.2": 8}
