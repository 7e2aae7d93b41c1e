import http.client
import shutil
import socket
import stat
from contextlib import contextmanager

import pytest
import zmq
import zmq.auth
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from ded_stream import DedStreamError, Sender, Subscriber
from ded_stream.cli.main import cli
from ded_stream.service.settings import ServiceSettings
from ded_stream.transport.encryption import client_options, make_keys
from ded_stream.transport.keys import read_secret_key
from tests.faults.relay import Relay
from tests.faults.runs import RIG, a_run, assert_same, expected, last_frame, push, serving
from tests.processes import ANY_PORT, Process, Role, run, wait_for

TOKEN = "correct+horse-battery"
BEARER = {"Authorization": f"Bearer {TOKEN}"}


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    assert run("keys", "service", "allowed/friend", "stranger", cwd=folder).returncode == 0
    (folder / "allowed" / "notes.key").write_text("not a key")
    return folder


def of(keys, name):
    return {"key": keys / f"{name}.key_secret", "server_key": keys / "service.key"}


@pytest.fixture(scope="module")
def roles(keys):
    flags = "--key", keys / "service.key_secret", "--allow", keys / "allowed"
    acked = "--state", keys / "state", "--listen-acked", ANY_PORT
    with (
        Role("ingest", *flags, *acked) as ingest,
        Role("worker", *flags, "--counts", ingest.counts, "--token", TOKEN) as worker,
    ):
        yield ingest, worker


@pytest.mark.parametrize("delivery", ["plain", "acked"])
def test_a_friend_sends_and_reads_and_the_wire_shows_nothing(roles, keys, delivery):
    (ingest, worker), friend, name = roles, of(keys, "allowed/friend"), f"secret {delivery}"
    packets = a_run(5)
    with (
        Relay(ingest.listen if delivery == "plain" else ingest.acked) as inward,
        Relay(worker.publish) as outward,
        Subscriber(outward.endpoint, stream=name, **friend) as frames,
    ):
        with Sender(inward.endpoint, RIG, stream=name, delivery=delivery, **friend) as sender:
            for packet in packets:
                sender.send_packet(packet)
        assert_same(last_frame(frames, [packets[-1]._replace(run=sender.run)]), expected(packets))
    assert name.encode() not in inward.carried + outward.carried


def test_the_commands_take_keys(roles, keys):
    flags = "--key", keys / "allowed/friend.key_secret", "--server-key", keys / "service.key"
    flags += "--stream", "keyed"
    with Process("watch", "--from", roles[1].publish, "--until-final", *flags) as watch:
        wall = "--scene", "wall", "--pulses", 100
        assert run("simulate", "--to", roles[0].listen, *wall, *flags).returncode == 0
        assert watch.process.wait(60) == 0


@contextmanager
def turned_away(kind, endpoint, options):
    """A socket that tries its luck in the block, and must then fail its handshake."""
    with zmq.Context() as context, context.socket(kind) as client:
        for name, value in ({"linger": 0} | options).items():
            setattr(client, name, value)
        failures = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
        events = failures | zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED
        with client.get_monitor_socket(events) as monitor:
            client.connect(endpoint)
            yield client
            assert monitor.poll(60_000)
            assert int.from_bytes(monitor.recv()[:2], "little") != zmq.EVENT_HANDSHAKE_SUCCEEDED
            client.disable_monitor()
        assert kind == zmq.PUSH or not client.poll(0)


@pytest.mark.parametrize("has_key", [False, True])
def test_a_stranger_can_neither_send_nor_read(roles, keys, has_key):
    (ingest, worker), options = roles, client_options(**of(keys, "stranger")) if has_key else {}
    before = ingest.metric("ded_packets_rejected_total", reason="handshake")
    with turned_away(zmq.SUB, worker.publish, options) as client:
        client.subscribe(b"")
    for kind, endpoint in (
        (zmq.PUSH, ingest.listen),
        (zmq.DEALER, ingest.acked),
        (zmq.DEALER, ingest.counts),
    ):
        with turned_away(kind, endpoint, options):
            pass
    push(ingest.listen, a_run(2, "stranger"), linger=200, **options)
    wait_for(lambda: ingest.metric("ded_packets_rejected_total", reason="handshake") >= before + 3)
    assert "stranger" not in ingest.get("/metrics")[1]


