"""Ordinary accidents around result files, terminals and logs, with real processes."""

import os
import resource
import signal
import subprocess
import time

import h5py
import numpy as np
import pandas as pd
import pytest

import ded_stream as ded
from tests.processes import COMMAND, PATIENCE_S, Process, Role, run, wait_for

SCENE = ["--depth", "6", "--shape", "8x8", "--period", "100ns"]


@pytest.fixture(scope="module")
def wall(tmp_path_factory):
    path = tmp_path_factory.mktemp("accidents") / "wall.mat"
    assert run("simulate", *SCENE, "--pulses", "20000", "-o", path).returncode == 0
    return path


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def frames_in(path):
    if path.suffix == ".csv":
        table = pd.read_csv(path)
        assert len(table) % 64 == 0
        return len(table) // 64
    with h5py.File(path) as file:
        assert np.median(file["depth"][-1]) == pytest.approx(6, abs=0.05)
        return len(file["depth"])


def test_each_output_is_written_and_an_older_file_is_kept_once(wall, tmp_path):
    (tmp_path / "a.mat").write_bytes(b"a raw recording")
    flags = ["--every", "1ms", *(f"--output={tmp_path}/a.{end}" for end in ("mat", "h5", "npz"))]
    first = run("estimate", wall, *flags)
    assert "a.backup-1.mat" in first.stderr
    time.sleep(1)  # Formats with a clock in them must still count as the same.
    assert run("estimate", wall, *flags).returncode == 0
    assert names_in(tmp_path) == ["a.backup-1.mat", "a.h5", "a.mat", "a.npz"]
    assert (tmp_path / "a.backup-1.mat").read_bytes() == b"a raw recording"
    assert ded.load(tmp_path / "a.npz").final


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_a_stopped_estimate_keeps_its_frames(wall, tmp_path, how):
    flags = ["--every", "100ns", "-o", tmp_path / "a.h5", "-o", tmp_path / "a.npz"]
    with Process("estimate", wall, *flags) as process:
        wait_for((tmp_path / "a.h5").exists)
        assert process.stop(how) != 0
    assert not ded.load(tmp_path / "a.h5").final
    if how != signal.SIGKILL:
        assert names_in(tmp_path) == ["a.h5", "a.npz"]
        assert not ded.load(tmp_path / "a.npz").final


def test_a_signal_does_not_wait_for_the_compiler(wall, tmp_path_factory, tmp_path):
    empty_cache = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path_factory.mktemp("cache"))}
    with Process("estimate", wall, "-o", tmp_path / "a.h5", env=empty_cache) as process:
        wait_for(lambda: "Compiling" in process.log)
        assert process.stop() == 130
        assert "Traceback" not in process.log
    assert names_in(tmp_path) == []


@pytest.mark.parametrize("name", ["a.h5", "a.csv"])
def test_a_full_disk_leaves_the_frames_so_far(wall, tmp_path, name):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))

    ded.estimate(wall)  # The kernels are larger than that.
    flags = ["--every", "10us", "-o", tmp_path / name]
    failed = run("estimate", wall, *flags, preexec_fn=limit_files)
    assert failed.returncode == 1
    assert "Traceback" not in failed.stderr
    assert f"after {frames_in(tmp_path / name)} frames" in failed.stderr


def test_watch_tells_an_old_run_from_a_new_one_and_survives_its_terminal(wall, tmp_path):
    with Role("serve") as service:
        source = ["--from", service.publish]
        with ded.Subscriber(service.publish) as subscriber:
            assert run("replay", wall, "--to", service.listen, "--speed", "max").returncode == 0
            old = next(frame for frame in subscriber if frame.final)
            assert not subscriber.had_ended(old)
        assert "already ended" in run("watch", *source, "--until-final").stderr
        outputs = ["-o", tmp_path / "a.h5", "-o", tmp_path / "a.npz"]
        with Process("watch", *source, "--new", *outputs) as watch:
            wait_for(lambda: any(tmp_path.iterdir()))  # It has subscribed.
            assert run("replay", wall, "--to", service.listen, "--speed", "max").returncode == 0
            wait_for(lambda: "(final)" in watch.log)
            assert ded.load(tmp_path / "a.h5").run != old.run
            assert watch.stop(signal.SIGHUP) == 0
            assert watch.log.count("(final)") == 1
        assert ded.load(tmp_path / "a.npz").final
        assert service.stop(signal.SIGHUP) == 0


def test_a_killed_watch_leaves_the_frames_so_far(wall, tmp_path):
    outputs = [tmp_path / "a.h5", tmp_path / "a.csv"]
    flags = [f"--output={path}" for path in outputs]
    with (
        Role("serve", "--every", "100us") as service,
        Process("watch", "--from", service.publish, *flags) as watch,
        Process("replay", wall, "--to", service.listen, "--speed", "0.0005"),
    ):
        wait_for(lambda: watch.log.count("median depth") >= 3)
        watch.stop(signal.SIGKILL)
    assert min(map(frames_in, outputs)) >= 3


def test_a_log_that_is_full_or_unread_stops_nothing(wall, tmp_path):
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    with pytest.raises(BlockingIOError):
        while True:
            os.write(writer, b"x" * 4096)
    os.set_blocking(writer, True)
    full = os.open("/dev/full", os.O_WRONLY)
    for name, log in (("unread.h5", writer), ("full.h5", full)):
        command = [*COMMAND, "estimate", wall, "-o", tmp_path / name]
        assert subprocess.run(command, stderr=log, timeout=PATIENCE_S).returncode == 0
        assert frames_in(tmp_path / name) == 1
    for descriptor in (reader, writer, full):
        os.close(descriptor)


def test_output_in_a_narrow_encoding_is_spelt_out():
    narrow = os.environ | {"PYTHONIOENCODING": "cp1252"}
    shown = run("estimate", "--help", env=narrow, encoding="cp1252")
    assert shown.returncode == 0
    assert "sigma of" in " ".join(shown.stdout.split())


def test_escape_codes_in_a_file_are_shown_as_text(tmp_path):
    np.savez(tmp_path / "a.npz", **{"\x1b[2Jname": np.array("text")})
    failed = run("estimate", tmp_path / "a.npz", "-o", tmp_path / "a.h5")
    assert "\\x1b[2Jname" in failed.stderr
    assert "\x1b" not in failed.stderr
