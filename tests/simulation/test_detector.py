import math
from itertools import islice

import numpy as np
import pytest
from scipy import stats

from ded_stream.errors import DedStreamError
from ded_stream.model.rig import Rig
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene, Surface
from ded_stream.units import METRES_PER_SECOND_OF_DELAY

RIG = Rig(
    shape=(1, 1),
    period_s=100e-9,
    tick_s=1e-12,
    dead_time_s=50e-9,
    gating="free-running",
    pulse_sigma_s=1e-9,
)
NANOSECOND = 1e-9 * METRES_PER_SECOND_OF_DELAY
SCENE = Scene(depth=37 * NANOSECOND, signal=1, background=3)
LOPSIDED = {"step_s": 1e-9, "values": [1, 8, 5, 3, 0, 0, 0, 2, 1]}


def column(packets, name):
    return np.concatenate([getattr(packet, name) for packet in packets])


def times(packets):
    """Seconds from the run's start, at the middle of each tick."""
    rig = packets[0].rig
    periods = np.concatenate([packet.period + float(packet.span[0]) for packet in packets])
    phase = (column(packets, "tick") + 0.5) * rig.tick_s
    return periods * rig.period_s + (rig.period_s - phase if rig.reversed else phase)


def photon_by_photon(rig, delay, signal, background, periods, rng):
    """The reference: draw every photon, then follow the detector through them, in periods."""
    pulses = np.repeat(np.arange(-1, periods + 1), rng.poisson(signal, periods + 2))
    pulses = pulses + rng.normal(delay, rig.pulse_sigma_s, len(pulses)) / rig.period_s
    strays = rng.uniform(0, periods, rng.poisson(background * periods))
    opens, closes = np.array(rig.range_gate_s or (0, rig.period_s)) / rig.period_s
    seen, armed, listening = [], 0.0, 0.0
    for time in np.sort(np.concatenate([pulses, strays])).tolist():
        if not (armed <= time < periods and opens <= time % 1 < closes):
            continue
        armed = time + rig.dead_time_s / rig.period_s
        if rig.gating == "synchronous":
            armed = math.ceil(armed)
        if rig.frame_periods:
            armed = math.ceil(armed / rig.frame_periods) * rig.frame_periods
        if time >= listening:
            seen.append(time)
            listening = time + (rig.electronics_dead_time_s or 0) / rig.period_s
    return np.array(seen) * rig.period_s


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"dead_time_s": 0},
        {"dead_time_s": 198e-9},
        {"electronics_dead_time_s": 80e-9},
        {"gating": "synchronous"},
        {"gating": "synchronous", "electronics_dead_time_s": 130e-9},
        {"frame_periods": 3},
        {"reversed": True, "period_s": 100.0004e-9},
        {"range_gate_s": (20e-9, 99e-9), "dead_time_s": 30e-9},
        {"pulse_sigma_s": 30e-9},
    ],
    ids=str,
)
@pytest.mark.parametrize("delay", [37e-9, 99.5e-9])
def test_agrees_with_drawing_every_photon(changes, delay):
    rig, periods = RIG.replace(**changes), 20_000
    scene = Scene(delay * METRES_PER_SECOND_OF_DELAY, 1, 2)
    ours = times(list(simulate(rig, scene, periods=periods, seed=1, packet_periods=101)))
    reference = photon_by_photon(rig, delay, 1, 2, periods, np.random.default_rng(2))
    assert abs(len(ours) - len(reference)) < 4 * math.sqrt(len(ours) + len(reference))
    assert stats.ks_2samp(ours % rig.period_s, reference % rig.period_s).pvalue > 1e-3
    assert stats.ks_2samp(np.diff(ours), np.diff(reference)).pvalue > 1e-3


def test_the_rate_in_steady_light_is_that_of_a_non_paralysable_detector():
    packets = simulate(RIG, Scene(np.nan, 1, 3), periods=1_000_000, seed=3)
    assert sum(packet.events for packet in packets) == pytest.approx(1e6 * 3 / 2.5, rel=1.5e-3)


@pytest.mark.parametrize("period", [100e-9, 6e-9])
def test_a_measured_pulse_keeps_its_shape_and_wraps(period):
    rig = RIG.replace(pulse_sigma_s=None, pulse=LOPSIDED, dead_time_s=0, period_s=period)
    phases = times(list(simulate(rig, Scene(98 * NANOSECOND, 2, 0), periods=100_000, seed=4)))
    assert len(phases) == pytest.approx(200_000, rel=0.01)

    def folded(phase):
        images = np.arange(-20, 20)[:, None] * period - 98e-9
        cumulative = rig.pulse_shape.cumulative
        return (cumulative(phase + images) - cumulative(images)).sum(axis=0)

    assert stats.kstest(phases[:20_000] % period, folded).pvalue > 1e-3


