from pathlib import Path

import click

from ded_stream.cli.options.service import client_key_options
from ded_stream.cli.signals import until_interrupted
from ded_stream.options.output import field_of_view_option, output_option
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
@click.option("--new", is_flag=True, help="Ignore runs that had ended before this command began.")
@output_option("Save the frames. The suffix picks the format.")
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
    new: bool,
    outputs: tuple[Path, ...],
    foxglove: str | None,
    field_of_view: tuple[float, float] | None,
    keys: dict[str, Path | None],
) -> None:
    """Print a line for each frame that the service publishes, until Ctrl-C."""
    from ded_stream.cli.watching import open_sinks, print_frame, wanted_frames
    from ded_stream.client.subscriber import Subscriber
    from ded_stream.offline.warning_log import with_warnings_logged

    with (
        Subscriber(
            source, stream=stream, key=keys["key"], server_key=keys["server_key"]
        ) as subscriber,
        open_sinks(outputs, foxglove, field_of_view) as deliver,
    ):
        frames = wanted_frames(subscriber, new=new, one_stream=bool(outputs))
        for frame in with_warnings_logged(frames):
            deliver(frame)
            print_frame(frame, as_json=as_json)
            if until_final and frame.final:
                return