def test_only_the_services_own_key_may_take_counts(roles, keys):
    with turned_away(zmq.DEALER, roles[0].counts, client_options(**of(keys, "allowed/friend"))):
        pass


def test_a_stranger_is_told_why_and_is_let_in_once_allowed(roles, keys):
    (ingest, worker), _ = roles, make_keys(keys / "newcomer")
    newcomer = of(keys, "newcomer")
    for endpoint, delivery in (ingest.listen, "plain"), (ingest.acked, "acked"):
        with pytest.raises(DedStreamError, match="--allow"):
            Sender(endpoint, RIG, delivery=delivery, **newcomer).close()
    with Subscriber(worker.publish, **newcomer) as frames, pytest.raises(match="--allow"):
        frames.receive(60)
    shutil.copy(keys / "newcomer.key", keys / "allowed")
    Sender(ingest.listen, RIG, stream="newcomer", **newcomer).close()
    wait_for(lambda: ingest.metric("ded_packets_total", stream="newcomer"))


def test_keys_are_zeromq_certificates_private_and_never_overwritten(keys, tmp_path):
    secret = keys / "service.key_secret"
    public, private = zmq.auth.load_certificate(secret)
    assert zmq.curve_public(private) == public == zmq.auth.load_certificate(keys / "service.key")[0]
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    theirs = zmq.auth.create_certificates(tmp_path, "theirs")[1]
    assert read_secret_key(tmp_path / theirs, "--key") == zmq.auth.load_certificate(theirs)[1]
    with pytest.raises(DedStreamError, match="exists already"):
        make_keys(keys / "service")
    with pytest.raises(DedStreamError, match=r"no secret key.*--key"):
        client_options(keys / "service.key", keys / "service.key")
    with pytest.raises(DedStreamError, match="--server-key"):
        client_options(secret, None)
    with pytest.raises(DedStreamError, match="--key"):
        ServiceSettings(allow=keys)


def get(url, path, **headers):
    connection = http.client.HTTPConnection(url.removeprefix("http://"), timeout=60)
    connection.request("GET", path, headers=headers)
    response = connection.getresponse()
    connection.close()
    return response


def test_http_needs_the_token_which_is_never_logged(roles):
    url = roles[1].url
    for path in "/", "/metrics", "/live", "/static/main.js", "/?token=wrong", "/?token=%ff":
        assert get(url, path).status == 401
    assert get(url, "/metrics", Authorization="Bearer wrong\xe9").status == 401
    assert get(url, "/healthz").status == get(url, "/readyz").status == 200
    assert get(url, "/metrics", **BEARER).status == 200
    welcome = get(url, f"/?token={TOKEN}")
    assert (welcome.status, welcome.headers["Location"]) == (303, "./")
    assert "HttpOnly" in welcome.headers["Set-Cookie"]
    cookie = {"Cookie": welcome.headers["Set-Cookie"].partition(";")[0]}
    assert TOKEN not in cookie["Cookie"]
    assert get(url, "/", **cookie).status == 200
    live = url.replace("http", "ws") + "/live"
    with connect(live, additional_headers=cookie, proxy=None) as dashboard:
        assert dashboard.recv(60)
    with pytest.raises(InvalidStatus):
        connect(live, proxy=None)
    with socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2]))) as broken:
        broken.sendall(f"GET /?token={TOKEN} NONSENSE\r\n\r\n".encode())
        assert b" 400 " in broken.recv(100)
    assert TOKEN not in roles[1].log + repr(ServiceSettings(token=TOKEN))


def test_without_a_token_loopback_answers_only_to_local_names(caplog):
    with serving() as service:
        for name in "localhost:1", "127.0.0.1", "[::1]:8000":
            assert get(service.web.url, "/metrics", Host=name).status == 200
        for name in "elsewhere.invalid:8000", "localhost.invalid":
            assert get(service.web.url, "/metrics", Host=name).status == 403
    assert "open to anyone" not in caplog.text


def test_every_default_is_loopback():
    flags = {"listen", "publish", "counts", "http"}
    options = [option for command in cli.commands.values() for option in command.params]
    defaults = [option.default for option in options if option.name in flags]
    assert len(defaults) >= 9
    assert all(default.removeprefix("tcp://").startswith("127.0.0.1:") for default in defaults)
