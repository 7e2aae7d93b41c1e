from dataclasses import replace

import click

from ded_stream.cli.options.service import live_rig_options, worker_options
from ded_stream.cli.signals import until_interrupted
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.files.options import ReadOptions
from ded_stream.options.estimation import estimate_options
from ded_stream.service.settings import ServiceSettings


@click.command("worker")
@until_interrupted()
@worker_options
@live_rig_options
@estimate_options
def command(service: ServiceSettings, reading: ReadOptions, estimation: EstimateSettings) -> None:
    """Estimate and publish the counts of a separate `ingest`."""
    from ded_stream.service.running import Service

    service = replace(service, rig=reading)
    with Service(service, None, estimation) as running:
        running.wait()
