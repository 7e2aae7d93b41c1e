"""The service across two hosts, and the cable between them."""

import json
import sys
from contextlib import ExitStack

import pytest

from tests.faults.runs import a_run
from tests.faults.test_recording import record
from tests.hosts import FAR, NEAR, ip, two_hosts
from tests.processes import Process, Role, wait_for

FETCH = f"""
import http.client
connection = http.client.HTTPConnection("{FAR}", 8000)
connection.request("GET", "/metrics", headers={{"Host": "worker:8000"}})
assert connection.getresponse().status == 200
"""


@pytest.fixture
def hosts():
    with two_hosts() as both:
        yield both


def lines_of(watch, stream):
    whole = (line for line in watch.log.splitlines() if line.endswith("}"))
    return [line for line in map(json.loads, whole) if line["stream"] == stream]


def test_every_socket_recovers_from_a_cut_that_outlasts_its_connection(hosts, tmp_path):
    """Ingest and a watcher are near; the rigs and the worker are far. So every link crosses."""
    (near, far), packets = hosts, a_run(400, "acked")
    record(path := tmp_path / "run.ded", packets)
    state = "--state", tmp_path, "--listen-acked", f"tcp://{NEAR}:0"
    times, speed = ("--every", "100us", "--idle", "999s"), ("--speed", "0.0002")
    with ExitStack() as stack:

        def start(kind, where, *arguments, **options):
            return stack.enter_context(kind(*arguments, prefix=where.prefix, **options))

        ingest = start(Role, near, "ingest", *state, *times, host=NEAR)
        start(Process, far, "simulate", "--scene", "wall", "--to", ingest.listen, *speed)
        flags = "--counts", ingest.counts, "--http", "0.0.0.0:8000"
        worker = start(Role, far, "worker", *flags, host=FAR)
        watch = start(Process, near, "watch", "--from", worker.publish, "--json")
        flags = "--to", ingest.acked, "--delivery", "acked"
        replay = start(Process, far, "replay", path, *flags, *speed)
        wait_for(lambda: lines_of(watch, "wall") and lines_of(watch, "acked"))

        far.plug("down")
        wait_for(lambda: not near.connections(), 60)  # Keepalives and heartbeats notice.
        seen = len(lines_of(watch, "wall"))
        assert replay.process.poll() is None
        far.plug("up")

        assert replay.process.wait(90) == 0
        wait_for(lambda: lines_of(watch, "acked")[-1]["final"], 90)
        assert lines_of(watch, "acked")[-1]["photons"] == sum(packet.events for packet in packets)
        wait_for(lambda: "packets lost" in ingest.log, 90)
        wait_for(lambda: len(lines_of(watch, "wall")) > seen + 2, 90)

        # Beyond loopback each open port is warned of, and a container's name is as good as any.
        assert (ingest.log + worker.log).count("open to anyone") == 6
        ip(*near.prefix[1:], sys.executable, "-c", FETCH)
