"""A real Ray cluster whose nodes are network namespaces, so that it reaches nothing else."""

import os
import re
import secrets
import subprocess
import sys
import tempfile
from contextlib import contextmanager

from tests.hosts import NEAR, two_hosts
from tests.processes import PATIENCE_S, Role

ADDRESS = f"{NEAR}:6379"

_SETTINGS = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_AUTH_MODE": "token",
    "RAY_worker_niceness": "0",
    "RAY_memory_monitor_refresh_ms": "0",
    # Ray would take a minute to give up on a node.
    "RAY_health_check_initial_delay_ms": "0",
    "RAY_health_check_period_ms": "1000",
    "RAY_health_check_timeout_ms": "2500",
    "RAY_health_check_failure_threshold": "4",
    "RAY_enable_worker_prestart": "0",
}


class Nodes:
    def __init__(self, near, far, folder):
        self.near = near
        self.far = far
        own = {"RAY_TMPDIR": folder, "RAY_AUTH_TOKEN": secrets.token_hex()}
        self.environment = os.environ | _SETTINGS | own
        self.inside = {"prefix": near.prefix, "env": self.environment}
        """Keywords that put a `Process` on the head's node."""

    def start_head(self, cpus):
        self._start(self.near, cpus, "--head", "--include-dashboard=false", "--disable-usage-stats")

    def start_worker(self, cpus):
        self._start(self.far, cpus, f"--address={ADDRESS}")

    def serve(self, *flags, cluster=ADDRESS, host=NEAR, **options):
        return Role("serve", "--cluster", cluster, *flags, host=host, **self.inside, **options)

    def _start(self, host, cpus, *flags):
        command = [*host.prefix, sys.executable, "-m", "ray.scripts.scripts", "start", *flags]
        command += [f"--node-ip-address={host.address}", f"--num-cpus={cpus}"]
        command += ["--object-store-memory=100000000"]
        subprocess.run(command, env=self.environment, timeout=PATIENCE_S, check=True)


@contextmanager
def two_nodes():
    """With no Ray on them yet. All that was started there ends with the block."""
    # Ray's own sockets need a short path.
    with tempfile.TemporaryDirectory(prefix="ray") as folder, two_hosts("ray-") as hosts:
        yield Nodes(*hosts, folder)


def shards_of(service):
    """Each shard's latest endpoint and process."""
    found = re.findall(r"Shard (\d+) is up on (\S+), as process (\d+)", service.log)
    latest = {int(index): (endpoint, int(pid)) for index, endpoint, pid in found}
    return [latest[index] for index in range(len(latest))]
