import numpy as np
import pytest
from scipy import stats

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.simulated import write_recording
from ded_stream.model.bins import choose_bins
from ded_stream.offline.background import read_background
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.effects import Effects
from ded_stream.simulation.scenes import Scene
from tests.files.readers.timetags.builders import write_ptu
from tests.simulation.test_detector import NANOSECOND
from tests.taggers.builders import events, make_rig

RIG = make_rig(tick_s=25e-12, pulse_sigma_s=0.3e-9)
BINS = choose_bins(RIG)
EDGES = np.arange(BINS.count + 1) * BINS.width_s * 1e9


def true_shape(flat, fog, reflection):
    totals = flat * EDGES / 100 + fog * stats.gamma(2, scale=8).cdf(EDGES)
    shares = np.diff(totals + reflection * stats.norm(1.5 / NANOSECOND, 0.3).cdf(EDGES))
    return shares / shares.mean()


def shape_of(tmp_path, rig, scene, periods, **effects):
    packets = simulate(rig, scene, periods=periods, seed=1, effects=Effects(**effects))
    write_recording(tmp_path / "empty.mat", packets)
    return read_background(tmp_path / "empty.mat", ReadOptions()).on(BINS)


@pytest.mark.parametrize(("shape", "periods"), [((1, 1), 100_000), ((10, 10), 1000)])
def test_fog_is_smoothed_and_a_reflection_is_kept_through_pile_up(tmp_path, shape, periods):
    scene = Scene(np.nan, 0, 0.3)
    found = shape_of(tmp_path, RIG.replace(shape=shape), scene, periods, fog=1, reflection=2)
    truth = true_shape(0.3, 1, 2)
    error = found / truth - 1
    assert np.abs(error[truth > 80]).max() < 0.05
    # Unsmoothed, these bins would be 20 % out.
    assert np.sqrt(np.mean(error[EDGES[1:] > 20] ** 2)) < 0.07


def test_a_flat_background_comes_out_flat_whatever_each_pixels_level(tmp_path):
    rig = RIG.replace(shape=(1, 2), gating="synchronous")
    found = shape_of(tmp_path, rig, Scene(np.nan, 0, [0.2, 3]), 30_000)
    assert found == pytest.approx(1, abs=0.08)


def test_a_reflection_in_the_dark_leaves_the_rest_above_zero(tmp_path):
    found = shape_of(tmp_path, RIG, Scene(np.nan, 0, 0), 5000, reflection=0.5)
    assert found.min() > 0
    assert found[abs(EDGES[1:] - 10) < 1.5].sum() > 0.98 * found.sum()


def test_a_file_with_no_pulse_or_dead_time_needs_no_flags(tmp_path):
    packets = simulate(RIG, Scene(np.nan, 0, 1), periods=50_000, seed=2, effects=Effects(fog=2))
    path = write_ptu(tmp_path / "empty.ptu", events(packets), MeasDesc_Resolution=RIG.tick_s)
    error = read_background(path, ReadOptions()).on(BINS) / true_shape(1, 2, 0) - 1
    assert np.sqrt(np.mean(error**2)) < 0.06


def test_too_few_photons_are_refused_by_the_flags_name(tmp_path):
    with pytest.raises(DedStreamError, match=r"--background.*too few"):
        shape_of(tmp_path, RIG, Scene(np.nan, 0, 0.01), 1000)
