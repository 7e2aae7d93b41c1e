"""Flags for running on Ray."""

import click

from ded_stream.cluster.settings import MAX_SHARDS, ClusterSettings
from ded_stream.errors import DedStreamError
from ded_stream.options.types import OptionGroup


def _cluster_settings(cluster: str | None, shards: int | None) -> ClusterSettings | None:
    if cluster is None and shards is not None:
        raise DedStreamError("--shards divides the pixels on Ray: add --cluster local")
    return None if cluster is None else ClusterSettings(cluster, shards)


cluster_options = OptionGroup(
    "cluster",
    _cluster_settings,
    click.Option(
        ["--cluster"],
        metavar="local|ADDRESS",
        help="Work on Ray: one started on this machine, or the cluster at HOST:PORT.",
    ),
    click.Option(
        ["--shards"],
        type=click.IntRange(1, MAX_SHARDS),
        metavar="N",
        help="Divide the pixels into N ranges. Default: one for each of Ray's CPUs.",
    ),
)
