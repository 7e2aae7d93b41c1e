"""`--returns 2` where the rig departs from the model."""

import numpy as np
import pytest

from ded_stream.simulation.effects import Effects
from ded_stream.simulation.scenes import Scene, Surface
from studies import second_surfaces as study
from studies.real_rigs import GAUSSIAN, MEASURED
from studies.scenes import estimate
from studies.second_surfaces import CASES, DEPTH, Case

PERIODS = 2000
RIGS = pytest.mark.parametrize(
    ("rig", "signal"), [(GAUSSIAN, 5), (MEASURED, 1)], ids=["Gaussian", "measured"]
)
_TIMES = np.arange(400.0)
_LOBE = np.where(_TIMES < 10, np.exp(-((_TIMES - 10) ** 2) / 18), np.exp(-(_TIMES - 10) / 12))
LOBED = GAUSSIAN.replace(
    pulse_sigma_s=None,
    pulse={"step_s": 20e-12, "values": tuple(_LOBE + 0.9 * np.roll(_LOBE, 150))},
)


@RIGS
@pytest.mark.parametrize("name", list(CASES)[1:])
def test_one_surface_stays_one_and_keeps_its_estimate(name, rig, signal):
    default, frame = study.with_one_surface(CASES[name], rig, signal, PERIODS)
    alone = frame["valid_2"] == 0
    assert alone.mean() >= 0.98
    for field in "depth", "depth_spread", "reflectivity", "broadening", "background":
        np.testing.assert_array_equal(frame[field][alone], default[field][alone])


@pytest.mark.parametrize("name", list(CASES)[1:])
def test_a_real_second_surface_is_found_and_covered(name):
    figures = study.with_two_surfaces(CASES[name], MEASURED, 1, PERIODS)
    assert figures["found"] > 0.97
    assert min(figures["near"], figures["far"]) > 0.88


@RIGS
@pytest.mark.parametrize(
    "wait_s",
    [lambda _: 4e-9, lambda random: random.gamma(3, 2e-9), lambda random: 1e-9 * random.pareto(1)],
    ids=["fixed", "Gamma", "power law"],
)
def test_afterpulses_of_other_laws_are_no_surface(wait_s, rig, signal):
    counts = study.with_afterpulses(rig.replace(shape=(5, 10)), signal, PERIODS, wait_s, 1)
    assert estimate(counts, misfit=True)["misfit"].mean() > 2
    assert estimate(counts, returns=2)["valid_2"].mean() <= 0.02


def test_a_pulse_with_two_lobes_is_laid_over_each_surface_the_right_way():
    figures = study.with_two_surfaces(CASES["None"], LOBED, 1, PERIODS)
    assert figures["found"] > 0.97
    assert min(figures["near"], figures["far"]) > 0.9


def test_a_pulse_with_two_lobes_does_not_slide_onto_its_afterpulses():
    case = Case(Effects(afterpulsing=0.05, afterpulse_decay=0.5e-9))
    assert study.with_one_surface(case, LOBED, 5, PERIODS)[1]["valid_2"].mean() <= 0.02


@pytest.mark.parametrize("gap_m", [0.25, 2.0])
def test_two_surfaces_that_are_both_fitted_raise_no_warning(gap_m):
    scene = Scene(DEPTH, 1, 0.3, (Surface(DEPTH + gap_m, 0.5),))
    counts = study.observe(CASES["None"], GAUSSIAN, scene, PERIODS, 3)
    assert estimate(counts).warnings
    assert estimate(counts, returns=2).warnings == []
