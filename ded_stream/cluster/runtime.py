"""Joining a Ray cluster, or starting one on this machine."""

import logging
import os
import secrets
import signal
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ded_stream.cluster.settings import LOCAL, ClusterSettings
from ded_stream.errors import DedStreamError, import_extra

Ray = Any
"""The module itself."""

_CONNECT_S = 5.0


@contextmanager
def joined(cluster: ClusterSettings) -> Iterator[Ray]:
    """Leaving the block ends all that was started on Ray. Raises DedStreamError."""
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    options: dict[str, Any] = {}
    if cluster.address == LOCAL:
        # Despite its name, this is what keeps Ray on loopback on any system. It is read on import.
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
        # Keeps out the machine's other users, with no token file left in the home folder.
        os.environ.setdefault("RAY_AUTH_MODE", "token")
        os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex())
        os.environ.setdefault("RAY_worker_niceness", "0")  # Or shards yield to all else.
        options = {"include_dashboard": False, "num_cpus": cluster.shards}
    elif cluster.address != "auto":
        _check_reachable(cluster.address)
    ray = import_extra("ray", extra="cluster", purpose="--cluster")
    on_terminate = signal.getsignal(signal.SIGTERM)
    on_error = sys.excepthook
    try:
        try:
            ray.init(cluster.address, logging_level=logging.ERROR, log_to_driver=False, **options)
        except (ConnectionError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
            raise DedStreamError(
                f"cannot use Ray at {cluster.address!r} (--cluster): {last_line(error)}"
            ) from None
        finally:  # Ray takes both over.
            signal.signal(signal.SIGTERM, on_terminate)
            sys.excepthook = on_error
        yield ray
    finally:
        ray.shutdown()


def shards_on(ray: Ray, cluster: ClusterSettings) -> int:
    return cluster.shards or max(1, int(ray.cluster_resources().get("CPU", 1)))


def node_address() -> str:
    """Where the other nodes reach this one."""
    return str(sys.modules["ray"].util.get_node_ip_address())


def last_line(error: BaseException) -> str:
    """Ray's errors hold whole tracebacks."""
    return (str(error).strip() or type(error).__name__).splitlines()[-1]


def _check_reachable(address: str) -> None:
    """Ray itself would go on trying for many minutes."""
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and int(port) < 2**16) or "/" in host:
        raise DedStreamError(f"--cluster takes local, auto or Ray's HOST:PORT, not {address!r}")
    try:
        socket.create_connection((host.strip("[]"), int(port)), _CONNECT_S).close()
    except OSError as error:
        raise DedStreamError(
            f"no Ray answers at {address} ({error.strerror or error}): "
            "start it with `ray start --head`, or use --cluster local"
        ) from None
