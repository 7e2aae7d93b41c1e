import re
import tomllib

import h5py
import numpy as np
import pytest
from click.testing import CliRunner

from ded_stream.cli.main import cli
from ded_stream.errors import DedStreamError
from ded_stream.files.calibration import read_corrections
from ded_stream.files.readers.pulses import read_pulse
from ded_stream.files.simulated import write_recording
from ded_stream.model.geometry import pixel_directions
from ded_stream.model.pulse import MeasuredPulse
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene
from tests.calibration.streams import stream
from tests.files.readers.timetags.builders import write_ptu
from tests.taggers.builders import events, make_rig

NANOSECOND = 0.149896229  # In metres of depth.


@pytest.fixture(autouse=True)
def _keep_the_log_as_it_is(monkeypatch):
    monkeypatch.setattr("ded_stream.cli.options.config.start_logging", lambda log_format: None)


def run(*words):
    result = CliRunner().invoke(cli, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def dead_time_ns(output):
    return float(re.search(r"Dead time +([\d.]+) ns", output)[1])


def test_the_routers_dead_time_is_shared(data):
    output = run("calibrate", data / "timetags/topfluorPE_2_1_1_1.pt3")
    assert dead_time_ns(output) == 87.2
    assert "shared" in output and "Warning" not in output


def test_a_file_with_no_sync_still_shows_dead_time_and_afterpulses(data, tmp_path):
    output = run("calibrate", data / "timetags/v30_t2.ptu", "-o", tmp_path / "rig.toml")
    assert 81 <= dead_time_ns(output) <= 83
    assert 125 < int(re.search(r"--dead-time (\d+)ns masks", output)[1]) < 250
    assert "no sync" in output
    assert list(tomllib.loads((tmp_path / "rig.toml").read_text("utf-8"))) == [
        "dead_time",
        "calibrated_rig",
    ]
    assert (tmp_path / "rig.png").read_bytes().startswith(b"\x89PNG")


def test_each_channel_has_its_own_dead_time(data):
    output = run("calibrate", data / "timetags/beads.ptu")
    assert dead_time_ns(output) == pytest.approx(78, abs=1)
    assert "each channel" in output


def test_the_settings_file_is_all_that_estimate_needs(tmp_path):
    packets = simulate(make_rig(), Scene(6.0, 2.0, 1.0), periods=50_000, seed=1)
    path, config = write_ptu(tmp_path / "a.ptu", events(packets)), tmp_path / "the µ rig's.toml"
    assert dead_time_ns(run("calibrate", path, "-o", config)) == pytest.approx(50, abs=0.1)
    pulse = read_pulse(config.with_suffix(".pulse.txt"), tick_s=1.0)
    assert MeasuredPulse(pulse.values, pulse.step_s).sigma == pytest.approx(1e-9, rel=0.03)
    run("estimate", path, "--config", config, "-o", tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5") as result:
        for name, truth in (("depth", 6.0), ("reflectivity", 2.0), ("background", 1.0)):
            assert abs(result[name][0] - truth) < 4 * result[f"{name}_std"][0]


def test_slower_electronics_are_pointed_out(tmp_path):
    packets = stream(make_rig(electronics_dead_time_s=80e-9), 150_000, signal=0.3, background=4)
    output = run("calibrate", write_ptu(tmp_path / "a.ptu", events(packets)))
    assert dead_time_ns(output) == pytest.approx(80, abs=0.2)
    assert "--electronics-dead-time" in output


def test_a_flat_target_corrects_another_scene(tmp_path):
    rig, rng = make_rig(shape=(8, 8)), np.random.default_rng(0)
    skew = (86 + rng.normal(0, 1, rig.shape)) * NANOSECOND  # The wall straddles the period's end.
    background = np.full(rig.shape, 0.1)
    background[2, 3] = background[7, 0] = 3
    wall = 2 / pixel_directions(rig.shape, (40, 40))[..., 0]
    room = rng.uniform(1, 12, rig.shape)
    for seed, (name, depth) in enumerate({"wall": wall, "room": room}.items()):
        packets = simulate(rig, Scene(depth + skew, 0.5, background), periods=3000, seed=seed)
        write_recording(tmp_path / f"{name}.mat", packets)
    config = tmp_path / "rig.toml"
    output = run(
        *("calibrate", tmp_path / "wall.mat", "--distance", "200cm", "--field-of-view", 40),
        *("-o", config),
    )
    assert "2 of 64" in output
    found = read_corrections(tmp_path / "rig.corrections.npz")
    assert found.time_zero_s == pytest.approx(-14e-9, abs=0.4e-9)
    run("estimate", tmp_path / "room.mat", "--config", config, "-o", tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5") as result:
        valid = result["valid"][0].astype(bool)
        error = ((result["depth"][0] - room) / result["depth_std"][0])[valid]
    assert np.array_equal(~valid, background > 1)
    # The wall's own measurement adds as much error again.
    assert np.sqrt(np.mean(error**2)) == pytest.approx(np.sqrt(2), rel=0.3)


def test_a_view_without_a_target_is_refused(tmp_path):
    path = write_ptu(tmp_path / "a.ptu", events(stream(make_rig(), 5000, signal=0)))
    with pytest.raises(DedStreamError, match="--distance"):
        run("calibrate", path, "--distance", 2)


@pytest.mark.parametrize(
    ("flag", "name", "message"),
    [
        ("-o", "a.ptu", "is the recording"),
        ("-o", "a.png", "for the settings"),
        ("-o", "nowhere/a.toml", "no folder"),
        ("--plot", "a.txt", "must end in"),
    ],
)
def test_harmful_destinations_are_refused(tmp_path, flag, name, message):
    path = write_ptu(tmp_path / "a.ptu", [(1, 1, 0)])
    with pytest.raises(DedStreamError, match=message):
        run("calibrate", path, flag, tmp_path / name)
    assert list(tmp_path.iterdir()) == [path]
