"""The errors that a user can mend. Each message names the cause and the cure."""

from importlib import import_module
from typing import Any


class DedStreamError(ValueError):
    """Bad input or settings. The command line prints the message, with no traceback."""


class RefusedPacket(DedStreamError):
    """A packet that was refused whole. `reason` is one of a few fixed words, fit for a label."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


def import_extra(module: str, *, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise DedStreamError(
            f'{purpose} needs {module}: run `pip install ".[{extra}]"` in a clone of ded-stream'
        ) from error
