"""The HTTP API, through real sockets, under `serve` and under `ingest` with `worker`."""

import io
import logging
import time
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from threading import Event
from types import SimpleNamespace
from urllib.parse import quote

import jsonschema
import numpy as np
import pytest

from ded_stream import Subscriber
from ded_stream.client.packet_socket import PacketSocket
from ded_stream.counting.settings import CountSettings
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.files.results import SUFFIXES
from ded_stream.service.ingest import role as ingest_role
from ded_stream.service.running import Service
from ded_stream.service.settings import ServiceSettings
from ded_stream.service.worker import warning_log
from ded_stream.simulation.effects import Effects
from tests.hosts import NEAR, two_hosts
from tests.processes import ANY_PORT, http, wait_for
from tests.service.moving_wall import PACKET_S, PERIODS, MovingWall, codes, next_frame_of

PORTS = ServiceSettings(listen=ANY_PORT, publish=ANY_PORT, http="127.0.0.1:0", idle=999)
COUNTING = CountSettings(every=PACKET_S)
DEFAULTS = {"window": None, "every": PACKET_S, "estimator": "default", "returns": 1, "pool": 0}
DEFAULTS |= {"exclude": [], "misfit": False, "sandwich": False, "reconstruct": False}
TOKEN = "a-token-that-is-long-enough"


@contextmanager
def running(*, apart=False, worker=None, **settings):
    """`worker` holds the settings that a separate worker has of its own."""
    ports = replace(PORTS, **settings)
    with ExitStack() as stack:
        if apart:
            counter = stack.enter_context(Service(replace(ports, counts=ANY_PORT), COUNTING, None))
            ports = replace(ports, counts=counter.ingest.queue.endpoint, **(worker or {}))
        service = stack.enter_context(
            Service(ports, None if apart else COUNTING, EstimateSettings())
        )
        counter = counter if apart else service
        stack.callback(counter.__exit__)  # First, so that its final frames find the worker.
        wait_for(lambda: service.worker.stats.is_ingest_connected)
        yield SimpleNamespace(
            url=service.web.url,
            ingest_url=counter.web.url,
            service=service,
            connection=stack.enter_context(PacketSocket(counter.ingest.endpoint)),
            frames=stack.enter_context(Subscriber(service.worker.publisher.endpoint)),
        )


@pytest.fixture(scope="module")
def served():
    with running() as live:
        live.wall = MovingWall("a wall/é {1}")
        live.frame = next_frame_of(live.wall, live.connection, live.frames, 3, depth=[5, 5, np.nan])
        live.stream = f"{live.url}/api/streams/{quote(live.frame.stream, safe='')}"
        wait_for(lambda: live.service.worker.latest.get(live.frame.stream).frame.span[1] == 1500)
        yield live


def assert_follows_a_moved_wall(live, caplog):
    """What every kind of service must do."""
    caplog.set_level(logging.INFO)
    wall = MovingWall()

    def next_frame(number=1, depth=7.0):
        return next_frame_of(wall, live.connection, live.frames, number, depth=depth)

    assert [codes(next_frame(depth=5.0)) for _ in range(4)] == [[]] * 4
    assert "scene-changed" in [codes(next_frame()) for _ in range(3)][-1]
    wait_for(lambda: "scene-changed" in str(http(f"{live.url}/api/streams").json[0]["warnings"]))
    warning = b'ded_frame_warning{code="scene-changed",stream="wall"} '
    assert warning + b"1.0" in http(f"{live.url}/metrics").body

    assert http(f"{live.url}/api/streams/wall/reset", "POST").status == 200
    frame = next_frame(2)
    assert (frame.span, codes(frame)) == ((7 * PERIODS, 9 * PERIODS), [])
    np.testing.assert_allclose(frame["depth"], 7.0, atol=0.05)
    wait_for(lambda: "the scene-changed warning has cleared" in caplog.text)
    assert caplog.text.count("scene-changed: ") == 1
    assert warning + b"0.0" in http(f"{live.url}/metrics").body

    changes = {"window": "200us", "every": 2 * PACKET_S, "exclude": [["1ns", 2e-9]]}
    answer = http(f"{live.url}/api/settings", "PATCH", changes)
    wanted = DEFAULTS | {"window": 200e-6, "every": 2 * PACKET_S, "exclude": [[1e-9, 2e-9]]}
    assert answer.json == http(f"{live.url}/api/settings").json == wanted
    assert "window from all to 200 us" in caplog.text
    settings = next_frame().settings
    assert (settings["window_s"], settings["every_s"]) == (200e-6, 2 * PACKET_S)
    assert settings["exclude_s"] == [[1e-9, 2e-9]]
    assert next_frame(6).span == (12 * PERIODS, 16 * PERIODS)
    wait_for(lambda: http(f"{live.url}/api/streams").json[0]["totals"]["events"] == wall.events)


