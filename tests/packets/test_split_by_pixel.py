"""Shards' counts and frames against one counter's, with no Ray."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ded_stream.cluster.parts import join, make_part
from ded_stream.counting.counter import PhotonCounter
from ded_stream.counting.settings import CountSettings
from ded_stream.errors import DedStreamError, RefusedPacket
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.corrections import Corrections
from ded_stream.model.packet import Packet, as_run
from ded_stream.packets.split_by_pixel import Divider
from ded_stream.pipeline import estimate_packets
from ded_stream.wire.packets import decode_packet, encode_packet
from tests.cluster.cases import ARRAY, SHAPE, array_run, every_kind, scan_run
from tests.counting.strategies import runs
from tests.faults.runs import assert_same

SLIDING = CountSettings(every=25e-6, window=60e-6)


def count(packets, counting):
    streams = PhotonCounter(counting)
    windows = [window.take() for packet in packets for window in streams.add(packet)]
    return windows, streams.by_name[packets[0].stream].totals


def count_in_shards(packets, counting, shards):
    """For each shard, its windows and totals. The pieces cross the wire."""
    divider = Divider(shards)
    pieces = [[decode_packet(encode_packet(p)) for p in divider.divide(one)] for one in packets]
    return zip(*(count(own, counting) for own in zip(*pieces, strict=True)), strict=True)


def assert_counted_alike(packets, counting, shards):
    windows, totals = count(packets, counting)
    theirs, their_totals = count_in_shards(packets, counting, shards)
    for whole, *parts in zip(windows, *theirs, strict=True):
        assert {part.span for part in parts} == {whole.span}
        np.testing.assert_array_equal(
            np.hstack([p.histograms() for p in parts]), whole.histograms()
        )
        np.testing.assert_array_equal(np.hstack([p.photons for p in parts]), whole.photons)
    assert sum(own.events for own in their_totals) == totals.events
    assert sum(own.masked for own in their_totals) == totals.masked
    assert min(own.masked for own in their_totals) >= 0


def frames_in_shards(packets, counting, estimation, shards=3):
    windows, _ = count_in_shards(packets, counting, shards)
    return [[make_part(c, estimation) for c in own] for own in zip(*windows, strict=True)]


@settings(max_examples=300)
@given(runs(), st.sampled_from([1, 2, 3, 40]), st.sampled_from([None, 40.0]))
def test_shards_count_what_one_counter_does(packets, shards, window):
    counting = CountSettings(every=30.0, window=window)
    assert_counted_alike(list(as_run(packets, "s", "r")), counting, shards)


@pytest.mark.parametrize("histograms", [False, True])
def test_a_scan_without_periods_is_divided_by_its_dwells(histograms):
    rig, random = ARRAY.replace(scan=True, period_index=False), np.random.default_rng(0)
    starts = np.arange(0, 3500, 100)
    dwells = np.column_stack([random.permutation(35), starts, starts + 90]).astype(np.uint64)
    tick, pixel = (random.integers(0, high, 500, np.uint32) for high in (1000, 35))
    packet = Packet(rig, (0, 3500), tick=tick, pixel=pixel, dwells=dwells)
    if histograms:
        detected = random.integers(0, 2, (35, 1000), np.uint64)
        packet = Packet(rig, (0, 3500), dwells=dwells, detected=detected, armed=detected + 80)
    assert_counted_alike(list(as_run([packet], "s", "r")), SLIDING, 4)


def test_a_scans_pieces_borrow_few_events():
    packet = scan_run()[0]
    pieces = Divider(3).divide(packet)
    assert packet.events < sum(piece.events for piece in pieces) < 1.6 * packet.events


@pytest.mark.parametrize("kind", ["array", "scan", "gated", "histograms", "lossy", "single"])
@pytest.mark.parametrize("counting", [CountSettings(every=50e-6), SLIDING], ids=["all", "sliding"])
def test_joined_frames_are_those_of_one_process(kind, counting):
    packets = every_kind()[kind]
    wholes = list(estimate_packets(packets, counting))
    assert len(wholes) > 3
    divided = frames_in_shards(packets, counting, EstimateSettings())
    for whole, parts in zip(wholes, divided, strict=True):
        joined = join(parts, mark_missing=False)
        assert_same(joined, whole)
        assert (joined.settings, joined.units) == (whole.settings, whole.units)


def corrections_for(shape):
    random = np.random.default_rng(4)
    return Corrections(3e-9, random.normal(0, 1e-9, shape), random.random(shape) < 0.3)


@pytest.mark.parametrize(
    "options",
    [
        {"corrections": corrections_for(SHAPE)},
        {"corrections": corrections_for(SHAPE), "returns": 2},
        {"misfit": True, "sandwich": True, "exclude": [(0, 5e-9)]},
        {"estimator": "robust-one-step"},
    ],
    ids=" ".join,
)
def test_every_way_of_estimating_gives_the_same_bits(options):
    packets, estimation = array_run(20), EstimateSettings(**options)
    (whole,) = estimate_packets(packets, estimation=estimation)
    (parts,) = frames_in_shards(packets, CountSettings(), estimation)
    assert_same(join(parts, mark_missing=False), whole)


def test_another_rigs_corrections_are_refused_though_they_have_as_many_pixels():
    estimation = EstimateSettings(corrections=corrections_for(SHAPE[::-1]))
    with pytest.raises(DedStreamError, match="--corrections"):
        frames_in_shards(array_run(2), CountSettings(), estimation)


def test_pixels_that_no_part_has_are_missing_and_not_valid():
    ((first, _, last),) = frames_in_shards(array_run(20), CountSettings(), EstimateSettings())
    frame = join([last, first], mark_missing=True)
    missing = frame["missing"] == 1
    assert np.flatnonzero(missing).tolist() == list(range(11, 23))
    assert np.isnan(frame["depth"][missing]).all()
    np.testing.assert_array_equal(frame["valid"], ~missing)


def test_a_part_must_fit_its_whole_and_is_not_divided_again():
    with pytest.raises(DedStreamError, match="within whole_shape"):
        ARRAY.replace(shape=(1, 6), whole_shape=SHAPE, first_pixel=30)
    piece = Divider(2).divide(scan_run()[0])[1]
    with pytest.raises(RefusedPacket, match="its shard"):
        Divider(2).divide(piece)
    with pytest.raises(RefusedPacket, match="borrowed"):
        decode_packet(encode_packet(piece._replace(borrowed=piece.events + 1)))
