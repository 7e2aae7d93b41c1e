"""The compose file's own commands, scraped by a real Prometheus. Grafana itself is not run."""

import json
import math
import re
import time

import yaml

from tests.deploy.files import DEPLOY, grafana_queries
from tests.deploy.stack import Stack
from tests.processes import wait_for

SOURCES = DEPLOY / "grafana/provisioning/datasources/prometheus.yml"
PROMETHEUS = yaml.safe_load(SOURCES.read_text())["datasources"][0]["url"]
AWKWARD_NAME = '"} 1\n\\ é'


def test_the_stack_measures_a_wall_and_feeds_every_panel_and_alert(tmp_path):
    with Stack(tmp_path) as stack:
        assert not stack.is_healthy("worker")
        for name in "prometheus", "worker", "ingest":
            stack.start(name)
        poll(lambda: stack.is_healthy("worker") and stack.is_healthy("ingest"))
        stack.start("rig")
        short_run = ["--to", "tcp://ingest:5555", "--scene", "wall", "--pulses", "1000"]
        sent = stack.run("rig", "ded-stream", "simulate", *short_run, "--stream", AWKWARD_NAME)
        assert sent.returncode == 0, sent.stderr

        check_panels(stack)
        check_alerts(stack)
        check_published_ports(stack)
        assert [stack.stop(name) for name in ("rig", "ingest")] == [0, 0]
        stack.start("ingest")
        poll(lambda: stack.is_healthy("ingest"))
        assert "Resuming from the checkpoint" in stack.log("ingest")
        assert [stack.stop(name) for name in ("ingest", "worker")] == [0, 0]
        for line in "".join(map(stack.log, ("rig", "ingest", "worker"))).splitlines():
            assert json.loads(line).keys() == {"time", "level", "logger", "message"}


def poll(condition):
    """Like `wait_for`, but less often, since each look starts a process."""
    wait_for(lambda: condition() or time.sleep(0.5))


def ask(stack, query):
    return stack.query(PROMETHEUS, query)


def check_panels(stack):
    poll(lambda: ask(stack, 'rate(ded_estimates_total{stream="wall"}[20s]) > 0'))
    poll(lambda: len(ask(stack, "rate(ded_events_total[20s]) and ded_run_ended")) == 2)
    for title, query in grafana_queries():
        answer = ask(stack, query)
        assert answer, title
        assert all(math.isfinite(value) for _, value in answer), title
    ended = {labels["stream"]: value for labels, value in ask(stack, "ded_run_ended")}
    assert ended == {"wall": 0, AWKWARD_NAME: 1}


def check_alerts(stack):
    """Each rule reads metrics that exist, and a healthy rig meets none of their conditions."""
    assert [value for _, value in ask(stack, "up")] == [1, 1]
    (group,) = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"]
    exported = {labels["__name__"] for labels, _ in ask(stack, '{__name__=~"ded_.+"}')}
    read = {name for rule in group["rules"] for name in re.findall(r"ded_\w+", rule["expr"])}
    # The stack does not record, and has no shards.
    assert read - exported == {"ded_recording_failed", "ded_shards", "ded_shards_up"}
    for rule in group["rules"]:
        if "lag" not in rule["expr"]:  # A busy test machine may really be behind.
            assert ask(stack, f"count({rule['expr']}) or vector(0)") == [({}, 0)], rule["alert"]


def check_published_ports(stack):
    """The worker's ports give a frame and the dashboard, from outside its own loopback."""
    ports = sorted(int(re.search(r"(\d+)\D*$", p)[1]) for p in stack.services["worker"]["ports"])
    script = f"""if True:
        import numpy, urllib.request, ded_stream
        assert b"<html" in urllib.request.urlopen("http://worker:{ports[1]}/").read()
        frames = ded_stream.Subscriber("tcp://worker:{ports[0]}", stream="wall")
        print(numpy.median(next(f for f in frames if f["valid"].all())["depth"]))
    """
    done = stack.run("rig", "python3", "-c", script)
    assert done.returncode == 0, done.stderr
    assert abs(float(done.stdout) - 5.0) < 0.005
