"""The released manual's Python still runs, and gives what that manual said."""

import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from ded_stream import Subscriber
from tests.processes import PATIENCE_S, Role, final_frame, run

TEXT = Path(__file__).with_name("snippets.md").read_text(encoding="utf-8")
PAGES = {
    page.split("\n")[0]: re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    for page in TEXT.split("\n## ")[1:]
}


@pytest.fixture(scope="module")
def service():
    with Role("serve") as service:
        yield service


def names_after(code, **given):
    exec(code, given)
    return given


def pointed_at(service, code):
    code = code.replace("tcp://127.0.0.1:5555", service.listen)
    return code.replace("tcp://127.0.0.1:5556", service.publish)


def test_the_estimator():
    fit = names_after(*PAGES["estimator"])["fit"]
    assert fit.valid
    assert fit.delay == pytest.approx(20.5, abs=0.1)


def test_the_simulator():
    assert names_after(*PAGES["simulation"])["truth"]["depth_2"][0, 0] == 12


def test_the_toolbox():
    names = names_after("\n".join(PAGES["toolbox"]))
    assert names["delay_std"] == pytest.approx((597.09 / 300) ** 0.5, rel=1e-4)
    assert (names["flux"], names["fraction"]) == pytest.approx((0.05, 0.3), rel=0.05)


def test_a_result_in_xarray(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run("simulate", "--depth", "6", "--shape", "2x2", "-o", "wall.mat", check=True)
    run("estimate", "wall.mat", "-o", "scan.h5", check=True)
    assert names_after(*PAGES["formats"])["depth"].values == pytest.approx(6, abs=0.05)


@pytest.mark.xdist_group("released")
@pytest.mark.parametrize("code", PAGES["protocol"], ids=["package", "plain"])
def test_the_clients(service, code):
    command = [sys.executable, "-c", pointed_at(service, code)]
    printed = subprocess.check_output(command, timeout=PATIENCE_S, text=True)
    depth, error = map(float, re.findall(r"\d+\.\d+", printed))
    assert depth == pytest.approx(6.0, abs=4 * error)


@pytest.mark.xdist_group("released")
def test_the_vendors_senders(service):
    blocks = [np.array([8000 << 10 | sync for sync in range(0, 1000, 5)], np.uint32)]
    tagger = SimpleNamespace(raw=SimpleNamespace(getBlock=blocks.pop))
    first, *others = (pointed_at(service, code) for code in PAGES["rigs"])
    names = names_after(first, measuring=lambda: blocks, tagger=tagger)
    with Subscriber(service.publish, stream=names["sender"].stream) as frames:
        assert final_frame(frames)["photons"].sum() == 200
    assert names_after("\n".join(others), rig=names["rig"])["raster"].line_stop == 2
