"""The Python API, against the command and against the simulator's truth."""

import copy
import logging
import pickle
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import ded_stream as ded
from ded_stream.cli.main import cli
from ded_stream.cli.options.config import settings_of
from ded_stream.offline import progress
from ded_stream.options.config import COMMAND_KEYS
from tests.processes import run

DEPTH_M = 6.0
DELAY_S = 2 * DEPTH_M / 299_792_458


@pytest.fixture(scope="module")
def wall(tmp_path_factory):
    path = tmp_path_factory.mktemp("api") / "wall.mat"
    flags = ["--depth", DEPTH_M, "--shape", "3x4", "--period", "100ns", "--pulses", "1200"]
    assert run("simulate", *flags, "-o", path).returncode == 0
    return path


@pytest.fixture(scope="module")
def cube():
    """Low-flux histograms of 100 ps bins, with a target in all but the first pixel."""
    times = (np.arange(1000) + 0.5) * 100e-12
    rate = np.tile(0.02 + 20 * np.exp(-0.5 * ((times - DELAY_S) / 300e-12) ** 2), (3, 4, 1))
    rate[0, 0] = 0.02
    return np.random.default_rng(1).poisson(rate)


CUBE_RIG = {"tick": "100ps", "pulse_sigma": 300e-12, "pulses": 1e5, "dead_time": 0}


def assert_same(found, expected):
    assert list(found.fields) == list(expected.fields)
    for name in expected.fields:
        np.testing.assert_array_equal(found[name], expected[name], strict=True)


def test_python_gives_what_the_command_saves_last(wall, tmp_path):
    flags = ["--every", "40us", "--window", "80us", "--exclude", "0ns:2ns", "--returns", "2"]
    assert run("estimate", wall, *flags, "-o", tmp_path / "a.h5").returncode == 0
    settings = {"every": 40e-6, "window": "80us", "exclude": [(0, "2ns")], "returns": 2}
    frame = ded.estimate(wall, **settings)
    with h5py.File(tmp_path / "a.h5") as saved:
        for name in frame.fields:
            np.testing.assert_array_equal(saved[name][-1], frame[name], strict=True)
    frames = list(ded.estimate_frames(str(wall), threads=1, **settings))
    assert [(each.span, each.final) for each in frames] == [
        ((0, 400), False),
        ((0, 800), False),
        ((400, 1200), True),
    ]
    assert_same(frames[-1], frame)


def test_an_array_a_mapping_and_a_file_give_one_result(cube, tmp_path):
    frame = ded.estimate(cube, **CUBE_RIG)
    assert frame.valid.dtype == bool
    assert frame["valid"].dtype == np.uint8
    assert frame.depth[frame.valid] == pytest.approx(np.full(11, DEPTH_M), abs=0.02)
    np.savez(tmp_path / "a.npz", counts=cube, tick_s=100e-12)
    others = {key: value for key, value in CUBE_RIG.items() if key != "tick"}
    assert_same(ded.estimate(tmp_path / "a.npz", **others), frame)
    assert_same(ded.estimate({"counts": cube, "tick_s": 100e-12}, **others), frame)


def test_counts_are_cubes_and_a_source(wall, cube):
    counts = ded.count(cube, bin_width="100ps", **CUBE_RIG)
    assert np.array_equal(counts.detected, cube)
    assert counts.armed.shape == cube.shape
    assert counts.times_s[counts.detected.sum(axis=(0, 1)).argmax()] == pytest.approx(
        DELAY_S, abs=100e-12
    )
    counts = ded.count(wall)
    assert counts.armed.min() < counts.armed.max() <= 1200
    assert_same(ded.estimate(counts), ded.estimate(wall))
    assert ded.estimate(counts, pulse_sigma="1ns").settings["rig"]["pulse_sigma_s"] == 1e-9
    with pytest.raises(ded.DedStreamError, match="another dead_time"):
        ded.estimate(counts, dead_time="3ns")


def test_counts_warn_only_of_settings_that_were_given(wall, caplog):
    counts = ded.count(wall)
    ded.estimate(counts)
    assert "cannot apply" not in caplog.text
    ded.estimate(counts, bin_width="1ns")
    assert "so bin_width cannot apply" in caplog.text


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pulse_sigma_s": 1e-9}, r"Did you mean pulse_sigma\?"),
        ({"thread": 1}, r"Did you mean threads\?"),
        ({"tick": "8"}, "bad tick"),
        ({"tick": True}, "bad tick"),
        ({"threads": 0}, "threads"),
        ({"config": "absent.toml"}, "no settings file"),
    ],
)
def test_a_bad_setting_is_refused_before_any_work(wall, settings, message):
    with pytest.raises(ded.DedStreamError, match=message):
        ded.estimate_frames(wall, **settings)