def assert_reports_the_estimators_warnings(live, caplog):
    """Each is logged once and has a metric, until a reset takes its photons away."""
    caplog.set_level(logging.INFO)
    dazzling = np.array([[0.5, 0.5, 0.5], [0.5, 100.0, 0.5]])
    cases = {
        "saturated": (MovingWall("bright"), {"signal": dazzling}),
        "background": (MovingWall("foggy", effects=Effects(fog=1.0)), {}),
        "misfit": (MovingWall("window", effects=Effects(reflection=0.3)), {}),
    }
    for code, (wall, scene) in cases.items():
        for _ in range(2):
            frame = next_frame_of(wall, live.connection, live.frames, 4, **scene)
        assert code in codes(frame)
        wait_for(partial(has_logged, caplog, f"{frame.stream!r}, {code}: "))
        assert caplog.text.count(f"{frame.stream!r}, {code}: ") == 1
        metric = f'ded_frame_warning{{code="{code}",stream="{frame.stream}"}} '.encode()
        assert metric + b"1.0" in http(f"{live.url}/metrics").body
        if code == "saturated":
            assert "row 1, column 1" in str(frame.warnings)
            assert http(f"{live.url}/api/streams/bright/reset", "POST").status == 200
            assert codes(next_frame_of(wall, live.connection, live.frames)) == []
            wait_for(partial(has_logged, caplog, "the saturated warning has cleared"))
            assert metric + b"0.0" in http(f"{live.url}/metrics").body


def has_logged(caplog, text):
    return text in caplog.text


@pytest.mark.parametrize("apart", [False, True])
def test_the_estimators_warnings_reach_the_log_and_the_metrics(apart, caplog):
    with running(apart=apart) as live:
        assert_reports_the_estimators_warnings(live, caplog)


@pytest.mark.parametrize("apart", [False, True])
def test_a_moved_wall_warns_and_a_reset_or_a_window_cures_it(apart, caplog, monkeypatch):
    monkeypatch.setattr(warning_log, "CLEAR_AFTER_S", 0.0)
    with running(apart=apart) as live:
        assert_follows_a_moved_wall(live, caplog)


def test_ingest_alone_resets_and_changes_its_window_and_points_to_the_worker():
    with running(apart=True) as live:
        wall = MovingWall()
        next_frame_of(wall, live.connection, live.frames, 2)
        api = f"{live.ingest_url}/api"
        assert http(f"{api}/streams/wall/reset", "POST").json["state"] == "running"
        assert next_frame_of(wall, live.connection, live.frames).span[0] == 2 * PERIODS
        assert http(f"{api}/settings", "PATCH", {"window": 1}).json["window"] == 1
        assert http(f"{live.url}/api/settings").json["window"] == 1
        refusals = http(f"{api}/settings", "PATCH", {"pool": 1}), http(f"{api}/streams/wall/frame")
        assert [(r.status, "worker" in r.json["error"]) for r in refusals] == [
            (400, True),
            (404, True),
        ]


def test_a_frame_as_json_and_in_every_format(served):
    answer = http(f"{served.stream}/frame").json
    assert (answer["stream"], answer["span"]) == (served.frame.stream, [0, 3 * PERIODS])
    assert abs(answer["time_s"] - time.time()) < 600
    for name, image in served.frame.fields.items():
        np.testing.assert_array_equal(np.array(answer["fields"][name], float), image)
    saved = np.load(io.BytesIO(http(f"{served.stream}/frame?format=npz").body))
    np.testing.assert_array_equal(saved["depth"][-1], served.frame["depth"])
    for suffix in set(SUFFIXES) - {".png"}:  # The dashboard's tests load matplotlib.
        file = http(f"{served.stream}/frame?format={suffix[1:]}&field_of_view=30x20")
        assert file.status == 200
        assert file.headers.get_filename() == f"a-wall-é-1-1500{suffix}"


@pytest.mark.parametrize(
    ("query", "cure"),
    [
        ("format=../x.npz", "use json"),
        ("format=ply", "&field_of_view="),
        ("field_of_view=0", "30x20"),
    ],
)
def test_a_bad_format_is_refused(served, query, cure):
    answer = http(f"{served.stream}/frame?{query}")
    assert answer.status == 400
    assert cure in answer.json["error"]


