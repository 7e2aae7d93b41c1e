import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from ded_stream.cli.commands.estimate import command
from ded_stream.counting.settings import CountSettings
from ded_stream.errors import DedStreamError
from ded_stream.estimation.fitting import fit_counts
from ded_stream.estimation.frames import make_frame
from ded_stream.estimation.quality import quality_of
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.counts import HIT, STEP_UP, Dense, Sparse
from ded_stream.model.packet import Packet, as_run
from ded_stream.pipeline import count_packets
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene, Surface
from ded_stream.wire.frames import decode_frame, encode_frame
from studies import scenes
from studies.scenes import METRES, SIGMA_M, count, estimate, watch

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

RIG = scenes.RIG.replace(shape=(12, 12))
ALL = {"returns": 2, "pool": 2, "exclude": [(20e-9, 22e-9)], "misfit": True, "sandwich": True}
TAILED = {"step_s": 1e-10, "values": (np.arange(120) * np.exp(-np.arange(120) / 9)).tolist()}
LAYERS = Scene(5.0, 0.03, 0.01, (Surface(9.0, 0.003),))
RIGS = {
    "plain": RIG,
    "synchronous": RIG.replace(gating="synchronous"),
    "scan": RIG.replace(scan=True),
    "two channels": RIG.replace(channels=2),
    "measured pulse": RIG.replace(pulse_sigma_s=None, pulse=TAILED),
    "range gate": RIG.replace(range_gate_s=(15e-9, 70e-9)),
    "fractional period": RIG.replace(period_s=100.137e-9),
}


def assert_finds_layers(frame):
    for suffix, depth in ("", 5), ("_2", 9):
        right = np.abs(frame[f"depth{suffix}"] - depth) < 3 * SIGMA_M
        right &= frame[f"valid{suffix}"] == 1
        assert right.mean() > 0.9
    assert frame["reflectivity"].mean() == pytest.approx(0.03, rel=0.07)
    # The faint pixels that decide alone are the lucky ones, so only the others are unbiased.
    assert frame["reflectivity_2"][frame["pooled_2"] == 1].mean() == pytest.approx(0.003, rel=0.2)


@pytest.mark.parametrize("name", RIGS)
def test_every_setting_works_with_every_kind_of_rig(name):
    rig = RIGS[name]
    periods = 1000 * (rig.pixels if rig.scan else 1)
    assert_finds_layers(estimate(watch(LAYERS, periods, 1, rig), **ALL))


def test_every_setting_works_without_a_period():
    unknown = RIG.replace(
        period_s=None, period_index=False, dead_time_s=0, range_gate_s=(15e-9, 70e-9)
    )
    gated = RIG.replace(dead_time_s=0, range_gate_s=unknown.range_gate_s)
    packets = simulate(gated, LAYERS, periods=1000, seed=2)
    assert_finds_layers(estimate(count(each._replace(rig=unknown) for each in packets), **ALL))


def test_a_surface_may_straddle_the_periods_end():
    scene = Scene(100e-9 * METRES - 0.3 * SIGMA_M, 0.003, 0.008, (Surface(6.0, 0.05),))
    frame = estimate(watch(scene, 1000, 3, RIG), **ALL)
    depths = np.stack([frame["depth"], frame["depth_2"]])
    at_end = np.minimum(depths, 100e-9 * METRES - depths) < 3 * SIGMA_M
    assert np.mean(at_end.any(axis=0) & (frame["valid_2"] == 1)) > 0.9


def test_dense_and_sparse_counts_give_the_same_frame_on_any_number_of_threads():
    counts = watch(LAYERS, 1000, 4, RIG.replace(shape=(20, 40)))
    detected = counts.histograms()[1]
    steps = np.zeros_like(detected)
    steps[:, 7] = 1
    rows = [
        np.append(np.repeat(np.arange(len(row)), row) << 2 | HIT, 7 << 2 | STEP_UP)
        for row in detected
    ]
    sparse = Sparse(np.cumsum([0, *map(len, rows)]), np.concatenate(rows).astype(np.uint32))
    first, second = (
        make_frame(replace(counts, cells=cells), EstimateSettings(**ALL), threads=threads)
        for cells, threads in ((Dense(detected, steps), 1), (sparse, 3))
    )
    assert_finds_layers(first)
    for name, image in first.fields.items():
        np.testing.assert_array_equal(second[name], image)


@pytest.mark.parametrize("bin_width", [None, 5e-9, 30e-9, 50e-9])
@pytest.mark.parametrize("sigma", [1e-11, 1e-9, 40e-9])
@pytest.mark.parametrize("shape", [(1, 1), (4, 6)])
def test_extreme_pixels_and_bins_raise_nothing(shape, sigma, bin_width):
    rig = RIG.replace(shape=shape, pulse_sigma_s=sigma)
    signal = np.array([0, 0.01, 1, 1e4, 0, 50])[: shape[1]]
    background = np.array([0, 0.01, 3, 1e4])[: shape[0], None]
    packets = simulate(rig, Scene(7.0, signal, background), periods=100, seed=5)
    (counts,) = count_packets(as_run(packets, "s", "r"), CountSettings(bin_width))
    frame = estimate(counts, **ALL | {"returns": 3})
    for suffix in "", "_2", "_3":
        valid, confidence = frame[f"valid{suffix}"] == 1, frame[f"confidence{suffix}"]
        assert np.all((confidence >= 0) & (confidence <= 1))
        assert np.isfinite(frame[f"depth{suffix}"][valid]).all()
        assert not valid[0, 0]
    assert 0 <= (quality_of(estimate(counts), counts).misfit_share or 0) <= 1


