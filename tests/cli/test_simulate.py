"""`simulate`, `demo` and `watch`'s robotics formats, as a user runs them."""

import json
import re
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.io import loadmat

from ded_stream.cli.main import cli
from ded_stream.client.subscriber import Subscriber
from ded_stream.simulation import street
from ded_stream.simulation.settings import SWEEP_S
from tests.client.test_foxglove import free_port, points_of, read_mcap, receive_cloud
from tests.service.web.dashboard.bench import ANY_PORT, SimulatedRig, new_service, wait_until


@contextmanager
def started(*arguments):
    command = [sys.executable, "-m", "ded_stream", *map(str, arguments)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def simulated(tmp_path, flags):
    result = CliRunner().invoke(cli, ["simulate", "-o", str(tmp_path / "run.mat"), *flags.split()])
    assert result.exit_code == 0, result.exception
    return loadmat(tmp_path / "run.mat", simplify_cells=True)


def test_the_flags_describe_the_rig_and_the_wall(tmp_path):
    flags = "--depth 9 --shape 2x3 --scan --pulses 50 --dead-time 198ns --gating synchronous"
    mat = simulated(tmp_path, flags)
    rig = json.loads(mat["rig"])
    assert (rig["shape"], rig["dead_time_s"], rig["gating"]) == ([2, 3], 198e-9, "synchronous")
    assert (mat["numPeriods"], len(mat["dwells"])) == (300, 6)
    assert mat["truth"]["depth"].tolist() == [[9] * 3] * 2


def test_a_file_holds_one_sweep_of_the_street_unless_told_how_long(tmp_path):
    one = simulated(tmp_path, "--shape 5x8")
    assert (one["numPeriods"], one["truth"]["depth"].shape) == (40 * street.DWELL, (5, 8))
    longer = simulated(tmp_path, "--shape 5x8 --duration 30ms")
    assert (longer["numPeriods"], longer["truth"]["depth"].shape) == (120_000, (5, 8, 2))


def test_a_wall_beyond_the_period_is_warned_of(tmp_path, caplog):
    simulated(tmp_path, "--depth 20")
    assert "beyond 14.99 m" in caplog.text


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--shape 0x3", "rows x columns"),
        ("--scene street --depth 3", "--scene wall"),
        ("--depth 3 --pulses 5 --duration 1ms", "both set the length"),
        ("--signal 1e9", "--signal"),
        ("--pulse-sigma 1s", "--pulse-sigma"),
        ("-o run.h5", "FILE.mat"),
    ],
)
def test_a_mistake_names_its_flag_and_writes_nothing(tmp_path, flags, cause):
    result = CliRunner().invoke(cli, ["simulate", "-o", str(tmp_path / "run.mat"), *flags.split()])
    assert cause in result.output + str(result.exception)
    assert result.exit_code and not list(tmp_path.iterdir())


def test_a_wall_sent_to_the_service_is_found_where_it_is():
    with new_service() as service:
        flags = ["--to", service.ingest.endpoint, "--depth", 7, "--pulses", 400, "--stream", "w"]
        with started("simulate", *flags) as process:
            assert process.wait() == 0
        latest = service.worker.latest
        wait_until(lambda: latest.get("w") and latest.get("w").frame.final)
    frame = latest.get("w").frame
    assert abs(frame["depth"][0, 0] - 7) < 4 * frame["depth_std"][0, 0] < 0.1


def test_the_demo_publishes_the_street_and_ends_by_itself():
    ports = ["--listen", ANY_PORT, "--publish", ANY_PORT, "--http", "127.0.0.1:0"]
    with started("demo", "--duration", "3s", *ports) as process:
        lines = (re.search(r"Publishing estimates on (\S+)", line) for line in process.stderr)
        with Subscriber(next(filter(None, lines))[1]) as frames:
            final = next(frame for frame in frames if frame.final)
        assert process.wait() == 0
    middle_s = np.mean(final.span) * final.period_s
    truth = street.street(final.shape, step_s=SWEEP_S)(middle_s).depth
    valid, sky = final["valid"] == 1, np.isnan(truth)
    assert valid[~sky].mean() > 0.85
    assert valid[sky].mean() < 0.01
    errors = np.abs(final["depth"] - truth) / final["depth_std"]
    assert 0.93 < np.mean(errors[valid & ~sky] < 1.96) < 0.97


def test_watch_serves_foxglove_and_records_mcap(tmp_path):
    port, path = free_port(), tmp_path / "run.mcap"
    flags = ["--foxglove", f"127.0.0.1:{port}", "-o", path, "--field-of-view", "30x20"]
    with new_service() as service:
        rig, source = SimulatedRig(service), service.worker.publisher.endpoint
        with started("watch", "--from", source, "--until-final", *flags) as process:
            assert f"ws://127.0.0.1:{port}" in process.stderr.readline()
            assert len(points_of(receive_cloud(port, rig.send))) >= 12
            final = rig.send(end=True)
            assert process.wait() == 0
    points = points_of(dict(read_mcap(path))["/steps/points"])
    ranges = np.linalg.norm(points[:, :3], axis=1)
    np.testing.assert_allclose(ranges, final["depth"][final["valid"] == 1], rtol=1e-5)
