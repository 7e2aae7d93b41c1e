"""Flags that say where the service's sockets are, and how fast to send to it."""

import math
from typing import Any

import click

from ded_stream.cli.options.kinds import DURATION, Parsed, option_group
from ded_stream.errors import DedStreamError
from ded_stream.service import settings
from ded_stream.service.settings import ServiceSettings
from ded_stream.units import format_time


def _flag(name: str, default: str, meaning: str, **more: Any) -> click.Option:
    more = more or {"metavar": "ENDPOINT"}
    return click.Option([name], default=default, show_default=True, help=meaning, **more)


def _http(default: str) -> click.Option:
    return _flag("--http", default, "Where to serve HTTP.", metavar="HOST:PORT")


def _ingest() -> list[click.Option]:
    idle = format_time(settings.IDLE_S)
    return [
        _flag("--listen", settings.LISTEN, "Where rigs send packets."),
        _flag("--idle", idle, "The silence after which a run gets a final frame.", type=DURATION),
    ]


def _worker() -> list[click.Option]:
    return [_flag("--publish", settings.PUBLISH, "Where subscribers get estimates.")]


def _counts() -> click.Option:
    return _flag("--counts", settings.COUNTS, "Where ingest offers counts to the worker.")


serve_options = option_group(
    "service", ServiceSettings, *_ingest(), *_worker(), _http(settings.HTTP)
)
ingest_options = option_group(
    "service", ServiceSettings, *_ingest(), _counts(), _http(settings.INGEST_HTTP)
)
worker_options = option_group(
    "service", ServiceSettings, _counts(), *_worker(), _http(settings.HTTP)
)


def _parse_speed(text: str) -> float:
    try:
        speed = math.inf if text == "max" else float(text)
    except ValueError:
        speed = 0.0
    if not speed > 0:
        raise DedStreamError(f"{text!r} is neither a positive factor nor max")
    return speed


speed_option = click.option(
    "--speed",
    type=Parsed("factor|max", _parse_speed),
    default="1",
    help="How fast to send. Default: 1, real time.",
)
