"""The TOML settings file."""

import tomllib
from pathlib import Path
from typing import Any

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.text.decoding import open_text

MAX_CHARACTERS = 2**22
CALIBRATED_RIG = "calibrated_rig"
"""JSON of the `Rig` fields that a calibration's recording stated. Commands ignore it."""


def read_settings(path: Path | str) -> dict[str, Any]:
    """The settings by name, in snake case. Raises DedStreamError unless the file is flat TOML."""
    where = f"{path} (--config)"
    with open_text(Path(path)) as file:
        text = file.read(MAX_CHARACTERS + 1)
    if len(text) > MAX_CHARACTERS:
        raise DedStreamError(f"{where} is too long to be a settings file")
    try:
        table = tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " ").strip("\ufeff\x1a"))
    except (ValueError, RecursionError) as error:
        raise DedStreamError(
            f'{where} is not TOML: {error}. Write a setting a line, such as dead_time = "50ns"'
        ) from None
    settings: dict[str, Any] = {}
    for key, value in table.items():
        name = key.strip().lstrip("-").lower().replace("-", "_")
        if isinstance(value, dict):
            raise DedStreamError(f"{where} has a section, [{key}]: put every setting at the top")
        if name in settings:
            raise DedStreamError(f"{where} sets {name} twice: keep one")
        settings[name] = value
    return settings
