from dataclasses import replace
from functools import partial

import click
from click.core import ParameterSource

from ded_stream.cli.options.service import serve_options
from ded_stream.cli.signals import until_interrupted
from ded_stream.counting.settings import CountSettings
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.options.estimation import count_options, estimate_options
from ded_stream.options.types import DURATION
from ded_stream.service.settings import ServiceSettings
from ded_stream.simulation.settings import SWEEP_S


@click.command("demo")
@until_interrupted()
@click.option("--duration", type=DURATION, help="Stop after this long. Default: at Ctrl-C.")
@click.option(
    "--move-every",
    type=DURATION,
    help="Move the traffic only this often, such as 15s, and let the counts accumulate. "
    "Each move then raises the scene-changed warning, until you reset the counts.",
)
@serve_options
@count_options(SWEEP_S)
@estimate_options
def command(
    duration: float | None,
    move_every: float | None,
    service: ServiceSettings,
    counting: CountSettings,
    estimation: EstimateSettings,
) -> None:
    """Run the service and its dashboard, on a simulated street in bright sun.

    The scene moves, so here --window is one sweep of the scanner unless you give another, or
    --move-every.
    """
    from ded_stream.service.demo import DemoRig
    from ded_stream.service.running import Service

    window_source = click.get_current_context().get_parameter_source("window")
    if move_every is None and window_source is ParameterSource.DEFAULT:
        counting = replace(counting, window=SWEEP_S)
    rig = DemoRig(move_every or SWEEP_S)
    with Service(service, counting, estimation) as running:
        assert running.ingest is not None
        running.start("rig", partial(rig.run, running.ingest.endpoint))
        running.wait(duration)
