"""Real `ded-stream` processes on free loopback ports."""

import ipaddress
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from email.message import Message
from pathlib import Path
from typing import NamedTuple

from prometheus_client.parser import text_string_to_metric_families

COMMAND = [sys.executable, "-m", "ded_stream"]
ANY_PORT = "tcp://127.0.0.1:0"
PATIENCE_S = 120  # Enough for a first compilation on a busy machine.

_PORT_FLAGS = {
    "serve": ["--listen", "--publish"],
    "demo": ["--listen", "--publish"],
    "ingest": ["--listen", "--counts"],
    "worker": ["--publish"],
}
_ANNOUNCEMENTS = {
    "listen": r"Taking packets on (\S+)",
    "acked": r"Acknowledging packets on (\S+)",
    "counts": r"Offering counts on (\S+)",
    "publish": r"Publishing estimates on (\S+)",
    "url": r"Ready\. \w+ on (\S+)",
}


def own_host():
    """A loopback address that no other test process uses."""
    return str(ipaddress.ip_address("127.64.0.0") + os.getpid())


def run(*arguments, **options):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S, **options)


def wait_for(condition, seconds=PATIENCE_S):
    """The first true value that `condition` returns."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return value


class Answer(NamedTuple):
    status: int
    headers: Message
    body: bytes

    @property
    def json(self):
        return json.loads(self.body, parse_constant=_not_json)


def _not_json(constant):
    raise ValueError(f"JSON has no {constant}")


def http(url, method="GET", body=None, headers=None):
    """`body` is sent as JSON, unless it is bytes."""
    data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    request = urllib.request.Request(url, data, headers or {}, method=method)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        response = opener.open(request, timeout=PATIENCE_S)
    except urllib.error.HTTPError as refusal:
        response = refusal
    with response:
        return Answer(response.status, response.headers, response.read())


def final_frame(subscriber):
    while not (frame := _next_frame(subscriber)).final:
        pass
    return frame


def _next_frame(subscriber):
    frame = subscriber.receive(PATIENCE_S)
    assert frame is not None, "no frame came"
    return frame


class Process:
    """A command in the background. `prefix` may put it in a network namespace."""

    def __init__(self, *arguments, prefix=(), **options):
        self._folder = tempfile.TemporaryDirectory()
        self._output = Path(self._folder.name, "output")
        with self._output.open("wb") as output:
            command = [*prefix, *COMMAND, *map(str, arguments)]
            self.process = subprocess.Popen(command, stdout=output, stderr=output, **options)

    @property
    def log(self):
        return self._output.read_text()

    def stop(self, how=signal.SIGTERM):
        """Returns the exit status."""
        self.process.send_signal(how)
        return self.process.wait(PATIENCE_S)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.process.kill()
        self.process.wait()
        print(self.log)  # Shown if the test fails.
        self._folder.cleanup()


class Role(Process):
    """A ready service, with `listen`, `acked`, `counts`, `publish` and `url` if it has them.

    One that will be restarted needs a `host` of its own, or another test might take its ports.
    """

    def __init__(self, role, *arguments, host="127.0.0.1", **options):
        ports = [part for flag in _PORT_FLAGS[role] for part in (flag, f"tcp://{host}:0")]
        self._command = [role, *ports, "--http", f"{host}:0", *arguments]
        self._options = options
        self._start()

    def restart(self):
        """Kill it, unless it has stopped, and start it again on the same ports."""
        self.__exit__()
        bound = {"--listen": self.listen, "--listen-acked": self.acked, "--counts": self.counts}
        bound |= {"--publish": self.publish, "--http": self.url.removeprefix("http://")}
        self._start(*(part for pair in bound.items() if pair[1] for part in pair))

    def _start(self, *more):
        super().__init__(*self._command, *more, **self._options)
        try:
            wait_for(lambda: "Ready." in self.log or self.process.poll() is not None)
            assert "Ready." in self.log
        except BaseException:
            self.__exit__()
            raise
        for name, pattern in _ANNOUNCEMENTS.items():
            found = re.search(pattern, self.log)
            setattr(self, name, found and found[1])

    def get(self, path, **headers):
        """(status, body)"""
        answer = http(self.url + path, headers=headers)
        return answer.status, answer.body.decode()

    def metric(self, name, **labels):
        """The sum of the samples that have these labels."""
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return sum(
            sample.value
            for family in families
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        )


def memory_mb(pid: int, kind: str = "VmRSS") -> float:
    """A process's resident memory, or with VmHWM its peak. Linux only."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.findall(rf"{kind}:\s*(\d+)", status)[0]) / 1024
