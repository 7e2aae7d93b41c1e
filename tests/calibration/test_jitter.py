import tomllib

import numpy as np
import pytest
from scipy import stats

from ded_stream.files.options import ReadOptions
from ded_stream.model.rig import Rig
from ded_stream.offline.calibration import calibrate, save_calibration
from ded_stream.offline.opening import open_source
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene
from tests.files.readers.timetags.builders import write_ptu
from tests.taggers.builders import events, make_rig

RIG = make_rig(tick_s=10e-12, pulse_sigma_s=300e-12)
SKEWED = {"step_s": 20e-12, "values": np.diff(stats.gamma(3, 0, 10).cdf(range(300))).tolist()}


def recorded(tmp_path, signal, background, periods=100_000, **changes):
    packets = simulate(
        RIG.replace(**changes), Scene(5, signal, background), periods=periods, seed=1
    )
    return write_ptu(tmp_path / "a.ptu", events(packets), MeasDesc_Resolution=RIG.tick_s)


@pytest.mark.parametrize(
    ("signal", "background", "evidence"), [(5, 0.3, "pile-up"), (0.1, 3, "edge of the gaps")]
)
def test_jitter_is_measured_and_saved(tmp_path, signal, background, evidence):
    found = calibrate(recorded(tmp_path, signal, background, jitter_s=250e-12), ReadOptions())
    assert evidence in found.jitter.evidence
    assert found.contradiction is None
    save_calibration(found, tmp_path / "rig.toml", ReadOptions())
    assert "jitter" in tomllib.loads((tmp_path / "rig.toml").read_text("utf-8"))
    rig = Rig.from_config(tmp_path / "rig.toml")
    assert rig.jitter_s == pytest.approx(250e-12, rel=0.1)
    assert rig.pulse_shape.sigma == pytest.approx(300e-12, rel=0.05)
    assert rig.dead_time_s == pytest.approx(50e-9, abs=0.15e-9)
    assert (rig.shape, rig.tick_s, rig.period_s) == ((1, 1), 10e-12, pytest.approx(100e-9))


@pytest.mark.parametrize(
    "changes",
    [{}, {"pulse_sigma_s": None, "pulse": SKEWED}, {"dead_time_s": 99e-9}],
    ids=["gaussian", "skewed", "dead for about a period"],
)
def test_no_jitter_is_found_where_there_is_none(tmp_path, changes):
    assert calibrate(recorded(tmp_path, 3, 1, **changes), ReadOptions()).rig.jitter_s is None


def test_a_pulse_that_is_measured_in_bright_light_includes_the_stated_jitter(tmp_path):
    path = recorded(tmp_path, 5, 0.3, jitter_s=280e-12)
    rig = open_source(path, ReadOptions(jitter=280e-12)).rig
    assert rig.pulse_shape.sigma == pytest.approx(300e-12, rel=0.03)
    assert rig.dead_time_s == pytest.approx(50e-9, abs=0.3e-9)
