import logging
import os
from pathlib import Path

import click

from ded_stream.cli import summary
from ded_stream.cli.console import with_progress
from ded_stream.cli.options.estimation import count_options, estimate_options
from ded_stream.cli.options.kinds import EXISTING_FILE, NEW_FILE
from ded_stream.cli.options.output import field_of_view_option
from ded_stream.cli.options.rig import read_options
from ded_stream.counting.settings import CountSettings
from ded_stream.errors import DedStreamError
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.files.options import ReadOptions

log = logging.getLogger(__name__)


@click.command("estimate")
@click.argument("file", type=EXISTING_FILE)
@click.option(
    "-o",
    "--output",
    type=NEW_FILE,
    required=True,
    help="The suffix picks the format: .h5, .png, .mat, .npz, .csv, .ply or .las.",
)
@field_of_view_option
@read_options
@count_options(None)
@estimate_options
def command(
    file: Path,
    output: Path,
    field_of_view: tuple[float, float] | None,
    reading: ReadOptions,
    counting: CountSettings,
    estimation: EstimateSettings,
) -> None:
    """Estimate depth and reflectivity from a recording, with no service."""
    from ded_stream.files.calibration_pulse import open_with_measured_pulse
    from ded_stream.files.results import open_results
    from ded_stream.pipeline import estimate_packets

    if output.exists() and output.samefile(file):
        raise DedStreamError("the result would overwrite the recording: give -o another name")
    with open_results(output, field_of_view=field_of_view) as results:
        recording = open_with_measured_pulse(file, reading)
        if counting.every and not recording.rig.has_clock:
            raise DedStreamError("--every and --window need a clock: give --period and --pulses")
        packets = with_progress(recording.packets(), file.name, recording.periods)
        for frame in estimate_packets(packets, counting, estimation, threads=os.cpu_count() or 1):
            results.add(frame)
            if frame.final:
                log.info("%s", summary.as_text(frame))