def test_each_pixel_sees_its_own_surfaces():
    rig = RIG.replace(shape=(2, 2), dead_time_s=0)
    depth = np.array([[10, 20], [30, np.nan]]) * NANOSECOND
    scene = Scene(depth, [1, 2], 0, further=(Surface(80 * NANOSECOND, 0.5),))
    packets = list(simulate(rig, scene, periods=20_000, seed=5))
    pixel, phase = column(packets, "pixel"), times(packets) % 100e-9 * 1e9
    near = phase < 50
    assert np.bincount(pixel[near], minlength=4) / 20_000 == pytest.approx([1, 2, 1, 0], abs=0.04)
    assert np.bincount(pixel[~near]) / 20_000 == pytest.approx([0.5] * 4, abs=0.02)
    means = [phase[near & (pixel == number)].mean() for number in range(3)]
    assert means == pytest.approx([10, 20, 30], abs=0.03)


def test_each_pixel_and_channel_has_a_dead_time_of_its_own_across_packets():
    rig = RIG.replace(shape=(1, 2), channels=2, dead_time_s=230e-9)
    packets = list(simulate(rig, Scene(1, 0, 4), periods=4000, seed=6, packet_periods=2))
    time, pixel, channel = times(packets), column(packets, "pixel"), column(packets, "channel")
    for number in range(2):
        assert 0 <= np.diff(time[pixel == number]).min() < 10e-9
        for detector in range(2):
            gaps = np.diff(time[(pixel == number) & (channel == detector)])
            assert gaps.min() > 229.99e-9
            assert gaps.mean() == pytest.approx(280e-9, rel=0.02)


def test_a_scan_carries_dead_time_from_dwell_to_dwell():
    rig = RIG.replace(shape=(1, 3), scan=True, dead_time_s=150e-9)
    scene = Scene(np.nan, 0, [9, 9, 0])
    packets = list(simulate(rig, scene, periods=3000, seed=7, packet_periods=8, dwell=5))
    assert packets[1].dwells.tolist() == [[1, 0, 2], [2, 2, 7], [0, 7, 8]]
    assert len(column(packets, "pixel")) == 0
    assert np.diff(times(packets)).min() > 149.99e-9
    assert set(times(packets) // 500e-9 % 3) == {0, 1}


def test_a_scan_sweeps_once_by_default_and_names_pixels_when_it_has_no_period_index():
    rig = RIG.replace(shape=(2, 1), scan=True, period_index=False)
    (packet,) = simulate(rig, SCENE, periods=100, seed=8)
    assert packet.dwells.tolist() == [[0, 0, 50], [1, 50, 100]]
    assert (len(packet.period), len(packet.pixel)) == (0, len(packet.tick))


def test_a_moving_scene_is_followed_for_ever():
    def receding(seconds):
        return Scene((10 + seconds * 1e5) * NANOSECOND, 1, 0)

    rig = RIG.replace(dead_time_s=0)
    packets = list(islice(simulate(rig, receding, periods=None, seed=9, packet_periods=1000), 3))
    assert [packet.span for packet in packets] == [(0, 1000), (1000, 2000), (2000, 3000)]
    assert [packet.tick.mean() / 1000 for packet in packets] == pytest.approx([15, 25, 35], abs=0.1)


def test_ticks_count_from_the_rigs_origin():
    rig = RIG.replace(origin_s=-20e-9, dead_time_s=0)
    (packet,) = simulate(rig, Scene(37 * NANOSECOND, 1, 0), periods=1000, seed=1)
    assert packet.tick.mean() / 1000 == pytest.approx(57, abs=0.1)


def test_the_seed_decides_the_events():
    first, again, other = (
        times(list(simulate(RIG, SCENE, periods=100, seed=seed))) for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_darkness_gives_packets_with_exposure_and_no_events():
    (packet,) = simulate(RIG, Scene(5, 0, 0), periods=10, seed=0)
    assert (packet.span, packet.events) == ((0, 10), 0)


@pytest.mark.parametrize(
    ("rig", "scene", "options", "cause"),
    [
        (RIG, Scene(5, -1, 0), {}, "--signal"),
        (RIG, Scene(5, 1, np.nan), {}, "--background"),
        (RIG, Scene([5, 6], 1, 1), {}, "does not fit"),
        (RIG, SCENE, {"periods": 0}, "at least 1"),
        (RIG, SCENE, {"dwell": 5}, "only a scan"),
        (RIG.replace(scan=True), SCENE, {"periods": None}, "--pulses"),
    ],
)
def test_nonsense_is_refused_at_once(rig, scene, options, cause):
    with pytest.raises(DedStreamError, match=cause):
        simulate(rig, scene, **({"periods": 10, "seed": 0} | options))
