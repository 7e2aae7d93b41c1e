import logging
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ded_stream.errors import DedStreamError
from ded_stream.options.output import output_option
from ded_stream.options.reading import RIG_FLAGS
from ded_stream.options.types import DISTANCE, DURATION, LENGTH

if TYPE_CHECKING:
    from ded_stream.model.rig import Gating

log = logging.getLogger(__name__)

_PICTURES = (".png", ".svg", ".pdf")


@click.command("plan", context_settings={"show_default": True})
@click.option("--period", required=True, **RIG_FLAGS["--period"])
@click.option("--dead-time", required=True, **RIG_FLAGS["--dead-time"])
@click.option("--electronics-dead-time", **RIG_FLAGS["--electronics-dead-time"])
@click.option("--gating", default="free-running", **RIG_FLAGS["--gating"])
@click.option("--pulse-sigma", **RIG_FLAGS["--pulse-sigma"])
@click.option("--pulse", **RIG_FLAGS["--pulse"])
@click.option("--pulse-step", **RIG_FLAGS["--pulse-step"])
@click.option("--bin-width", type=DURATION, help="The width of a bin. Default: from the pulse.")
@click.option("--signal", type=float, required=True, help="Signal photons per period.")
@click.option("--background", type=float, required=True, help="Background photons per period.")
@click.option("--depth", type=DISTANCE, help="The target's depth. Default: mid-range.")
@click.option("--pulses", default=1000, **RIG_FLAGS["--pulses"])
@click.option(
    "--precision",
    type=LENGTH,
    default="1mm",
    help="The wanted standard error of depth.",
)
@output_option("Also draw the plan: .png, .svg or .pdf.")
def command(
    period: float,
    dead_time: float,
    electronics_dead_time: float | None,
    gating: "Gating",
    pulse_sigma: float | None,
    pulse: Path | None,
    pulse_step: float | None,
    bin_width: float | None,
    signal: float,
    background: float,
    depth: float | None,
    pulses: int,
    precision: float,
    outputs: tuple[Path, ...],
) -> None:
    """Predict the precision of a rig before measuring.

    Photons are those that a detector with no dead time would count: the `reflectivity` and
    `background` of an estimate.
    """
    from ded_stream.files.atomic import saved_as
    from ded_stream.files.readers.pulses import read_pulse
    from ded_stream.model.rig import Rig
    from ded_stream.planning.plan import make_plan
    from ded_stream.planning.report import report
    from ded_stream.planning.setup import describe

    if any(output.suffix.lower() not in _PICTURES for output in outputs):
        raise DedStreamError(f"-o takes a picture: end its name with one of {', '.join(_PICTURES)}")
    rig = Rig(
        shape=(1, 1),
        period_s=period,
        tick_s=max(period / 2**24, 1e-18),  # A plan has no timestamps: any fine tick will do.
        dead_time_s=dead_time,
        electronics_dead_time_s=electronics_dead_time,
        gating=gating,
        pulse_sigma_s=pulse_sigma,
        pulse=pulse and read_pulse(pulse, tick_s=None, step_s=pulse_step),
    )
    if rig.mask_s > dead_time:
        log.warning(
            "The two dead times are planned as one, their sum. In bright light that is too "
            "optimistic, since a detection within the sum starts it again."
        )
    setup = describe(
        rig.pulse_shape,
        period_s=period,
        dead_time_s=rig.mask_s,
        signal=signal,
        background=background,
        depth_m=depth,
        bin_width_s=bin_width,
        gating=gating,
    )
    with ExitStack() as stack:
        drafts = [stack.enter_context(saved_as(output)) for output in outputs]
        plan = make_plan(setup, periods=pulses, precision_m=precision)
        click.echo(report(plan))
        for draft in drafts:
            from ded_stream.plots.plan import draw_plan

            draw_plan(plan).savefig(draft, dpi=100)
