"""The page's WebSocket, with a client of another make."""

import json
import struct
from contextlib import ExitStack
from types import SimpleNamespace
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from ded_stream.service.web.dashboard import MAX_VIEWERS
from ded_stream.service.web.dashboard.viewer import ENDED_RUN_SHOWN_S, newest
from ded_stream.simulation.scenes import Scene
from tests.service.web.dashboard.bench import PATIENCE_S, WINDOW_S, SimulatedRig, new_service


def open_socket(service, **options):
    url = service.web.url.replace("http", "ws") + "/live"
    return connect(url, proxy=None, max_size=None, max_queue=None, **options)


def ask(socket, kind, **fields):
    socket.send(json.dumps({"kind": kind, **fields}))


def receive(socket):
    """The next binary message's header, and the bytes after it."""
    while isinstance(message := socket.recv(PATIENCE_S), str):
        pass
    (length,) = struct.unpack_from("<I", message)
    return json.loads(message[4 : 4 + length]), message[4 + length :]


def test_the_page_may_load_nothing_from_elsewhere(service):
    with build_opener(ProxyHandler({})).open(service.web.url) as reply:
        policy = reply.headers["Content-Security-Policy"]
    assert policy.startswith("default-src 'none'")
    assert {rule.split(maxsplit=1)[1] for rule in policy.split(";")} == {"'none'", "'self'"}


def test_only_the_pages_own_origin_is_let_in(service):
    own = service.web.url
    for origin in ("http://other.example", "http://127.0.0.1", f"{own}.example", "null", "//["):
        with pytest.raises(InvalidStatus, match="403"):
            open_socket(service, origin=origin)
    with open_socket(service, origin=own) as socket:
        assert json.loads(socket.recv(PATIENCE_S))["kind"] == "status"


def test_a_slow_browser_holds_up_nobody_and_then_gets_the_latest(service):
    rig = SimulatedRig(service)
    with open_socket(service) as slow, open_socket(service) as quick:
        ask(slow, "choose")
        ask(quick, "choose")
        rig.send()
        assert receive(slow)[0]["span"] == receive(quick)[0]["span"] == [0, 400]
        for _ in range(10):
            span = list(rig.send().span)
            ask(quick, "next")
            assert receive(quick)[0]["span"] == span
        ask(slow, "next")
        assert receive(slow)[0]["span"] == span


@pytest.mark.parametrize(
    ("suffix", "start"),
    [(".mat", b"MATLAB"), (".npz", b"PK"), (".ply", b"ply"), (".png", b"\x89PNG")],
)
def test_the_frame_downloads_in_other_formats(service, suffix, start):
    SimulatedRig(service).send()
    with open_socket(service) as socket:
        ask(socket, "choose", pixel=10**9, field="none", zoom=[1e12, -5])
        assert receive(socket)[0]["pixel"]["number"] < 18
        ask(socket, "download", suffix=suffix)
        header, body = receive(socket)
    assert header["name"] == f"steps-400{suffix}"
    assert body.startswith(start)


def test_a_bad_request_closes_its_own_socket_and_no_more(service):
    SimulatedRig(service).send()
    requests = [
        "{",
        b"\0",
        "[]",
        '{"kind":"choose","pixel":-1}',
        '{"kind":"choose","zoom":[0,NaN]}',
        '{"kind":"download","suffix":"/"}',
    ]
    for request in requests:
        with open_socket(service) as socket, pytest.raises(ConnectionClosed, match="1003"):
            socket.send(request)
            receive(socket)
    with open_socket(service) as socket:
        ask(socket, "choose")
        assert receive(socket)[0]["stream"] == "steps"


def test_the_count_rate_of_a_growing_window_is_that_of_its_newest_photons():
    def lamp(seconds):
        return Scene(np.nan, 0, 1.0 if seconds < WINDOW_S else 0.0)

    with new_service(window=None) as service, open_socket(service) as socket:
        rig = SimulatedRig(service, scene=lamp, shape=(1, 1))
        photons = rig.send()["photons"].item()
        ask(socket, "choose")
        assert np.frombuffer(receive(socket)[1], "<f4")[0] == pytest.approx(photons / WINDOW_S)
        rig.send()
        for field in ("depth", "photons"):  # The second sends the same frame again.
            ask(socket, "choose", field=field)
            ask(socket, "next")
            assert np.frombuffer(receive(socket)[1], "<f4")[0] == 0


def test_an_ended_run_gives_way_to_an_older_stream_that_goes_on():
    def result(made_at, *, final):
        return SimpleNamespace(made_at=made_at, frame=SimpleNamespace(final=final))

    ended = result(0, final=True)
    slow = result(0, final=False)
    much_later = result(ENDED_RUN_SHOWN_S + 1, final=False)
    assert newest([result(1, final=False), ended]) is ended
    assert newest([much_later, ended]) is much_later
    assert newest([much_later, slow]) is slow
    assert newest([]) is None


def test_viewers_are_limited(service):
    with ExitStack() as stack:
        for _ in range(MAX_VIEWERS):
            stack.enter_context(open_socket(service))
        with pytest.raises(InvalidStatus, match="503"):
            open_socket(service)
