"""Settings from a TOML file and from the environment. Flags win over both."""

import os
from pathlib import Path

import click

from ded_stream.cli.console import start_logging
from ded_stream.options.config import AMBIGUOUS_KEY, read_config, suits
from ded_stream.options.types import EXISTING_FILE, key_of


def with_common_options(command: click.Command) -> click.Command:
    """Add the flags that every command has, and give each flag its environment variable."""
    command.params += [
        click.Option(
            ["--config"],
            type=EXISTING_FILE,
            is_eager=True,
            expose_value=False,
            callback=_load_config,
            help="A TOML file of settings, named as the flags are.",
        ),
        click.Option(
            ["--log-format"],
            type=click.Choice(["text", "json"]),
            default="text",
            expose_value=False,
            callback=lambda context, option, value: start_logging(value),
            help="How to write the log, on standard error.",
        ),
    ]
    for key, option in settings_of(command).items():
        if key != AMBIGUOUS_KEY:
            option.envvar = _variable_for(key)
    return command


def settings_of(command: click.Command) -> dict[str, click.Option]:
    return {key_of(each): each for each in command.params if isinstance(each, click.Option)}


def _variable_for(key: str) -> str:
    return f"DED_STREAM_{key.upper()}"


def _load_config(context: click.Context, option: click.Parameter, path: Path | None) -> None:
    root = context.find_root().command
    commands = root.commands.values() if isinstance(root, click.Group) else [root]
    known = {key for command in commands for key in settings_of(command)}
    own = settings_of(context.command)
    values = read_config(path, own, known) if path else {}
    shared = os.environ.get(_variable_for(AMBIGUOUS_KEY))
    if shared and AMBIGUOUS_KEY in own and suits(own[AMBIGUOUS_KEY], shared):
        values[AMBIGUOUS_KEY] = shared
    context.default_map = {str(own[key].name): value for key, value in values.items()}
