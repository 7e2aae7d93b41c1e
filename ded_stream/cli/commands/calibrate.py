from pathlib import Path

import click

from ded_stream.files.options import ReadOptions
from ded_stream.options.output import field_of_view_option, output_option
from ded_stream.options.reading import read_options
from ded_stream.options.types import DISTANCE, EXISTING_FILE, NEW_FILE
from ded_stream.text import printable


@click.command("calibrate")
@click.argument("file", type=EXISTING_FILE)
@output_option("Write a settings file for --config, with the pulse and a picture beside it.")
@click.option("--plot", type=NEW_FILE, help="Draw the gaps and the pulse: .png, .svg or .pdf.")
@click.option(
    "--distance",
    type=DISTANCE,
    help="The recording is of a flat target this far away: find time zero, offsets and hot pixels.",
)
@field_of_view_option
@read_options
def command(
    file: Path,
    outputs: tuple[Path, ...],
    plot: Path | None,
    distance: float | None,
    field_of_view: tuple[float, float] | None,
    reading: ReadOptions,
) -> None:
    """Measure a rig's dead time, afterpulsing, pulse and jitter from a recording."""
    from ded_stream.calibration.report import describe
    from ded_stream.offline.calibration import calibrate, check_destinations, save_calibration

    plots = [plot] if plot else [output.with_name(f"{output.stem}.png") for output in outputs]
    check_destinations(file, outputs, plots)
    calibration = calibrate(file, reading, distance_m=distance, field_of_view=field_of_view)
    for label, text in describe(calibration):
        click.echo(f"{label:<13} {text}")
    written = [
        path for output in outputs for path in save_calibration(calibration, output, reading)
    ]
    if plots:
        from ded_stream.files.atomic import saved_as
        from ded_stream.plots.calibration import draw_calibration

        for picture in plots:
            with saved_as(picture) as draft:
                draw_calibration(calibration).savefig(draft, dpi=100)
        click.echo(printable(f"{'Wrote':<13} {', '.join(map(str, written + plots))}"))