def test_an_empty_window_has_every_field_and_no_quality():
    counts = count([Packet(RIG, (0, 100))])
    frame = estimate(counts, **ALL)
    assert frame.fields.keys() == estimate(watch(LAYERS, 100, 6, RIG), **ALL).fields.keys()
    assert quality_of(frame, counts) == (0, None, None, None)


def test_the_default_frame_is_the_plain_fit():
    counts = watch(Scene(5.0, 1, 3), 100, 7, RIG)
    frame, fit = estimate(counts), fit_counts(counts)
    assert list(frame.fields) == [
        *(name + end for name in ("depth", "reflectivity", "background") for end in ("", "_std")),
        *("confidence", "valid", "depth_spread", "broadening", "photons"),
    ]
    assert frame.settings.keys().isdisjoint({"returns", "pool", "exclude_s", "misfit", "sandwich"})
    depth = fit.delay * counts.bins.width_s * METRES
    np.testing.assert_array_equal(frame["depth"].ravel(), depth.astype(np.float32))


def test_the_papers_estimator_can_start_the_search():
    counts = watch(Scene(5.0, 0.5, 0.5, (Surface(9.0, 0.3),)), 1000, 8, RIG)
    frame = estimate(counts, estimator="robust-one-step", **ALL)
    assert np.mean(np.abs(frame["depth_2"] - 9) < SIGMA_M) > 0.98


def test_the_settings_and_the_fields_survive_the_wire():
    frame = estimate(watch(LAYERS, 1000, 9, RIG), **ALL)
    recorded = json.loads(json.dumps(dict(frame.settings)))
    assert recorded["exclude_s"] == [[20e-9, 22e-9]]
    assert all(recorded[name] == ALL[name] for name in ("returns", "pool", "misfit", "sandwich"))
    received = decode_frame(encode_frame(frame))
    assert received.units["depth_2_std"] == "m"
    assert_finds_layers(received)


@pytest.mark.parametrize(
    "bad",
    [{"returns": 0}, {"returns": 1.5}, {"pool": 9}, {"exclude": [(2, 1)]}, {"exclude": (0, 1)}],
)
def test_bad_settings_name_their_flag(bad):
    with pytest.raises(DedStreamError, match=f"--{next(iter(bad))}"):
        EstimateSettings(**bad)


def test_the_flags_reach_the_result(tmp_path):
    rates = 1 + 200 * np.exp(-0.5 * ((np.arange(100) - np.c_[[5, 30, 60]]) / 2) ** 2).sum(axis=0)
    np.save(tmp_path / "cube.npy", np.random.default_rng(10).poisson(rates, (3, 3, 100)))
    flags = "--tick 1ns --pulse-sigma 2ns --returns 2 --pool 1 --misfit --sandwich"
    flags += " --exclude 0ns:8ns --exclude 8ns:16ns"
    arguments = [str(tmp_path / "cube.npy"), "-o", str(tmp_path / "out.npz"), *flags.split()]
    assert CliRunner().invoke(command, arguments, catch_exceptions=False).exit_code == 0
    with np.load(tmp_path / "out.npz") as result:
        assert np.abs(result["depth"] - 30.5e-9 * METRES).max() < 0.05
        assert np.abs(result["depth_2"] - 60.5e-9 * METRES).max() < 0.05
        assert {"misfit", "pooled", "pooled_2"} <= set(result)


_COUNT_KERNELS = """
import gc, json, sys
from numba.core.dispatcher import Dispatcher
from ded_stream.counting.warm_up import warm_up
from ded_stream.estimation.frames import prepare
from ded_stream.estimation.quality import quality_of
from ded_stream.estimation.settings import EstimateSettings
from tests.estimation.test_frames import LAYERS, RIGS, estimate, watch

def loaded():
    kernels = [each for each in gc.get_objects() if isinstance(each, Dispatcher)]
    return sorted(each.__module__ for each in kernels for _ in each.signatures)

windows = [watch(LAYERS, 300, 1, RIGS[name]) for name in ("plain", "range gate", "measured pulse")]
warm_up()
for settings in json.loads(sys.argv[1]):
    prepare(EstimateSettings(**settings))
    before = loaded()
    for counts in windows:
        quality_of(estimate(counts, **settings), counts)
    assert loaded() == before, settings
    print(any("returns.further" in name for name in before))
"""


def test_prepare_loads_all_that_the_settings_need_and_no_more():
    steps = [{}, {"misfit": True, "sandwich": True}, {"pool": 1}, ALL]
    arguments = [sys.executable, "-c", _COUNT_KERNELS, json.dumps(steps)]
    done = subprocess.run(arguments, cwd=scenes.ROOT, capture_output=True, text=True, check=False)
    assert done.stdout.split() == ["False", "False", "False", "True"], done.stderr
