import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ded_stream.errors import DedStreamError
from ded_stream.model.packet import as_run
from ded_stream.pipeline import estimate_packets
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene
from ded_stream.taggers.decoders import PicoQuantDecoder
from ded_stream.taggers.raster import Raster
from ded_stream.taggers.records import PICOQUANT
from tests.taggers.builders import (
    MULTIHARP_T2,
    MULTIHARP_T3,
    PICOHARP_T3,
    SYNC,
    checked,
    decode,
    encode,
    events,
    image,
    make_rig,
    scan_rows,
    watched,
)

RIG = make_rig()


def t3(rows, rig=RIG, cuts=(), **options):
    return decode(
        PicoQuantDecoder(rig, "MultiHarp T3", **options), encode(MULTIHARP_T3, rows), cuts
    )


@pytest.mark.parametrize("code", PICOQUANT, ids=lambda code: PICOQUANT[code].name)
def test_every_record_type_gives_back_its_photons_wherever_blocks_are_cut(code):
    rng = np.random.default_rng(code)
    period, tick = np.sort(rng.choice(10**6, 200, replace=False)), rng.integers(0, 1000, 200)
    rows = [(p, t, 1) for p, t in zip(period, tick, strict=True)]
    if not PICOQUANT[code].fine_ticks:
        syncs = [(p * 1000, 0, SYNC) for p in range(0, 10**6 + 1, 2000)]
        rows = sorted(syncs + [(p * 1000 + t, 0, 1) for p, t, _ in rows])
    records = encode(code, rows)
    for cuts in ([], range(1, len(records))):
        packets = decode(PicoQuantDecoder(RIG, code, channels=[1]), records, cuts)
        assert events(packets)[:, :2].tolist() == np.stack([period, tick], 1).tolist()
        assert len(watched(packets)) == 1


def test_an_unknown_record_type_is_refused_by_name():
    with pytest.raises(DedStreamError, match=r"0x00010308.*MultiHarp T3"):
        PicoQuantDecoder(RIG, 0x00010308)


def test_nothing_wraps_past_two_to_the_32_periods():
    rows = [(5, 1, 0), (2**32 + 5, 2, 0), (3 * 2**32, 3, 0)]
    packets = t3(rows)
    assert events(packets).tolist() == [list(row) for row in rows]
    assert watched(packets) == [(0, 3 * 2**32 + 1)]


def test_time_passes_with_overflows_alone():
    packets = decode(PicoQuantDecoder(RIG, MULTIHARP_T3), np.full(10, 0xFE000002, np.uint32))
    assert len(events(packets)) == 0
    assert watched(packets) == [(0, 20 * 1024 + 1)]


def test_late_photons_fold_into_the_next_period_of_fractional_ticks():
    rig = make_rig(period_s=99.93e-9)
    found = events(t3([(4, 999, 0), (10, 1000, 0), (20, 2500, 0), (21, 3, 0)], rig))
    assert found[:, :2].tolist() == [[4, 999], [11, 1], [21, 3], [22, 501]]


def test_a_divided_sync_counts_several_periods():
    found = events(t3([(1, 10, 0), (1, 3010, 0), (2, 1999, 0)], sync_divider=4))
    assert found[:, :2].tolist() == [[4, 10], [7, 10], [9, 999]]


def test_photons_slightly_out_of_order_are_kept_even_across_blocks():
    rows = [(100, 5, 0), (500, 900, 0), (499, 990, 1), (900, 1, 0)]
    packets = t3(rows, make_rig(channels=2), cuts=[2], channels=[0, 1])
    assert events(packets).tolist() == sorted(map(list, rows))
    assert watched(packets) == [(0, 901)]


def test_phases_that_records_cannot_reach_need_a_range_gate():
    with pytest.raises(DedStreamError, match="range_gate_s"):
        PicoQuantDecoder(make_rig(period_s=10e-6), MULTIHARP_T3)
    PicoQuantDecoder(make_rig(period_s=10e-6, range_gate_s=(0, 3e-6)), MULTIHARP_T3)


@pytest.mark.parametrize("lost_s", [0, 0.5])
def test_a_cleared_buffer_is_left_out_of_the_exposure(lost_s):
    records = encode(MULTIHARP_T3, [(period, 5, 0) for period in range(0, 30_000, 10)])
    decoder = PicoQuantDecoder(RIG, MULTIHARP_T3)
    packets = decoder.decode(records[:1000]) + decoder.decode(records[2000:], lost_s=lost_s)
    packets = checked(packets + decoder.finish())
    (first, gap), (resumed, end) = watched(packets)
    assert (resumed - gap) * RIG.cycle_s >= lost_s
    assert len(events(packets)) / (gap - first + end - resumed) == pytest.approx(0.1, rel=2e-3)


