import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from click import ClickException
from click.testing import CliRunner
from matplotlib.image import imread

from ded_stream import DedStreamError
from ded_stream.cli.main import cli

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

RIG = "--period 100ns --dead-time 50ns --signal 1 --background 3"
COARSE = f"{RIG} --pulse-sigma 4ns"


def plan(flags, *more):
    arguments = ["plan", *shlex.split(flags), *map(str, more)]
    return CliRunner().invoke(cli, arguments, standalone_mode=False, catch_exceptions=False).stdout


def bounds(report):
    """All but the last column, which comes from simulation."""
    return [re.sub(r" +[\d.]+ .?s$", "", line) for line in report.splitlines()]


def test_the_manuals_example_is_what_the_command_prints(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "planning.md").read_text(encoding="utf-8")
    flags = re.search(r"ded-stream plan (.*?) -o plan.png", page, re.DOTALL)[1].replace("\\\n", "")
    printed = plan(flags, "-o", tmp_path / "plan.png")
    assert bounds(printed) == bounds(re.search(r"```text\n(.*?)```", page, re.DOTALL)[1])
    assert imread(tmp_path / "plan.png").std() > 0.05
    assert [path.name for path in tmp_path.iterdir()] == ["plan.png"]


def test_a_measured_pulse_plans_as_its_gaussian_does(tmp_path):
    np.save(tmp_path / "pulse.npy", np.exp(-0.5 * (np.arange(-200, 200) / 20) ** 2))
    measured = plan(RIG, "--pulse", tmp_path / "pulse.npy", "--pulse-step", "200ps")
    errors = [
        float(re.search(r"free-running.*? ([\d.]+) mm", text)[1])
        for text in (measured, plan(COARSE))
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.02)


def test_slow_electronics_are_added_with_a_warning(caplog):
    assert "dead time 130 ns" in plan(COARSE, "--electronics-dead-time", "80ns")
    assert "too optimistic" in caplog.text


def test_a_precision_is_never_promised_before_a_sure_detection():
    printed = plan(COARSE, "--precision", "5 m", "--pulses", "2")
    row = re.search(r"free-running.*", printed)[0].split()
    assert row[-4:-2] == row[-2:] and row[4].startswith("*")
    assert "Raise --pulses" in printed


@pytest.mark.parametrize(
    ("flags", "verdict"),
    [
        ("--signal 0.01 --background 0", "use all the light"),
        ("--signal 10 --background 100 --gating synchronous", "far later than"),
        ("--signal 1e-9 --background 1e4 --dead-time 0", "never finds the target"),
    ],
)
def test_extreme_scenes_get_a_verdict_and_a_picture(flags, verdict, tmp_path):
    printed = plan(f"{COARSE} {flags}", "-o", tmp_path / "plan.svg")
    assert verdict in printed and not re.search(r"\b(nan|inf)\b", printed)
    assert "<svg" in (tmp_path / "plan.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("flags", "cure"),
    [
        ("", "--pulse-sigma"),
        ("--pulse-sigma 1us", "--pulse-sigma"),
        ("--pulse-sigma 1ps", "--bin-width"),
        ("--pulse-sigma 1ns --bin-width 5ns", "--bin-width"),
        ("--pulse-sigma 1ns --signal 0", "--signal"),
        ("--pulse-sigma 1ns --background nan", "--background"),
        ("--pulse-sigma 40ns", "a quarter"),
        ("--pulse-sigma 1ns --depth 20", "--depth"),
        ("--pulse-sigma 1ns --dead-time 1h", "--dead-time"),
        ("--pulse-sigma 1ns --precision 3", "a unit"),
        ("--pulse-sigma 1ns --precision 0mm", "above zero"),
        ("--pulse-sigma 1ns -o plan.h5", ".png"),
        ("--pulse-sigma 1ns -o missing/plan.png", "no folder"),
    ],
)
def test_bad_flags_name_their_cure(flags, cure):
    with pytest.raises((DedStreamError, ClickException), match=cure):
        plan(f"{RIG} {flags}")
