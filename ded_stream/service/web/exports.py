"""A frame as JSON or as a result file, for the API and the dashboard."""

import json
import math
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ded_stream.files.results import open_results
from ded_stream.model.angles import Angles
from ded_stream.model.frame import Frame


def frame_file(frame: Frame, suffix: str, angles: Angles | None) -> tuple[str, bytes]:
    """A safe name for the file that `estimate` would save, and its contents."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"frame{suffix}")
        with open_results(path, field_of_view=angles) as results:
            results.add(frame)
        stem = re.sub(r"[^\w-]+", "-", frame.stream).strip("-")[:40] or "frame"
        return f"{stem}-{frame.span[1]}{suffix}", path.read_bytes()


def frame_json(frame: Frame) -> bytes:
    """The keys of an estimate message, with each field as a list of rows."""
    keys = "stream run span shape final period_s time_s settings warnings units"
    header = to_json({key: getattr(frame, key) for key in keys.split()})
    # A row at a time: encoding holds the interpreter's lock, which ingest needs.
    fields = (
        f"{json.dumps(name)}:[{','.join(map(to_json, image))}]"
        for name, image in frame.fields.items()
    )
    return f'{header[:-1]},"fields":{{{",".join(fields)}}}}}'.encode()


def to_json(value: Any) -> str:
    """JSON has no NaN or infinity, so they become null. Arrays become lists."""
    return json.dumps(_plain(value), allow_nan=False, separators=(",", ":"))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return np.where(np.isfinite(value), value, np.array(None)).tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
