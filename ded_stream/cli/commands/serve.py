from dataclasses import replace

import click

from ded_stream.cli.options.service import keyed_serve_options, live_rig_options
from ded_stream.cli.signals import until_interrupted
from ded_stream.cluster.options import cluster_options
from ded_stream.cluster.settings import ClusterSettings
from ded_stream.counting.settings import CountSettings
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.files.options import ReadOptions
from ded_stream.options.estimation import count_options, estimate_options
from ded_stream.service.settings import EVERY_S, ServiceSettings


@click.command("serve")
@until_interrupted()
@keyed_serve_options
@live_rig_options
@count_options(EVERY_S)
@estimate_options
@cluster_options
def command(
    service: ServiceSettings,
    reading: ReadOptions,
    counting: CountSettings,
    estimation: EstimateSettings,
    cluster: ClusterSettings | None,
) -> None:
    """Run ingest, the estimator, the dashboard and the metrics."""
    from ded_stream.service.runner import Runner
    from ded_stream.service.running import Service

    service = replace(service, rig=reading)
    running: Runner
    if cluster is None:
        running = Service(service, counting, estimation)
    else:
        from ded_stream.cluster.head.running import ClusterService

        running = ClusterService(service, counting, estimation, cluster)
    with running:
        running.wait()
