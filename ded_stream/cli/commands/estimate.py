from pathlib import Path

import click

from ded_stream.cluster.options import cluster_options
from ded_stream.cluster.settings import ClusterSettings
from ded_stream.counting.settings import CountSettings
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.files.options import ReadOptions
from ded_stream.options.estimation import count_options, estimate_options
from ded_stream.options.output import field_of_view_option, output_option
from ded_stream.options.reading import read_options


@click.command("estimate")
@click.argument(
    "files",
    nargs=-1,
    required=True,
    metavar="FILE...",
    type=click.Path(readable=False, path_type=Path),  # One bad file must not stop the rest.
)
@output_option(
    "The suffix picks the format: .h5, .png, .mat, .npz, .csv, .ply or .las. "
    "{name} stands for each file's name, and many files need it.",
    required=True,
)
@field_of_view_option
@read_options
@count_options(None)
@estimate_options
@cluster_options
def command(
    files: tuple[Path, ...],
    outputs: tuple[Path, ...],
    field_of_view: tuple[float, float] | None,
    reading: ReadOptions,
    counting: CountSettings,
    estimation: EstimateSettings,
    cluster: ClusterSettings | None,
) -> None:
    """Estimate depth and reflectivity from recordings, with no service."""
    from ded_stream.cli.estimating import estimate_many, estimate_one
    from ded_stream.offline.jobs import Job, name_results

    jobs = [
        Job(file, results, field_of_view, reading, counting, estimation)
        for file, results in name_results(files, outputs).items()
    ]
    if len(jobs) == 1:
        estimate_one(jobs[0], cluster)
    else:
        estimate_many(jobs, cluster)