def test_an_unknown_stream_is_404_and_an_ended_run_cannot_be_reset():
    with running() as live:
        api = f"{live.url}/api/streams"
        assert http(api).json == []
        assert (http(f"{api}/wall/frame").status, http(f"{api}/wall/reset", "POST").status) == (
            404,
            404,
        )
        live.connection.send(MovingWall().packets(1)[0]._replace(end=True))
        wait_for(lambda: [stream["state"] for stream in http(api).json] == ["ended"])
        assert http(f"{api}/wall/reset", "POST").status == 409


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"window": "1s", "returns": 99}, "returns"),
        ({"misfit": True, "window": "soon"}, "not a time"),
        ({"window": -1}, "window"),
        ({"every": 0}, "longer than zero"),
        ({"every": True}, "every"),
        ({"every": 10**400}, "too large|every"),
        ({"returns": 1.5}, "returns"),
        ({"misfit": {}}, "misfit"),
        ({"estimator": "best"}, "estimator"),
        ({"exclude": [[2e-9, 1e-9]]}, "rising"),
        ({"window": 1, "exclude": ["0ns:1ms"]}, "--exclude"),
        ({"retruns": 2}, "Did you mean returns"),
        ({"bin_width": "1ns"}, "restart"),
        ({"corrections": __file__}, "names a file"),
        ({"background": "absent.npz"}, "names a file"),
        ({"pulse": __file__}, "names a file"),
        ({"config": __file__}, "no setting"),
        ([1], "JSON object"),
        (b'{"window": NaN}', "window"),
        (b"\xff{", "JSON object"),
        pytest.param(b"[" * 10_000, "JSON object", id="deep"),
    ],
)
def test_a_bad_value_changes_nothing(served, body, cause):
    answer = http(f"{served.url}/api/settings", "PATCH", body)
    assert answer.status == 400
    assert any(words in answer.json["error"] for words in cause.split("|"))
    assert http(f"{served.url}/api/settings").json == DEFAULTS


def test_the_settings_can_be_sent_back_as_they_came(served):
    assert http(f"{served.url}/api/settings", "PATCH", DEFAULTS).json == DEFAULTS


def test_a_large_request_is_refused(served):
    body = {"exclude": [[0, 1e-9]] * 2000}
    assert http(f"{served.url}/api/settings", "PATCH", body).status == 413


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://elsewhere.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Host": "rebound.example", "Origin": "http://rebound.example"},
    ],
)
def test_a_page_from_elsewhere_changes_nothing(served, headers):
    assert http(f"{served.stream}/reset", "POST", headers=headers).status == 403
    assert http(f"{served.url}/api/settings", "PATCH", {"window": 1}, headers).status == 403
    own = http(f"{served.url}/api/settings", "PATCH", {}, {"Origin": served.url})
    assert own.json == DEFAULTS


@pytest.mark.parametrize("token", [None, TOKEN])
def test_beyond_loopback_a_change_needs_the_token(token):
    with (
        two_hosts("api") as (near, _),
        near.entered(),
        running(http=f"{NEAR}:0", token=token) as live,
    ):
        url = f"{live.url}/api/settings"
        bearer = {"Authorization": f"Bearer {TOKEN}"}
        assert http(url).status == (401 if token else 200)
        assert http(url, headers=bearer).headers["Allow"] == ("GET, PATCH" if token else "GET")
        assert http(f"{live.url}/api/streams/a/reset", "POST").status == (401 if token else 403)
        assert http(url, "PATCH", {"window": 1}, bearer).status == (200 if token else 403)
        assert http(url, "PATCH", {}, bearer | {"Origin": "http://a.example"}).status == 403


@pytest.mark.parametrize(("bound", "reached"), [("[::1]", "[::1]"), ("[::]", "127.0.0.1")])
def test_http_takes_an_ipv6_address(bound, reached):
    with two_hosts("six") as (near, _), near.entered(), running(http=f"{bound}:0") as live:
        assert http(live.url.replace(bound, reached) + "/api/streams").json == []


def test_the_description_has_every_route_and_fits_the_answers(served):
    described = http(f"{served.url}/api/openapi.json").json
    routes = {
        (route.resource.canonical, route.method.lower())
        for route in served.service.web._app.router.routes()
        if route.resource.canonical.startswith("/api/s") and route.method != "HEAD"
    }
    paths = described["paths"]
    assert routes == {
        (path, verb) for path in paths for verb in paths[path].keys() - {"parameters"}
    }
    name = served.stream.rpartition("/")[2]
    for path in (path for path, verb in routes if verb == "get"):
        schema = paths[path]["get"]["responses"]["200"]["content"]["application/json"]["schema"]
        answer = http(served.url + path.format(name=name)).json
        jsonschema.validate(answer, schema | {"components": described["components"]})


def test_health_fails_while_packets_wait_and_none_is_counted(monkeypatch):
    monkeypatch.setattr(ingest_role, "STALL_S", 0.5)
    with running() as live:
        stuck = Event()
        live.service.ingest.queue.offer = lambda window: stuck.wait(60)
        live.connection.send(MovingWall().packets(1)[0])
        wait_for(lambda: b"packets have waited" in http(f"{live.url}/healthz").body)
        assert http(f"{live.url}/healthz").status == 503
        assert b"ded_stalled 1.0" in http(f"{live.url}/metrics").body
        del live.service.ingest.queue.offer
        stuck.set()
        wait_for(lambda: http(f"{live.url}/healthz").status == 200)
