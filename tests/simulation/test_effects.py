import hashlib
import math

import numpy as np
import pytest
from scipy import stats

from ded_stream.errors import DedStreamError
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.effects import Effects
from ded_stream.simulation.scenes import Scene
from tests.simulation.test_detector import NANOSECOND, RIG, SCENE, column, times

PERIODS = 20_000


def photon_by_photon(effects, jitter, rng):
    """The reference for `SCENE` and `RIG`, in ns: draw every photon, then follow the detector."""
    starts = 100.0 * np.arange(PERIODS)

    def train(centres, photons, sigma):
        return rng.normal(np.repeat(centres, rng.poisson(photons, len(centres))), sigma)

    variance = effects.speckle**2
    energy = rng.gamma(1 / variance, variance, PERIODS) if variance else 1
    delay = 37 + effects.velocity * starts * 1e-9 / NANOSECOND
    fog = train(starts, effects.fog, 0)
    photons = [
        train(starts + delay, energy, math.sqrt(effects.broadening**2 - jitter**2)),
        rng.uniform(0, 100 * PERIODS, rng.poisson(3 * PERIODS)),
        fog + rng.gamma(2, 8, len(fog)),
        train(starts + 60, effects.glare, 10),
        train(starts + 1.5 / NANOSECOND, effects.reflection, 1),
        train(starts * effects.second_lidar_period + 70, effects.second_lidar, 1),
    ]
    seen = []
    armed = 0.0
    afterpulse = math.inf
    waiting = sorted(np.concatenate(photons).tolist(), reverse=True)
    while waiting and waiting[-1] < 100 * PERIODS:
        time = min(afterpulse, waiting[-1])
        if time == afterpulse:
            afterpulse = math.inf
        else:
            waiting.pop()
        if time >= armed:
            seen.append(time + rng.normal(0, jitter))
            if rng.random() < effects.afterpulsing:
                afterpulse = time + 50 + rng.exponential(5)
        if time >= armed or effects.paralyzable:
            armed = time + 50
    return np.array(seen)


@pytest.mark.parametrize(
    ("changes", "jitter"),
    [
        ({"broadening": 2}, 0),
        ({"broadening": 0.5}, 0),
        ({}, 0.95),
        ({"broadening": 2}, 0.95),
        ({"velocity": 500}, 0),
        ({"speckle": 1}, 0),
        ({"fog": 1}, 0),
        ({"glare": 1}, 0),
        ({"reflection": 0.5}, 0),
        ({"second_lidar": 1, "second_lidar_period": 1.00001}, 0),
        ({"afterpulsing": 0.3}, 0),
        ({"paralyzable": True}, 0),
    ],
    ids=str,
)
def test_an_effect_agrees_with_drawing_every_photon(changes, jitter):
    effects = Effects(**changes)
    rig = RIG.replace(jitter_s=jitter * 1e-9)
    packets = simulate(rig, SCENE, periods=PERIODS, seed=1, packet_periods=1001, effects=effects)
    ours = times(list(packets)) * 1e9
    reference = photon_by_photon(effects, jitter, np.random.default_rng(2))
    ideal = photon_by_photon(Effects(), 0, np.random.default_rng(3))

    def agreement(other):
        phases = stats.ks_2samp(ours % 100, other % 100)
        return min(phases.pvalue, stats.ks_2samp(np.diff(ours), np.diff(other)).pvalue)

    assert abs(len(ours) - len(reference)) < 4 * math.sqrt(len(ours) + len(reference))
    assert agreement(reference) > 1e-3 > agreement(ideal)


@pytest.mark.parametrize("jitter", [0, 0.6e-9])
def test_a_measured_pulse_includes_the_jitter_and_is_blurred_by_broadening(jitter):
    shape = stats.exponnorm(2, loc=4, scale=0.7)
    pulse = {"step_s": 0.1e-9, "values": np.diff(shape.cdf(np.arange(300) / 10)).tolist()}
    rig = RIG.replace(shape=(1, 2), pulse_sigma_s=None, pulse=pulse, dead_time_s=0, jitter_s=jitter)
    effects = Effects(broadening=[1, 2])
    scene = Scene(37 * NANOSECOND, 1, 0)
    packets = list(simulate(rig, scene, periods=PERIODS, seed=4, effects=effects))
    phase = times(packets) % 100e-9 * 1e9 - 37 + rig.pulse_shape.peak * 1e9
    wide = math.hypot(0.7, math.sqrt(3) * rig.pulse_shape.sigma * 1e9)
    for pixel, expected in enumerate([shape, stats.exponnorm(1.4 / wide, loc=4, scale=wide)]):
        assert stats.kstest(phase[column(packets, "pixel") == pixel], expected.cdf).pvalue > 1e-3


def test_uneven_ticks_fill_unevenly_and_alike_for_every_seed():
    rig = RIG.replace(dead_time_s=0)
    shares = []
    for seed in (5, 6):
        effects = Effects(uneven_bins=0.2)
        packets = simulate(rig, Scene(0, 0, 20), periods=PERIODS, seed=seed, effects=effects)
        counts = np.bincount(column(list(packets), "tick") % 32)
        shares.append(counts / counts.mean())
    assert shares[0].std() == pytest.approx(0.2, abs=0.01)
    assert shares[0] == pytest.approx(shares[1], abs=0.05)


def test_a_wrong_statement_changes_the_declared_rig_and_no_photon():
    rig = RIG.replace(jitter_s=0.5e-9)
    effects = Effects(stated_dead_time=45e-9, stated_pulse_sigma=2e-9, stated_jitter=0)
    (honest,) = simulate(rig, SCENE, periods=100, seed=7)
    (wrong,) = simulate(rig, SCENE, periods=100, seed=7, effects=effects)
    assert wrong.rig == RIG.replace(dead_time_s=45e-9, pulse_sigma_s=2e-9)
    assert np.array_equal(honest.tick, wrong.tick)


def test_with_no_effects_a_seed_gives_the_released_photons():
    (packet,) = simulate(RIG, SCENE, periods=1000, seed=1)
    assert hashlib.sha256(packet.tick.tobytes()).hexdigest()[:12] == "224321ef71ef"


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"fog": -1}, "fog must be"),
        ({"afterpulsing": math.nan}, "afterpulsing must be"),
        ({"broadening": 0}, "from 0.1 to 10"),
        ({"broadening": [1, 2]}, "does not fit"),
        ({"broadening": 0.8}, "narrower than the jitter"),
    ],
)
def test_an_impossible_effect_is_refused_at_once(changes, cause):
    with pytest.raises(DedStreamError, match=cause):
        simulate(RIG.replace(jitter_s=0.9e-9), SCENE, periods=1, seed=0, effects=Effects(**changes))
