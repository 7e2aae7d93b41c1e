"""JSON: nested lists of numbers are arrays, and a list of like records is stacked."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.text.decoding import open_text, text_of
from ded_stream.files.readers.variables import (
    CellArray,
    Opaque,
    Variables,
    cells_of_lists,
    check_count,
)

NAME = "JSON"
MAX_BYTES = 2**25  # Parsing takes up to thirty times as much memory.


def recognises(path: Path, head: bytes) -> bool:
    return bool(re.match(r'\s*(\{\s*"|\[\s*[\[{\d])', text_of(head) or ""))


def load(path: Path) -> Variables:
    if path.stat().st_size > MAX_BYTES:
        raise DedStreamError(f"{path} is over {MAX_BYTES // 2**20} MiB of JSON: save it as .h5")
    variables: Variables = {}
    with open_text(path) as file:
        _add(variables, "", json.load(file), 0)
    return variables


def _add(variables: Variables, name: str, value: Any, depth: int) -> None:
    check_count(variables, depth)
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        shared = set(value[0]).intersection(*value)
        value = {key: [item[key] for item in value] for key in value[0] if key in shared}
    if isinstance(value, dict):
        for key, item in value.items():
            _add(variables, f"{name}.{key}" if name else key, item, depth + 1)
    elif isinstance(value, str):
        variables[name] = value
    else:
        try:
            variables[name or "array"] = np.array(value, np.float64)
        except (ValueError, TypeError, OverflowError):
            variables[name or "array"] = _ragged(value)


def _ragged(value: Any) -> CellArray | Opaque:
    try:
        return cells_of_lists(value)
    except (ValueError, TypeError, OverflowError):
        return Opaque("not a grid of numbers")
