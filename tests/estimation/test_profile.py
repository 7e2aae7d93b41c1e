import numpy as np
import pytest

from ded_stream.counting.counter import PhotonCounter
from ded_stream.counting.settings import CountSettings
from ded_stream.estimation.frames import make_frame
from ded_stream.estimation.profile import Profile
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.corrections import Corrections
from ded_stream.model.packet import as_run
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.presets import WALL_RIG
from ded_stream.simulation.scenes import Scene
from ded_stream.units import METRES_PER_SECOND_OF_DELAY

PULSES, DELAY_S = 100_000, 37e-9
SCENE = Scene(DELAY_S * METRES_PER_SECOND_OF_DELAY, 2, 3)


def profile_of(rig=WALL_RIG, scene=SCENE, corrections=None, kept=slice(None)):
    periods = PULSES * (rig.pixels if rig.scan else 1)
    packets = list(simulate(rig, scene, periods=periods, seed=1, packet_periods=10_000))[kept]
    streams = PhotonCounter(CountSettings())
    (counts,) = [w.take() for packet in as_run(packets, "s", "r") for w in streams.add(packet)]
    return Profile(make_frame(counts, EstimateSettings(corrections=corrections)), counts, 0)


def true_rate(edges):
    """Photons per second, as a mean between each pair of edges."""
    return 2 * np.diff(WALL_RIG.pulse_shape.cumulative(edges - DELAY_S)) / np.diff(edges) + 3e7


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"channels": 2},
        {"shape": (1, 2), "scan": True},
        {"range_gate_s": (20e-9, 70e-9)},
        {"gating": "synchronous", "dead_time_s": 1e-9},
    ],
    ids=str,
)
def test_the_corrected_rate_and_the_fit_are_the_truth_and_the_raw_one_is_not(changes):
    profile = profile_of(WALL_RIG.replace(**changes))
    for curves in (profile.whole(), profile.close(), profile.between(25e-9, 60e-9)):
        truth = true_rate(curves.edges)
        assert np.median(np.abs(curves.corrected / truth - 1)) < 0.15
        assert curves.corrected.sum() == pytest.approx(truth.sum(), rel=0.04)
        assert curves.raw.sum() < 0.5 * truth.sum()
        assert curves.raw.sum() == pytest.approx(np.sum(curves.armed * truth), rel=0.1)
        around = np.stack([curves.fit_times - 125e-12, curves.fit_times + 125e-12], axis=1)
        np.testing.assert_allclose(curves.fit, true_rate(around)[:, 0], rtol=0.08)


@pytest.mark.parametrize("changes", [{}, {"shape": (1, 2), "scan": True}], ids=str)
def test_steady_light_arms_and_hides_as_the_textbook_says(changes):
    profile = profile_of(WALL_RIG.replace(**changes), Scene(np.nan, 0, 3))
    live = 1 / (1 + 3 * 0.5)
    np.testing.assert_allclose(profile.whole().armed, live, atol=0.015)
    assert profile.missed == pytest.approx(1 - live, abs=0.015)


def test_zooming_reaches_single_bins_and_stops_at_the_ends_of_the_period():
    profile = profile_of()
    edges = profile.between(36.1e-9, 37.9e-9).edges
    width = edges[1] - edges[0]
    assert width < np.diff(profile.whole().edges)[0]
    assert edges[0] <= 36.1e-9 < edges[1]
    assert edges[-2] < 37.9e-9 <= edges[-1]
    np.testing.assert_allclose(profile.between(-2, -1).edges, [0, width])
    np.testing.assert_allclose(profile.between(1, 2).edges, [100e-9 - width, 100e-9])


def test_lost_packets_do_not_pass_for_dead_time():
    profile = profile_of(scene=Scene(np.nan, 0, 3), kept=slice(1, None, 2))
    assert profile.missed == pytest.approx(0.6, abs=0.015)


def test_a_calibrated_depth_is_drawn_where_its_photons_are():
    profile = profile_of(corrections=Corrections(time_zero_s=60e-9))
    assert profile.values["depth"] == pytest.approx(77e-9 * METRES_PER_SECOND_OF_DELAY, abs=0.01)
    close = profile.close()
    assert close.fit_times[np.argmax(close.fit)] == pytest.approx(DELAY_S, abs=0.2e-9)


def test_darkness_has_no_return_to_show():
    profile = profile_of(scene=Scene(np.nan, 0, 0))
    assert profile.close() is None
    assert np.isnan(profile.missed)
    assert not profile.whole().raw.any()
