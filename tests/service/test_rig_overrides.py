"""Flags and settings files in place of what a live rig declares."""

import logging
import signal

import numpy as np
import pytest

from ded_stream import DedStreamError, Subscriber
from ded_stream.client.packet_socket import PacketSocket
from ded_stream.files.options import ReadOptions
from ded_stream.pipeline import estimate_packets
from ded_stream.service.rig_overrides import RigOverrides
from tests.processes import Role, final_frame, wait_for
from tests.service.moving_wall import RIG, MovingWall, next_frame_of
from tests.service.web.test_api import running

WRONG = RIG.replace(dead_time_s=20e-9, pulse_sigma_s=1.1e-9)
SETTINGS = """
dead_time = "50ns"
pulse_sigma = "1ns"
range_gate = "10ns:90ns"
tick = "8ps"
period = "1us"
pulses = 7
"""


def test_a_settings_file_corrects_a_live_rig_and_sighup_ends_its_run(tmp_path):
    (tmp_path / "rig.toml").write_text(SETTINGS)
    true = RIG.replace(range_gate_s=(10e-9, 90e-9))
    (expected,) = estimate_packets(MovingWall(declared=true).packets(3))
    with (
        Role("serve", "--config", tmp_path / "rig.toml", "--idle", "1h") as service,
        Subscriber(service.publish) as frames,
        PacketSocket(service.listen) as connection,
    ):
        for packet in MovingWall(declared=WRONG).packets(3):
            connection.send(packet)
        wait_for(lambda: service.metric("ded_packets_total") == 3)
        assert service.stop(signal.SIGHUP) == 0
        frame = final_frame(frames)
        assert service.log.count("--dead-time 50 ns replaces the declared 20 ns") == 1
        assert "do not apply to a live rig: period, tick, pulses." in service.log
    assert frame.settings["rig"] == true.as_dict()
    for name, image in expected.fields.items():
        np.testing.assert_array_equal(frame[name], image)


def test_a_worker_replaces_the_pulse_and_has_ingest_replace_the_dead_time(caplog):
    flags = ReadOptions(dead_time=50e-9, pulse_sigma=1e-9)
    with running(apart=True, worker={"rig": flags}) as live:
        frame = next_frame_of(MovingWall(declared=WRONG), live.connection, live.frames)
    assert frame.settings["rig"] == RIG.as_dict()
    assert "cannot apply" not in caplog.text


def test_a_worker_says_when_ingest_has_counted_otherwise(caplog):
    worker = {"rig": ReadOptions(dead_time=60e-9)}
    with running(apart=True, rig=ReadOptions(dead_time=50e-9), worker=worker) as live:
        wall = MovingWall(declared=WRONG)
        frames = [next_frame_of(wall, live.connection, live.frames) for _ in range(2)]
    assert frames[-1].settings["rig"]["dead_time_s"] == 50e-9
    assert caplog.text.count("--dead-time cannot apply") == 1


@pytest.mark.parametrize(
    ("rig", "flags", "refused"),
    [
        (RIG, {"jitter": 2e-9}, "--jitter"),
        (RIG, {"range_gate": (200e-9, 300e-9)}, "--range-gate"),
        (
            RIG.replace(period_s=None, dead_time_s=0, period_index=False, range_gate_s=(0, 1e-7)),
            {"range_gate": (0, 50e-9)},
            "--range-gate",
        ),
        (RIG.replace(scan=True, whole_shape=(4, 3)), {"dead_time": 450e-9}, "--dead-time"),
    ],
)
def test_a_flag_that_cannot_apply_warns_and_the_others_still_do(rig, flags, refused, caplog):
    overrides = RigOverrides(ReadOptions(pulse_sigma=0.5e-9, **flags))
    assert (
        overrides.apply(rig, "a") == overrides.apply(rig, "a") == rig.replace(pulse_sigma_s=0.5e-9)
    )
    (warning,) = (record.message for record in caplog.records if record.levelno > logging.INFO)
    assert f"{refused} cannot apply" in warning


@pytest.mark.parametrize(("step", "sigma"), [(None, 0.5e-9), (20e-12, 0.1e-9)])
def test_a_measured_pulse_replaces_a_gaussian(tmp_path, step, sigma, caplog):
    np.save(tmp_path / "pulse.npy", 1e6 * np.exp(-0.5 * (np.arange(-60, 60) / 5) ** 2))
    rig = RigOverrides(ReadOptions(pulse=tmp_path / "pulse.npy", pulse_step=step)).apply(RIG, "a")
    assert rig.pulse_shape.sigma == pytest.approx(sigma, rel=0.05)
    assert ("unit of time" in caplog.text) == (step is None)


def test_a_file_with_no_pulse_is_refused_at_the_start(tmp_path):
    np.save(tmp_path / "flat.npy", np.ones((3, 3, 3)))
    with pytest.raises(DedStreamError, match="--pulse"):
        RigOverrides(ReadOptions(pulse=tmp_path / "flat.npy"))
