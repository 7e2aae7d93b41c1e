from pathlib import Path

import click

from ded_stream.cli.console import printable
from ded_stream.cli.options.output import field_of_view_option
from ded_stream.files.options import ReadOptions
from ded_stream.options.reading import read_options
from ded_stream.options.types import DISTANCE, EXISTING_FILE, NEW_FILE


@click.command("calibrate")
@click.argument("file", type=EXISTING_FILE)
@click.option(
    "-o",
    "--output",
    type=NEW_FILE,
    help="Write a settings file for --config, with the pulse and a picture beside it.",
)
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
    output: Path | None,
    plot: Path | None,
    distance: float | None,
    field_of_view: tuple[float, float] | None,
    reading: ReadOptions,
) -> None:
    """Measure a rig's dead time, afterpulsing and pulse from a recording."""
    from ded_stream.calibration.report import describe
    from ded_stream.offline.calibration import calibrate, check_destinations, save_calibration

    plot = plot or (output and output.with_name(f"{output.stem}.png"))
    check_destinations(file, output, plot)
    calibration = calibrate(file, reading, distance_m=distance, field_of_view=field_of_view)
    for label, text in describe(calibration):
        click.echo(f"{label:<13} {text}")
    written = save_calibration(calibration, output, reading) if output else []
    if plot:
        from ded_stream.files.atomic import written_whole
        from ded_stream.plots.calibration import draw_calibration

        with written_whole(plot) as draft:
            draw_calibration(calibration).savefig(draft, dpi=100)
        click.echo(printable(f"{'Wrote':<13} {', '.join(map(str, [*written, plot]))}"))
