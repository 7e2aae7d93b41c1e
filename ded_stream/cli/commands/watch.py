import json
from contextlib import ExitStack
from pathlib import Path

import click

from ded_stream.cli import summary
from ded_stream.cli.options.output import field_of_view_option
from ded_stream.cli.options.service import client_key_options
from ded_stream.cli.signals import interruptions_held, until_interrupted
from ded_stream.options.types import NEW_FILE
from ded_stream.transport.settings import PUBLISH

_FOXGLOVE = "127.0.0.1:8765"


@click.command("watch")
@until_interrupted()
@click.option(
    "--from",
    "source",
    default=PUBLISH,
    show_default=True,
    metavar="ENDPOINT",
    help="The service's --publish.",
)
@click.option(
    "--stream", metavar="NAME", help="Only this stream. Default: all; with -o, the first."
)
@click.option("--json", "as_json", is_flag=True, help="Print each line as JSON.")
@click.option("--until-final", is_flag=True, help="Stop after a run's final frame.")
@click.option("-o", "--output", type=NEW_FILE, help="Save the frames. The suffix picks the format.")
@click.option(
    "--foxglove",
    is_flag=False,
    flag_value=_FOXGLOVE,
    metavar="[HOST:PORT]",
    help=f"Serve point clouds and images to Foxglove. Default: {_FOXGLOVE}.",
)
@field_of_view_option
@client_key_options
def command(
    source: str,
    stream: str | None,
    as_json: bool,
    until_final: bool,
    output: Path | None,
    foxglove: str | None,
    field_of_view: tuple[float, float] | None,
    keys: dict[str, Path | None],
) -> None:
    """Print a line for each frame that the service publishes, until Ctrl-C."""
    from ded_stream.client.foxglove import Topics, open_foxglove
    from ded_stream.client.subscriber import Subscriber
    from ded_stream.files.results import Results, open_results

    with ExitStack() as stack:
        sinks: list[Results | Topics] = []
        mcap = output if output is not None and output.suffix.lower() == ".mcap" else None
        if foxglove is not None or mcap is not None:
            sinks.append(stack.enter_context(open_foxglove(foxglove, mcap, field_of_view)))
        if output is not None and mcap is None:
            sinks.append(stack.enter_context(open_results(output, field_of_view=field_of_view)))
        for frame in stack.enter_context(Subscriber(source, stream=stream, **keys)):
            if output is not None and frame.stream != (stream := stream or frame.stream):
                continue
            with interruptions_held():  # Half a frame would spoil the file.
                for sink in sinks:
                    sink.add(frame)
            click.echo(json.dumps(summary.as_values(frame)) if as_json else summary.as_text(frame))
            if until_final and frame.final:
                return
