"""The background's shape, from a recording with no target."""

from pathlib import Path

from ded_stream.files.options import ReadOptions
from ded_stream.model.background import BackgroundShape


def read_background(path: Path, options: ReadOptions) -> BackgroundShape:
    raise NotImplementedError
