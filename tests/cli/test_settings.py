"""Flags, the settings file and the environment, and what a mistake in them looks like."""

import os
import subprocess
import sys

import h5py
import pytest

from tests.processes import run


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("settings") / "wall.mat"
    flags = ["--depth", "6", "--shape", "2x2", "--period", "100ns", "--pulses", "1200"]
    assert run("simulate", *flags, "-o", path).returncode == 0
    return path


@pytest.mark.parametrize(
    ("flags", "variable", "frames"),
    [([], None, 2), ([], "40 µs", 3), (["--every", "0.03ms"], "40 µs", 4)],
    ids=["file", "environment over file", "flag over both"],
)
def test_where_a_setting_comes_from(recording, tmp_path, flags, variable, frames):
    config, output = tmp_path / "lab.toml", tmp_path / "out.h5"
    config.write_text('every = "60us"\nlisten = "tcp://127.0.0.1:7000"\n')
    environment = os.environ | ({"DED_STREAM_EVERY": variable} if variable else {})
    done = run("estimate", recording, "--config", config, *flags, "-o", output, env=environment)
    assert done.returncode == 0, done.stderr
    with h5py.File(output) as result:
        assert result["depth"].shape == (frames, 2, 2)
        assert result["depth"].attrs["units"] == "m"


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["--every", "100"], "--every"),
        (["--estimator", "best"], "--estimator"),
        (["--bin-width", "1s"], "--bin-width"),
        (["--range-gate", "9ns:2ns"], "--range-gate"),
        (["--pulse-sigma", "1ms"], "--pulse-sigma"),
    ],
)
def test_a_mistake_gets_one_line_that_names_the_flag(recording, tmp_path, flags, named):
    failed = run("estimate", recording, *flags, "-o", tmp_path / "out.h5")
    assert failed.returncode != 0
    assert named in failed.stderr
    assert failed.stderr.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_a_misspelt_setting_is_refused(recording, tmp_path):
    config = tmp_path / "lab.toml"
    config.write_text('deadtime = "50ns"\n')
    failed = run("inspect", recording, "--config", config)
    assert failed.returncode == 1
    assert "dead_time" in failed.stderr


def test_a_result_never_overwrites_its_recording(recording):
    before = recording.read_bytes()
    assert run("estimate", recording, "-o", recording).returncode == 1
    assert recording.read_bytes() == before


@pytest.mark.parametrize(
    ("statement", "spared"),
    [
        ("import ded_stream.cli.main", "numpy"),
        ("from ded_stream import Rig, Sender, Subscriber", "numba"),
        ("import ded_stream.service.running", "ray"),
    ],
)
def test_heavy_imports_wait_until_they_are_needed(statement, spared):
    script = f"import sys; {statement}; sys.exit({spared!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
