"""Flags for the service's sockets, files and keys, and for those who connect to it."""

import copy
import logging
import math
from pathlib import Path
from typing import Any

import click

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.options.reading import read_options
from ded_stream.options.types import (
    DURATION,
    EXISTING_FILE,
    NEW_FILE,
    Command,
    OptionGroup,
    Parsed,
    key_of,
)
from ded_stream.service import settings
from ded_stream.service.settings import ServiceSettings
from ded_stream.transport.settings import LISTEN, PUBLISH
from ded_stream.units import format_time

log = logging.getLogger(__name__)

_LIVE_RIG_FLAGS = (*settings.COUNTING_RIG_FLAGS, *settings.PULSE_FLAGS, "pulse_step")


def _flag(name: str, default: str, meaning: str, **more: Any) -> click.Option:
    more = more or {"metavar": "ENDPOINT"}
    return click.Option([name], default=default, show_default=True, help=meaning, **more)


def _http(default: str) -> list[click.Option]:
    return [
        _flag(
            "--http",
            default,
            "Where to serve HTTP. Write an IPv6 host as [::1].",
            metavar="HOST:PORT",
        ),
        click.Option(
            ["--token"], help="Require this token from HTTP clients. Safer as DED_STREAM_TOKEN."
        ),
    ]


def _ingest() -> list[click.Option]:
    idle = format_time(settings.IDLE_S)
    every = format_time(settings.CHECKPOINT_EVERY_S)
    return [
        _flag("--listen", LISTEN, "Where rigs send packets."),
        _flag("--idle", idle, "The silence after which a run gets a final frame.", type=DURATION),
        click.Option(
            ["--state"],
            type=click.Path(file_okay=False, path_type=Path),
            help="Keep checkpoints in this folder, and resume from them.",
        ),
        _flag("--checkpoint-every", every, "The time between checkpoints.", type=DURATION),
        click.Option(["--record"], type=NEW_FILE, help="Append the raw packets to this file."),
        click.Option(
            ["--listen-acked"],
            metavar="ENDPOINT",
            help="Where rigs send packets that are acknowledged once stored. Needs --state.",
        ),
    ]


def _keys() -> list[click.Option]:
    return [
        click.Option(
            ["--key"], type=EXISTING_FILE, help="The service's secret key: encrypt every socket."
        ),
        click.Option(
            ["--allow"],
            type=click.Path(exists=True, file_okay=False, path_type=Path),
            help="A folder of the public keys that may connect.",
        ),
    ]


def _worker() -> list[click.Option]:
    return [_flag("--publish", PUBLISH, "Where subscribers get estimates.")]


def _counts() -> click.Option:
    return _flag("--counts", settings.COUNTS, "Where ingest offers counts to the worker.")


def _for_live_rigs(option: click.Option) -> click.Option:
    """A flag that describes a file stays, hidden: one settings file serves every command."""
    live = copy.copy(option)
    live.hidden = key_of(option) not in _LIVE_RIG_FLAGS
    live.help = f"{option.help} Overrides the rig's own."
    return live


def _live_rig_settings(**values: Any) -> ReadOptions:
    given = (key for key, value in values.items() if value is not None and value != ())
    if unused := [key for key in given if key not in _LIVE_RIG_FLAGS]:
        log.warning(
            "These settings describe a file, and do not apply to a live rig: %s.", ", ".join(unused)
        )
    reading: ReadOptions = read_options.build(values)
    return reading


live_rig_options = OptionGroup(
    "reading", _live_rig_settings, *map(_for_live_rigs, read_options.options)
)
serve_options = OptionGroup(
    "service", ServiceSettings, *_ingest(), *_worker(), *_http(settings.HTTP)
)
keyed_serve_options = OptionGroup(
    "service", ServiceSettings, *_ingest(), *_worker(), *_http(settings.HTTP), *_keys()
)
ingest_options = OptionGroup(
    "service", ServiceSettings, *_ingest(), _counts(), *_http(settings.INGEST_HTTP), *_keys()
)
worker_options = OptionGroup(
    "service", ServiceSettings, _counts(), *_worker(), *_http(settings.HTTP), *_keys()
)


def client_key_options(function: Command) -> Command:
    """Passes `keys`: keywords for a sender or a subscriber."""
    return OptionGroup(
        "keys",
        dict,
        click.Option(["--key"], type=EXISTING_FILE, help="Your secret key, from `keys`."),
        click.Option(["--server-key"], type=EXISTING_FILE, help="The service's public key."),
    )(function)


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
