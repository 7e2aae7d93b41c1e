"""`inspect` foretells what `estimate` and `replay` do, and its commands can be pasted."""

import shlex

import numpy as np
import pytest
from click.testing import CliRunner

import ded_stream as ded
from ded_stream.cli.main import cli
from tests.files.readers.layouts import scene


def run(*words):
    return CliRunner().invoke(cli, list(map(str, words)))


def labelled(label, *words):
    lines = (line.split(maxsplit=1) for line in run("inspect", *words).stdout.splitlines())
    return [text for first, text in lines if first == label]


@pytest.mark.parametrize(
    "array", [scene.CUBE, scene.frames(0, np.uint16)], ids=["clear", "unclear"]
)
def test_the_first_command_gives_the_scene(tmp_path, monkeypatch, array):
    monkeypatch.chdir(tmp_path)
    np.save("my scan.npy", array)
    flags = "--tick", "40ps", "--pulse-sigma", "200ps", "--range-gate", "2ns:30ns"
    program, *words = shlex.split(labelled("command", "my scan.npy", *flags)[0])
    assert (program, run(*words).exit_code) == ("ded-stream", 0)
    depth = ded.load(words[-1]).depth
    assert np.abs(depth - scene.METRES_PER_NS * scene.DELAY_NS).max() < 0.02


@pytest.mark.parametrize(
    ("variables", "flags", "missing"),
    [
        ({"counts": scene.CUBE}, [], ["--tick"]),
        ({"counts": scene.CUBE}, ["--tick=40ps", "--dead-time=9ns"], ["--period", "--pulses"]),
        ({"time_ps": scene.PERIOD * 32_000 + scene.DELAY_PS}, [], ["--period"]),
        (
            {"counts": np.random.default_rng(0).poisson(3, 500)},
            ["--tick=40ps"],
            ["--pulse-sigma or --pulse"],
        ),
    ],
)
def test_the_three_commands_ask_for_the_same_flags(tmp_path, variables, flags, missing):
    np.savez(path := tmp_path / "a.npz", **variables)
    assert [line.partition(":")[0] for line in labelled("missing", path, *flags)] == missing
    refusal = str(run("estimate", path, *flags, "-o", tmp_path / "a.h5").exception)
    assert all(f"{flag} (" in refusal for flag in missing)
    assert refusal.count("; ") == len(missing) - 1
    assert str(run("replay", path, *flags).exception) == refusal


def test_a_pulse_that_can_be_measured_is_not_missing(tmp_path):
    np.save(path := tmp_path / "a.npy", scene.CUBE)
    assert labelled("missing", path, "--tick=40ps") == ["nothing"]
    assert "measured from the scene" in labelled("measured", path, "--tick=40ps")[0]
