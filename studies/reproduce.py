"""Regenerate docs/paper.md and its pictures: python -m studies.reproduce"""

import tempfile
from pathlib import Path

import click

from ded_stream import DedStreamError
from ded_stream.options.types import EXISTING_FILE, TIME
from studies.paper import page, recording, simulated, stand_in

DOCS = Path(__file__).parents[1] / "docs"
HORIZONS = (30, 100, 300, 1000, 3000, 10_000, 30_000, 100_000)
TRIALS = 1000


@click.command()
@click.argument("file", type=EXISTING_FILE, required=False)
@click.option("--pulse", type=EXISTING_FILE, help="FILE's measured pulse: laser_calib_100.mat.")
@click.option("--dead-time", type=TIME, default="198ns", help="FILE's. Default: the paper's 198ns.")
@click.option("--quick", is_flag=True, help="Few trials, only to see that it runs. Needs -o.")
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for paper.md and images/. Default: docs.",
)
def main(
    file: Path | None, pulse: Path | None, dead_time: float, quick: bool, output: Path | None
) -> None:
    """Run the paper's experiments. FILE is its recording; without one, a simulation stands in."""
    if (file is None) != (pulse is None):
        raise click.ClickException("give both FILE and --pulse, or neither")
    if quick and output is None:
        raise click.ClickException("--quick would spoil the page in docs: give -o another folder")
    folder = output or DOCS
    try:
        (folder / "images").mkdir(parents=True, exist_ok=True)
        click.echo("The recording", err=True)
        if file and pulse:
            experiment = recording.run(file, pulse, dead_time_s=dead_time)
        else:
            with tempfile.TemporaryDirectory() as scratch:
                periods = 2 * recording.LONG_BLOCK + 2 if quick else stand_in.PERIODS
                experiment = recording.run(*stand_in.write(Path(scratch), periods))
    except (DedStreamError, OSError) as error:
        raise click.ClickException(str(error)) from None

    click.echo("The simulations", err=True)
    horizons, trials = (HORIZONS[:3], 20) if quick else (HORIZONS, TRIALS)
    results = page.Results(
        simulated.nominal(horizons, trials),
        simulated.bump(horizons[:6], trials),
        simulated.comparison(horizons[-1], trials),
        experiment,
        file.name if file else None,
    )
    click.echo(f"Wrote {page.write(results, folder)}", err=True)


if __name__ == "__main__":
    main()