def test_keywords_win_over_a_settings_file_that_serves_other_commands_too(wall, tmp_path):
    config = tmp_path / "lab.toml"
    config.write_text('returns = 2\nmisfit = true\nlisten = "tcp://a:1"\nbackground = 0.5\n')
    assert {"depth_2", "misfit"} <= set(ded.estimate(wall, config=config).fields)
    assert "depth_2" not in ded.estimate(wall, config=config, returns=1).fields
    config.write_text("retruns = 2")
    with pytest.raises(ded.DedStreamError, match="Did you mean returns"):
        ded.estimate(wall, config=config)


def test_python_knows_the_settings_of_every_command():
    assert {key for each in cli.commands.values() for key in settings_of(each)} == COMMAND_KEYS


@pytest.mark.parametrize("suffix", [".h5", ".mat", ".npz"])
def test_a_saved_frame_comes_back_whole(wall, tmp_path, suffix):
    warnings = [{"code": "misfit", "message": "σ is off"}]
    frame = copy.copy(ded.estimate(wall))
    vars(frame).update(warnings=warnings, time_s=1.8e9)
    frame.save(tmp_path / f"a{suffix}")
    loaded = ded.load(tmp_path / f"a{suffix}")
    assert_same(loaded, frame)
    for name in set(vars(frame)) - {"fields", "fit"}:
        assert getattr(loaded, name) == getattr(frame, name), name


@pytest.mark.parametrize("suffix", [".h5", ".mat", ".npz"])
def test_results_of_version_1_load(suffix):
    frame = ded.load(Path(__file__).with_name("files") / f"results/version1/result{suffix}")
    assert (frame.span, frame.shape, frame.units["depth"]) == ((10, 20), (3, 4), "m")
    assert frame.depth[1, 3] == 782
    assert frame.warnings == []


def test_what_is_not_a_result_is_refused(wall, tmp_path):
    (tmp_path / "cut.h5").write_bytes(b"\x89HDF")
    for path, message in [(wall, "use `estimate`"), (tmp_path / "cut.h5", "damaged")]:
        with pytest.raises(ded.DedStreamError, match=message):
            ded.load(path)


def test_a_frame_shows_itself_in_several_forms(cube):
    frame = ded.estimate(cube, **CUBE_RIG)
    assert "91.7% of 3×4 valid" in repr(frame)
    assert len(repr(frame)) < 500
    points = frame.points(field_of_view=(30, 20))
    assert np.linalg.norm(points, axis=1) == pytest.approx(frame.depth[frame.valid])
    dataset = frame.to_xarray()
    assert (dataset.depth.dims, dataset.depth.units) == (("row", "column"), "m")
    figure = frame.plot()
    assert isinstance(figure, Figure)
    pyplot.close(figure)
    assert_same(pickle.loads(pickle.dumps(frame)), frame)
    assert not hasattr(frame, "depth_2")


def test_a_rig_comes_from_a_settings_file(tmp_path):
    (tmp_path / "pulse.txt").write_text(
        "time_ns,pulse\n"
        + "".join(f"{i / 10},{np.exp(-0.5 * ((i - 30) / 3) ** 2)}\n" for i in range(61))
    )
    config = tmp_path / "rig.toml"
    config.write_text('dead_time = "50ns"\ntick = "10ps"\npulse = "pulse.txt"\nevery = "1s"\n')
    rig = ded.Rig.from_config(config, shape=(2, 3), period="100ns")
    assert (rig.shape, rig.period_s, rig.dead_time_s) == ((2, 3), 100e-9, 50e-9)
    assert rig.pulse_shape.sigma == pytest.approx(0.3e-9, rel=0.05)
    assert (
        ded.Rig.from_config(config, shape=(1, 1), period_s=1e-7, pulse_sigma_s=1e-9).pulse is None
    )
    with pytest.raises(ded.DedStreamError, match="lacks shape, period_s"):
        ded.Rig.from_config(config)


def test_a_misspelt_field_of_a_rig_is_an_error_and_a_foreign_one_a_warning(caplog):
    fields = {"shape": (1, 1), "period_s": 1e-7, "tick_s": 1e-11, "dead_time_s": 0}
    fields |= {"gating": "free-running", "pulse_sigma_s": 1e-9}
    for wrong, right in [
        ("electronics_dead_time", "electronics_dead_time_s"),
        ("electronic_deadtime_ns", "electronics_dead_time_s"),
        ("rangeGate", "range_gate_s"),
        ("reverse", "reversed"),
    ]:
        with pytest.raises(ded.DedStreamError, match=f"Did you mean {right}"):
            ded.Rig(**fields, **{wrong: 1})
    with caplog.at_level(logging.WARNING):
        assert ded.Rig(**fields, operator="x") == ded.Rig(**fields)
    assert "'operator'" in caplog.text


def test_long_work_shows_progress_in_a_notebook(wall, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    monkeypatch.setattr(progress, "_NOTEBOOK_EVERY_S", 0)
    ded.count(wall)
    assert "\rwall.mat: 100%" in capsys.readouterr().err