def test_a_reused_buffer_leaves_packets_unchanged():
    rows = [(period, period % 1000, 0) for period in range(0, 900, 3)]
    buffer, decoder = encode(MULTIHARP_T3, rows), PicoQuantDecoder(RIG, MULTIHARP_T3)
    packets = decoder.decode(buffer)
    buffer[:] = 77
    assert events(packets + decoder.finish()).tolist() == [list(row) for row in rows]


@pytest.mark.parametrize("gating", ["free-running", "synchronous"])
def test_one_channel_of_a_router_is_corrected_for_the_others_dead_time(gating):
    rig, rng = make_rig(gating=gating), np.random.default_rng(1)
    scene = Scene(depth=6.0, signal=1.0, background=2.0)
    rows = events(simulate(rig, scene, periods=40_000, seed=2))
    rows[:, 2] = rng.random(len(rows)) < 0.25  # A beam splitter before one timing circuit.
    decoder = PicoQuantDecoder(rig, PICOHARP_T3, channels=[1])
    packets = decode(decoder, encode(PICOHARP_T3, rows), range(100, len(rows), 997))
    [frame] = estimate_packets(as_run(packets, "router", "1"))
    assert frame["photons"] == rows[:, 2].sum()
    for name, truth in (("reflectivity", 0.25), ("background", 0.5), ("depth", 6.0)):
        assert abs(frame[name] - truth) < 4 * frame[f"{name}_std"] + 0.02 * (name == "reflectivity")


def test_inputs_can_be_an_arrays_pixels():
    [packet] = t3([(1, 1, 5), (2, 2, 3), (3, 3, 9)], make_rig(shape=(1, 2)), channels=[3, 5])
    assert packet.pixel.tolist() == [1, 0]


def test_inputs_must_match_the_rig():
    with pytest.raises(DedStreamError, match="call for 1 detectors"):
        PicoQuantDecoder(RIG, MULTIHARP_T3, channels=[0, 1])
    with pytest.raises(DedStreamError, match="raster"):
        PicoQuantDecoder(make_rig(scan=True), MULTIHARP_T3)
    with pytest.raises(DedStreamError, match="32-bit"):
        PicoQuantDecoder(RIG, MULTIHARP_T3).decode(np.ones(3))


def test_a_scan_finds_its_place_again_after_a_loss():
    counts = np.arange(12).reshape(3, 4) % 9 + 1
    rows = scan_rows(counts, [0, 1, 2] * 3, frame_after=(2, 5, 8))
    records, rig = encode(MULTIHARP_T3, rows), make_rig(shape=(3, 4), scan=True)
    raster = Raster(pixel_s=1e-6, line_start=1, line_stop=2, frame=3)
    decoder = PicoQuantDecoder(rig, MULTIHARP_T3, raster=raster)
    packets = decoder.decode(records[:1]) + decoder.decode(records[20:], lost_s=0)
    photons, periods = image(checked(packets + decoder.finish()))
    assert photons.tolist() == (2 * counts).tolist()
    assert np.all(periods == 20)


@settings(max_examples=150)
@given(
    st.sampled_from([MULTIHARP_T3, MULTIHARP_T2, PICOHARP_T3, 0x00010203]),
    st.lists(st.integers(0, 2**32 - 1) | st.sampled_from([0xFE000001, 0xF0000000, 1 << 31])),
    st.booleans(),
)
def test_any_words_give_lawful_packets_or_a_refusal(code, words, scan):
    raster = Raster(pixel_s=1e-6, line_start=1, line_stop=2) if scan else None
    rig = make_rig(shape=(2, 2), scan=True) if scan else RIG
    decoder = PicoQuantDecoder(rig, code, channels=[1], raster=raster)
    try:
        packets = [p for word in words for p in decoder.decode(np.array([word], np.uint32))]
    except DedStreamError:
        return
    assert len(events(checked(packets + decoder.finish()))) <= len(words)


def test_photons_on_an_input_that_is_not_listed_are_reported_once(caplog):
    rows = [(period, 5, period % 2 * 3) for period in range(100)]
    assert len(events(t3(rows, cuts=[30, 60], channels=[0]))) == 50
    assert caplog.text.count("Photons on channel 3 are left out") == 1


@pytest.mark.parametrize(
    ("ticks", "words"), [(1000, ""), (2000, "as late as"), (500, "only up to")]
)
def test_the_period_is_checked_against_the_records(caplog, ticks, words):
    fine = np.random.default_rng(0).integers(0, ticks, 4000)
    t3(np.column_stack([3 * np.arange(4000), fine, 0 * fine]), channels=[0])
    assert ("Check period_s" in caplog.text) == bool(words)
    assert words in caplog.text
