import click

from ded_stream.cli.options.estimation import count_options, estimate_options
from ded_stream.cli.options.service import keyed_serve_options
from ded_stream.cli.signals import until_interrupted
from ded_stream.counting.settings import CountSettings
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.service.settings import EVERY_S, ServiceSettings


@click.command("serve")
@until_interrupted()
@keyed_serve_options
@count_options(EVERY_S)
@estimate_options
def command(
    service: ServiceSettings, counting: CountSettings, estimation: EstimateSettings
) -> None:
    """Run ingest, the estimator, the dashboard and the metrics."""
    from ded_stream.service.running import Service

    with Service(service, counting, estimation) as running:
        running.wait()
