"""`ded-stream inspect`."""

from pathlib import Path

import click

from ded_stream.cli.console import printable
from ded_stream.files.options import ReadOptions
from ded_stream.options.reading import read_options
from ded_stream.options.types import EXISTING_FILE


@click.command("inspect")
@click.argument("file", type=EXISTING_FILE)
@read_options
def command(file: Path, reading: ReadOptions) -> None:
    """Say what a file holds, and which settings it lacks."""
    from ded_stream.files.inspection import inspect_file

    lines = inspect_file(file, reading)
    width = max(len(label) for label, _ in lines)
    for label, text in lines:
        click.echo(printable(f"{label:<{width}}  {text}"))
