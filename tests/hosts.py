"""Two hosts, each a network namespace, and the cable between them. Neither has a route out."""

import ctypes
import os
import shutil
import signal
import subprocess
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest

NEAR, FAR = "10.77.0.1", "10.77.0.2"  # They exist only within the two namespaces.
CABLE = "link add cable type veth peer name cable netns"


def ip(*arguments):
    return subprocess.run(["ip", *arguments], capture_output=True, text=True, check=True).stdout


class Host:
    def __init__(self, name, address):
        self.name = f"ded-{name}-{os.getpid()}"
        self.address = address
        self.prefix = ["ip", "netns", "exec", self.name]

    def plug(self, state):
        ip("-n", self.name, "link", "set", "cable", state)

    def connections(self):
        return ip(*self.prefix[1:], "ss", "-Htn", "state", "established").splitlines()

    def pids(self):
        """Of the processes that were started here."""
        listed = ip("netns", "pids", self.name).split()  # From inside, `ip` lists itself too.
        return {int(pid) for pid in listed if Path("/proc", pid).exists()} - {os.getpid()}

    def kill(self):
        while pids := self.pids():
            for pid in pids:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)

    @contextmanager
    def entered(self):
        """The sockets, threads and processes that this thread makes meanwhile are the host's."""
        with (
            Path("/proc/thread-self/ns/net").open() as home,
            Path("/run/netns", self.name).open() as here,
        ):
            _join(here)
            try:
                yield
            finally:
                _join(home)


def _join(namespace):
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), 0):
        raise OSError(ctypes.get_errno(), "cannot enter the network namespace")


@contextmanager
def two_hosts(label=""):
    near, far = Host(f"{label}near", NEAR), Host(f"{label}far", FAR)
    with ExitStack() as stack:
        for host in near, far:
            if (
                not shutil.which("ip")
                or subprocess.run(["ip", "netns", "add", host.name]).returncode
            ):
                pytest.skip("making network namespaces takes iproute2 and root")
            stack.callback(ip, "netns", "del", host.name)
            stack.callback(host.kill)
        ip("-n", near.name, *CABLE.split(), far.name)
        for host in near, far:
            ip("-n", host.name, "address", "add", f"{host.address}/30", "dev", "cable")
            ip("-n", host.name, "link", "set", "lo", "up")
            host.plug("up")
        yield near, far
