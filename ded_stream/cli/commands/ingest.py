from dataclasses import replace

import click

from ded_stream.cli.options.service import ingest_options, live_rig_options
from ded_stream.cli.signals import until_interrupted
from ded_stream.counting.settings import CountSettings
from ded_stream.files.options import ReadOptions
from ded_stream.options.estimation import count_options
from ded_stream.service.settings import EVERY_S, ServiceSettings


@click.command("ingest")
@until_interrupted()
@ingest_options
@live_rig_options
@count_options(EVERY_S)
def command(service: ServiceSettings, reading: ReadOptions, counting: CountSettings) -> None:
    """Count packets, for a separate `worker`."""
    from ded_stream.service.running import Service

    service = replace(service, rig=reading)
    with Service(service, counting, None) as running:
        running.wait()
