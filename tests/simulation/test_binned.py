import numpy as np
import pytest

from ded_stream import DedStreamError
from ded_stream.model.gating import Gate, armed_share, shifted_cycle
from ded_stream.simulation.binned import draw_counts, simulate_armed_share

RATES = np.array([0.02, 0.0, 0.1, 0.9, 0.4, 0.05, 0.02, 0.02, 0.3, 0.02])
BINS = len(RATES)


def written_out(name, dead_bins):
    """Each rule as the paper would state it, bin by bin."""
    cycle = shifted_cycle(BINS, dead_bins)

    def ready_since(past, lag):
        return past.last_detection < past.time - lag - dead_bins

    return {
        "free-running": lambda past: True,
        "synchronous": lambda past: ready_since(past, past.time % BINS),
        "shifted": lambda past: (
            (past.time % cycle < BINS) & (past.last_detection < past.time - past.time % cycle)
        ),
        Gate(8, 6): lambda past: past.time % BINS in (8, 9, 0, 1, 2, 3),
        Gate(2, 4, once=True): lambda past: (
            (2 <= past.time % BINS < 6) & ready_since(past, past.time % BINS - 2)
        ),
    }[name]


@pytest.mark.parametrize("dead_bins", [0, 4, 23])
@pytest.mark.parametrize(
    "gating", ["free-running", "synchronous", "shifted", Gate(8, 6), Gate(2, 4, once=True)]
)
def test_exact_jumping_and_bin_by_bin_gating_agree(gating, dead_bins):
    exact = armed_share(RATES, dead_bins=dead_bins, gating=gating)
    armed, detected = draw_counts(RATES, 200_000, dead_bins=dead_bins, gating=gating, seed=1)
    np.testing.assert_allclose(armed / 200_000, exact, atol=0.004)
    np.testing.assert_allclose(detected / 200_000, exact * -np.expm1(-RATES), atol=0.003)
    rule = written_out(gating, dead_bins)
    slow = simulate_armed_share(RATES, dead_bins=dead_bins, gating=rule, periods=300, seed=2)
    np.testing.assert_allclose(slow, exact, atol=0.01)


@pytest.mark.parametrize("gating", ["free-running", "synchronous"])
def test_the_start_and_end_of_a_short_run_are_exact(gating):
    options = {"dead_bins": 6, "trials": 40_000, "seed": 3}
    fast = draw_counts(RATES, 2, gating=gating, **options)
    slow = draw_counts(RATES, 2, gating=written_out(gating, 6), **options)
    np.testing.assert_allclose(np.mean(fast, axis=1), np.mean(slow, axis=1), atol=0.02)


def test_a_masked_start_drops_just_the_first_dead_time():
    options = {"dead_bins": 2 * BINS, "trials": 40_000}
    whole, first = (np.mean(draw_counts(RATES, n, seed=n, **options), axis=1) for n in (5, 2))
    masked = np.mean(draw_counts(RATES, 5, mask_start=True, seed=0, **options), axis=1)
    np.testing.assert_allclose(masked, whole - first, atol=0.02)
    assert not np.any(draw_counts(RATES, 1, mask_start=True, seed=0, **options))


@pytest.mark.parametrize("gating", ["free-running", "shifted", lambda past: True])
def test_each_profile_keeps_its_place_and_a_seed_repeats(gating):
    profiles = np.stack([np.zeros(BINS), RATES])
    first, again = (
        np.array(draw_counts(profiles, 50, dead_bins=3, gating=gating, trials=4, seed=5))
        for _ in range(2)
    )
    armed, detected = first
    assert armed.shape == (4, 2, BINS) and np.array_equal(first, again)
    assert not detected[:, 0].any() and detected[:, 1].any(axis=-1).all()
    assert np.all((detected <= armed) & (armed <= 50))


def test_impossible_rates_are_refused():
    with pytest.raises(DedStreamError, match="rates"):
        draw_counts([0.1, np.nan], 5, dead_bins=0, seed=0)
