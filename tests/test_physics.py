"""The whole line against a detector simulated in continuous time."""

import numpy as np
import pytest
from scipy.stats import exponnorm

from ded_stream import Rig
from ded_stream.model.packet import as_run
from ded_stream.pipeline import estimate_packets
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene

PAPER = Rig(
    shape=(50, 80),
    period_s=100e-9,
    tick_s=10e-12,
    dead_time_s=50e-9,
    gating="free-running",
    pulse_sigma_s=1e-9,
)
LOPSIDED = {"step_s": 1e-10, "values": exponnorm.pdf(np.arange(-35, 150) / 7, 2).tolist()}

# Each has the periods that give it about as many counted photons as the paper's setting.
CASES = {
    "the paper's setting": ({}, 300),
    "synchronous": ({"gating": "synchronous"}, 1500),
    "dead for two periods": ({"dead_time_s": 198e-9}, 900),
    "two dead times": ({"electronics_dead_time_s": 80e-9}, 1500),
    "a fractional period": ({"period_s": 100.0637e-9, "tick_s": 64e-12}, 300),
    "reversed ticks": ({"period_s": 100.0637e-9, "tick_s": 64e-12, "reversed": True}, 300),
    "a scan": ({"scan": True}, 300),
    "a range gate": ({"range_gate_s": (10e-9, 70e-9)}, 450),
    "two channels": ({"channels": 2}, 200),
    "a measured pulse": ({"pulse_sigma_s": None, "pulse": LOPSIDED}, 300),
}


def measure(name, *, dropped):
    """The frame, and each field's errors."""
    changes, periods = CASES[name]
    rig, random = PAPER.replace(**changes), np.random.default_rng(2026)
    periods = periods * 3 // 2 if dropped else periods
    # Past 5 m a synchronous detector in this light is nearly always blind already.
    near, far = (2, 10) if rig.range_gate_s else (0.6, 5) if "gating" in changes else (0, 15)
    scene = Scene(random.uniform(near, far, rig.shape), 1.0, 3.0)
    total, each = (periods * rig.pixels, periods * 2 // 3) if rig.scan else (periods, periods // 15)
    packets = simulate(rig, scene, periods=total, seed=random, packet_periods=each)
    packets = as_run(packets, "rig", "run")
    (frame,) = estimate_packets(p for p in packets if not (dropped and p.seq % 3 == 1))
    reach = rig.period_s * 299_792_458 / 2
    errors = {
        "depth": (frame["depth"] - scene.depth + reach / 2) % reach - reach / 2,
        "reflectivity": frame["reflectivity"] - 1.0,
        "background": frame["background"] - 3.0,
    }
    return frame, errors


@pytest.mark.parametrize("dropped", [False, True], ids=["whole", "a third dropped"])
@pytest.mark.parametrize("name", CASES)
def test_estimates_are_unbiased_and_their_intervals_cover(name, dropped):
    frame, errors = measure(name, dropped=dropped)
    assert frame["valid"].mean() > 0.99
    assert abs(errors["reflectivity"].mean()) < 0.03
    assert abs(errors["background"].mean()) < 0.03 * 3
    assert abs(np.mean(errors["depth"] / frame["depth_std"])) < 4 / np.sqrt(frame["depth"].size)
    for field, error in errors.items():
        assert 0.93 <= np.mean(np.abs(error) <= 1.96 * frame[f"{field}_std"]) <= 0.97, field
