"""Settings from a TOML file and from the environment. Flags win over both."""

import difflib
from pathlib import Path
from typing import Any

import click

from ded_stream.cli.console import start_logging
from ded_stream.errors import DedStreamError
from ded_stream.options.types import EXISTING_FILE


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
    for key, option in _settings(command).items():
        option.envvar = f"DED_STREAM_{key.upper()}"
    return command


def _settings(command: click.Command) -> dict[str, click.Option]:
    """A command's options, by their long flag in snake case."""
    options = [option for option in command.params if isinstance(option, click.Option)]
    return {max(option.opts, key=len).lstrip("-").replace("-", "_"): option for option in options}


def _load_config(context: click.Context, option: click.Parameter, path: Path | None) -> None:
    if path is None:
        return
    from ded_stream.files.settings import read_settings

    # One file may serve several commands, so only a key that none of them knows is an error.
    root = context.find_root().command
    commands = root.commands.values() if isinstance(root, click.Group) else [root]
    known = {key for command in commands for key in _settings(command)}
    own = _settings(context.command)
    context.default_map = {}
    for key, value in read_settings(path).items():
        if key not in known:
            hint = "".join(
                f" Did you mean {near}?" for near in difflib.get_close_matches(key, known, 1)
            )
            raise DedStreamError(f"{path} (--config) has an unknown setting, {key!r}.{hint}")
        if key in own:
            context.default_map[str(own[key].name)] = _as_flag_value(own[key], value, path)


def _as_flag_value(option: click.Option, value: Any, config: Path) -> Any:
    if option.multiple:
        return [str(item) for item in (value if isinstance(value, list) else [value])]
    if isinstance(option.type, click.Path):  # Relative to the file that names it.
        return config.parent / str(value)
    return str(value)
