"""Where to run. Imports nothing heavy: the command line loads it."""

from dataclasses import dataclass

LOCAL = "local"
MAX_SHARDS = 4096


@dataclass(frozen=True)
class ClusterSettings:
    address: str
    """Ray's HOST:PORT, or "local" for a Ray of our own on this machine."""
    shards: int | None = None
    """None: as many as the cluster has CPUs."""
