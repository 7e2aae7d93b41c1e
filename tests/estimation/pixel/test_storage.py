"""A result depends on the counts alone: not on their storage, the batch or the threads."""

import dataclasses
import tracemalloc

import numpy as np
import pytest

from ded_stream.estimation.fitting import estimate_from_counts, fit_counts
from ded_stream.model.bins import choose_bins
from ded_stream.model.counts import HIT, STEP_DOWN, STEP_UP, Counts, Sparse
from ded_stream.model.rig import Rig
from tests.estimation.pixel.cases import PAPER, TWO_LOBED, as_dense, draw

RIGS = {
    "free-running": {},
    "no dead time": {"dead_time_s": 0},
    "synchronous": {"gating": "synchronous"},
    "long dead time, fractional period": {"dead_time_s": 9000.0, "period_s": 4000.7},
    "range gate": {"range_gate_s": (500.0, 3500.0)},
    "measured pulse": {"pulse_sigma_s": None, "pulse": {"step_s": 1, "values": TWO_LOBED.values}},
    "sub-bin pulse": {"pulse_sigma_s": 0.3},
}


def sparse_counts(photons, **changes):
    """Clusters, strays and explicit steps, with the first and last bins well used."""
    fields = {"shape": (1, len(photons)), "period_s": 4000.0, "tick_s": 1.0, "dead_time_s": 700.0}
    rig = Rig(**fields | {"gating": "free-running", "pulse_sigma_s": 4.0} | changes)
    bins, random, rows = choose_bins(rig, 1.0), np.random.default_rng(0), []
    for number in photons:
        centre = random.choice([0, random.integers(bins.count)])
        cluster = random.normal(centre, random.choice([0.5, 4]), number).astype(int) % bins.count
        hits = np.where(random.random(number) < 0.5, cluster, random.choice(bins.count, number))
        steps = random.integers(bins.count, size=4) << 2 | [STEP_UP, STEP_DOWN] * 2
        rows.append(random.permutation(np.append(hits << 2 | HIT, steps[: number % 5])))
    starts = np.cumsum([0, *map(len, rows)])
    cells = Sparse(starts, np.concatenate(rows).astype(np.uint32))
    base = random.choice([3, 500, 2**33], len(photons))
    return Counts(bins, "rig", "run", (0, 500), True, base, np.array(photons), cells)


def assert_same(fit, other, rows=slice(None)):
    for field in dataclasses.fields(fit):
        ours, theirs = getattr(fit, field.name), getattr(other, field.name)
        np.testing.assert_array_equal(None if ours is None else ours[rows], theirs)


@pytest.mark.parametrize("name", RIGS)
@pytest.mark.parametrize("estimator", ["default", "robust-one-step"])
def test_sparse_dense_and_histograms_agree_to_the_last_bit(name, estimator):
    counts = sparse_counts([*range(70), *range(70), 300, 0, 1], **RIGS[name])
    fit, bins = fit_counts(counts, estimator=estimator), counts.bins
    assert estimator != "default" or fit.confidence.max() > 0.9
    for dtype in np.int8, np.int16, np.int32, np.int64:
        assert_same(fit, fit_counts(as_dense(counts, dtype), estimator=estimator))
    histograms = *counts.histograms(), bins.pulse
    assert_same(fit, estimate_from_counts(*histograms, period=bins.period, estimator=estimator))


@pytest.mark.parametrize("estimator", ["default", "robust-one-step", "coates-max-bin"])
def test_neither_the_batch_nor_the_threads_matter(estimator):
    armed, detected, pulse = draw(PAPER, 0.3, 0.3, 30, trials=800).arguments
    fit = estimate_from_counts(armed, detected, pulse, estimator=estimator)
    assert_same(fit, estimate_from_counts(armed, detected, pulse, estimator=estimator, threads=3))
    rows = slice(None, None, -7)
    some = estimate_from_counts(armed[rows], detected[rows], pulse, estimator=estimator)
    assert_same(fit, some, rows)


def test_chosen_pixels_keep_their_counts():
    sparse, pixels = sparse_counts([5, 0, 30, 2]), np.array([3, 1, 2, 2])
    for counts in sparse, as_dense(sparse, np.int8):
        chosen = counts.select(pixels)
        np.testing.assert_array_equal(chosen.histograms(), np.array(sparse.histograms())[:, pixels])
        assert chosen.photons.tolist() == [2, 0, 30, 30]


def test_a_sparse_window_is_never_expanded():
    counts = sparse_counts([15] * 2000, period_s=8000.0)
    fit_counts(counts)
    tracemalloc.start()
    fit_counts(counts)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * 8000 / 16
