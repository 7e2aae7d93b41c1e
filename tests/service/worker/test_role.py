"""What must not stop a worker's frames."""

import logging
import subprocess
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numba

from ded_stream.estimation import quality
from ded_stream.estimation.checks.scene_change import SceneChangeCheck
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.frame import Frame
from ded_stream.service.worker import preparing, role, warning_log
from ded_stream.service.worker.warning_log import WarningLog
from tests.processes import http, wait_for
from tests.service.moving_wall import MovingWall, next_frame_of
from tests.service.web.test_api import running


def fail(*arguments, **options):
    raise ZeroDivisionError("a fault in the check")


def test_a_check_that_raises_is_logged_and_frames_go_on(monkeypatch, caplog):
    monkeypatch.setattr(SceneChangeCheck, "check", fail)
    monkeypatch.setattr(quality, "validity_of", fail)
    wall = MovingWall()
    with running() as live:
        next_frame_of(wall, live.connection, live.frames)
        wait_for(lambda: "The quality check failed" in caplog.text)
        assert next_frame_of(wall, live.connection, live.frames)["valid"].all()
    assert "The scene-change check failed, and work goes on: ZeroDivisionError" in caplog.text


def test_a_fault_in_the_estimator_costs_only_its_frame(monkeypatch, caplog):
    wall = MovingWall()
    with running() as live:
        with monkeypatch.context() as patch:
            patch.setattr(role, "make_frame", fail)
            live.connection.send(wall.packets(1)[0])
            wait_for(lambda: live.service.worker.stats.failed)
        assert next_frame_of(wall, live.connection, live.frames)["valid"].all()
    assert "Could not make a frame: ZeroDivisionError" in caplog.text


def test_frames_and_resets_go_on_while_a_setting_compiles(monkeypatch):
    began, finish = Event(), Event()
    monkeypatch.setattr(role, "prepare_change", lambda *_: (began.set(), finish.wait(60)))
    wall = MovingWall()
    with running() as live, ThreadPoolExecutor() as pool:
        change = pool.submit(http, f"{live.url}/api/settings", "PATCH", {"exclude": "0ns:1ns"})
        assert began.wait(60)
        assert "exclude_s" not in next_frame_of(wall, live.connection, live.frames).settings
        assert http(f"{live.url}/api/streams/wall/reset", "POST").status == 200
        finish.set()
        assert change.result().status == 200
        assert "exclude_s" in next_frame_of(wall, live.connection, live.frames).settings


def test_only_a_kernel_that_is_not_cached_starts_a_compiler_process(monkeypatch):
    run = subprocess.run
    finished = []
    kernel = numba.njit(lambda: 1)
    monkeypatch.setattr(preparing, "prepare", lambda settings: kernel())
    monkeypatch.setattr(subprocess, "run", lambda *a, **k: finished.append(run(*a, **k)))
    for _ in range(2):
        preparing.prepare_change(EstimateSettings(), [])
    assert [(done.returncode, done.stderr) for done in finished] == [(0, b"")]


def test_a_warning_that_flickers_is_logged_once(caplog, monkeypatch):
    caplog.set_level(logging.INFO)
    monkeypatch.setattr(warning_log, "CLEAR_AFTER_S", 1000.0)
    log = WarningLog()
    for number in range(10):
        warnings = [] if number % 2 else [{"code": "misfit", "message": f"evidence {number}"}]
        log.note(Frame("a", "r", (0, 1), (1, 1), False, {}, warnings=warnings))
        log.log_cleared()
    monkeypatch.setattr(warning_log, "CLEAR_AFTER_S", 0.0)
    log.log_cleared()
    log.log_cleared()
    assert caplog.messages == [
        "Stream 'a', misfit: evidence 0",
        "Stream 'a': the misfit warning has cleared.",
    ]
