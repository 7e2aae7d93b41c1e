"""What a frame says when its numbers may be wrong."""

from collections.abc import Sequence
from typing import Literal, TypedDict, get_args

WarningCode = Literal["misfit", "dead-time", "background", "saturated", "scene-changed", "file"]
WARNING_CODES: tuple[WarningCode, ...] = get_args(WarningCode)


class FrameWarning(TypedDict):
    """A plain dictionary, as it is in messages and in files."""

    code: WarningCode
    message: str
    """The evidence, and the flag that fixes the cause."""


def read_warnings(values: Sequence[FrameWarning]) -> list[FrameWarning]:
    """Warnings from a message or a file. Raises TypeError or KeyError if they are malformed."""
    if not all(isinstance(each[key], str) for each in values for key in ("code", "message")):
        raise TypeError("a warning's code and message must be text")
    return [FrameWarning(code=each["code"], message=each["message"]) for each in values]
