"""`ded-stream inspect`."""

from pathlib import Path

import click

from ded_stream.files.options import ReadOptions
from ded_stream.options.reading import read_options
from ded_stream.options.types import EXISTING_FILE
from ded_stream.text import printable


@click.command("inspect")
@click.argument("file", type=EXISTING_FILE)
@read_options
def command(file: Path, reading: ReadOptions) -> None:
    """Say what a file holds, how it would be read, and which settings it lacks."""
    from ded_stream.files.inspection import inspect_file
    from ded_stream.offline.opening import settle

    lines = inspect_file(file, reading, settle)
    width = max(len(label) for label, _ in lines)
    for label, text in lines:
        click.echo(printable(f"{label:<{width}}  {text}"))
