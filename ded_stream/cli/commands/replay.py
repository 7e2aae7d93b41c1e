from pathlib import Path

import click

from ded_stream.cli.options.service import client_key_options, speed_option
from ded_stream.files.options import ReadOptions
from ded_stream.options.reading import read_options
from ded_stream.options.types import EXISTING_FILE
from ded_stream.transport.settings import DELIVERIES, LISTEN, Delivery


@click.command("replay")
@click.argument("file", type=EXISTING_FILE)
@click.option(
    "--to", default=LISTEN, show_default=True, metavar="ENDPOINT", help="The service's --listen."
)
@speed_option
@click.option("--stream", metavar="NAME", help="The stream's name. Default: the file's.")
@click.option("--follow", is_flag=True, help="Keep reading a PTU file while it is written.")
@click.option(
    "--delivery",
    type=click.Choice(DELIVERIES),
    default="plain",
    help="acked: resend until stored; --to is then the service's --listen-acked. "
    "dropping: never wait for the service. "
    "direct: straight to a cluster's shards; --to is then its --publish. Default: plain.",
)
@client_key_options
@read_options
def command(
    file: Path,
    to: str,
    speed: float,
    stream: str | None,
    follow: bool,
    delivery: Delivery,
    keys: dict[str, Path | None],
    reading: ReadOptions,
) -> None:
    """Send a recording to the service, as a rig would."""
    from ded_stream.client.replay import as_new_runs, send_paced
    from ded_stream.files.readers import timetags
    from ded_stream.files.recording import log_doubts
    from ded_stream.offline.opening import open_source
    from ded_stream.offline.progress import with_progress

    recording = timetags.follow(file, reading) if follow else open_source(file, reading)
    log_doubts(recording.rig)
    packets = with_progress(recording.packets(), file.name, recording.periods)
    speed = float("inf") if follow else speed
    send_paced(as_new_runs(packets, stream), to, speed=speed, delivery=delivery, **keys)
