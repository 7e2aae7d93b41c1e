"""Columns of numbers in text: CSV and its relatives, and PicoQuant's histogram export."""

import itertools
import re
import tempfile
import unicodedata
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.layouts.names import INDICES, has_role, is_counts_name, unit_of
from ded_stream.files.readers.text.decoding import open_text, text_of
from ded_stream.files.readers.text.rows import BLANK, Style, first_row, is_familiar, is_number
from ded_stream.files.readers.text.wide import padded_rows, split_by_header
from ded_stream.files.readers.variables import Opaque, Stored, Variables
from ded_stream.model.arrays import Array

NAME = "text table"

_MAX_LINE = 2**22
_BLOCK = 2**22
_MAX_NAMED_COLUMNS = 15
_STEP_LABEL = re.compile(r"\s*#\s*([fpnuμm]s)\s*/\s*(?:channel|bin)", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#(?=N/A|[A-Z/0]{3,6}[!?])")
_PLAINER = str.maketrans(dict.fromkeys("\"'\x1a\ufeff", " ") | {"−": "-"})


def recognises(path: Path, head: bytes) -> bool:
    return bool(text_of(head))


def load(path: Path, *, ragged_lines: int | None = None, histograms: bool = False) -> Variables:
    """A variable for each column, named by the header, or a single matrix if there are many.

    With `ragged_lines`, lines may differ in length. It is how many are expected, or 0.
    With `histograms`, even a few columns are a matrix, unless the header gives them other roles.
    """
    with open_text(path) as file:
        blocks = _blocks(file)
        lines = next(blocks, "").removesuffix("\n").split("\n")
        first = first_row(lines)
        if first is None:
            raise DedStreamError(
                f"{path} is text without columns of numbers: docs/formats.md lists what is read"
            )
        first = _after_numbered_header(lines, first)
        titles = [line.rstrip(BLANK) for line in lines[:first] if line.strip(BLANK)]
        style = Style.of(lines[first:], titles, path)
        body = itertools.chain(["\n".join(lines[first:]) + "\n"], blocks)
        if ragged_lines is not None and style.columns > 1:
            each = (line for block in body for line in block.removesuffix("\n").split("\n"))
            return {"array": padded_rows(enumerate(each, first + 1), style, path, ragged_lines)}
        spool = _Spool(len(style.numeric))
        line = first + 1
        for block in body:
            spool.add(style.parse(block, path, line))
            line += block.count("\n")
    for label, steps in itertools.pairwise(titles):
        if unit := _STEP_LABEL.fullmatch(label):
            return _picoquant_curves(spool, steps, unit_of(f"step {unit[1]}") or 0.0)
    header = _header(titles, style)
    are_curves = histograms and spool.columns > 2 and not any(map(_has_own_role, header or []))
    if spool.columns > _MAX_NAMED_COLUMNS or are_curves:
        shape = spool.rows, spool.columns
        matrix = Stored(shape, spool.dtype, lambda at: spool.read(at[0])[:, at[1]])
        return split_by_header(matrix, _wide_header(titles, style))
    names = header or [""] * style.columns
    names = [name or f"column{place}" for place, name in enumerate(names, start=1)]
    if len(set(names)) < len(names):
        raise DedStreamError(f"two columns of {path} have the same name: rename one")
    variables: Variables = dict.fromkeys(names, Opaque("not numbers"))
    return variables | {names[at]: spool.column(place) for place, at in enumerate(style.numeric)}


def _has_own_role(name: str) -> bool:
    return is_counts_name(name) or any(has_role(name, role) for role in INDICES.values())


def _after_numbered_header(lines: list[str], first: int) -> int:
    """A wide table's header may be numbers, but for the name of its first column."""
    filled = [at for at in range(first, min(first + 8, len(lines))) if lines[at].strip(BLANK)][:2]
    cells = [re.split(r"[\t;,|]|(?<=\S) +(?=[-\d])", lines[at], maxsplit=20) for at in filled]
    is_header = len(cells) == 2 and not is_number(cells[0][0]) and is_number(cells[1][0])
    is_wide = len(cells[0]) > _MAX_NAMED_COLUMNS and all(map(is_number, cells[0][1:-1]))
    if not (is_header and is_wide):
        return first
    numbers = [float(cell.replace(",", ".")) for cell in cells[0][1:-1]]
    return filled[1] if all(a < b for a, b in itertools.pairwise(numbers)) else first


def _wide_header(titles: list[str], style: Style) -> list[str] | None:
    """The names of the numeric columns."""
    for title in titles[:-4:-1]:
        names = title.lstrip("#% ").split(style.delimiter)
        if len(names) == style.columns:
            return [names[at].strip() for at in style.numeric]
    return None


def _blocks(file: TextIO) -> Iterator[str]:
    """Whole lines, a few megabytes at a time, with quotes and odd spaces blanked."""
    while block := file.read(_BLOCK):
        rest = file.readline(_MAX_LINE)
        if len(rest) == _MAX_LINE:
            raise ValueError("a line is megabytes long")
        block = unicodedata.normalize("NFKC", block + rest)
        if '"' in block:  # A comma within quotes is no delimiter.
            block = re.sub(r'"([-+]?\d+),(\d+(?:[eE][-+]?\d+)?)"', r"\1.\2", block)
        block = _SPREADSHEET_ERROR.sub("", block)  # Or its line would pass for a comment.
        yield block.translate(_PLAINER)


class _Spool:
    """Parsed rows, kept in a temporary file so that a long table needs little memory."""

    def __init__(self, columns: int) -> None:
        self.columns = columns
        self.rows = 0
        self.dtype: np.dtype[np.generic] = np.dtype(np.int64)
        self._blocks: list[tuple[int, int, np.dtype[np.generic]]] = []
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def add(self, rows: Array) -> None:
        self._file.write(rows.tobytes())
        self._blocks.append((self.rows, self.rows + len(rows), rows.dtype))
        self.rows += len(rows)
        self.dtype = np.result_type(self.dtype, rows.dtype)

    def column(self, place: int) -> Stored:
        return Stored((self.rows,), self.dtype, lambda at: self.read(at[0])[:, place])

    def read(self, rows: slice) -> Array:
        start, end, _ = rows.indices(self.rows)
        parts = [np.empty(0, self.dtype)]
        for first, last, dtype in self._blocks:
            if (count := min(end, last) - max(start, first)) > 0:
                self._file.seek(8 * self.columns * max(start, first))
                parts.append(np.frombuffer(self._file.read(8 * self.columns * count), dtype))
        return np.concatenate(parts).reshape(-1, self.columns)


def _picoquant_curves(spool: _Spool, steps_line: str, unit_s: float) -> Variables:
    names = ["counts"] if spool.columns == 1 else [f"curve{n}" for n in range(spool.columns)]
    variables: Variables = {name: spool.column(place) for place, name in enumerate(names)}
    steps = set(map(float, steps_line.replace(",", ".").replace(";", " ").split()))
    if len(steps) == 1:  # Otherwise --tick must say which.
        variables["tick_s"] = np.array(steps.pop() / round(1 / unit_s))
    return variables


def _header(titles: list[str], style: Style) -> list[str] | None:
    """The nearest title with a name for each column. One with a familiar name goes first."""
    nearest = [_names(title, style.delimiter) for title in titles[:-21:-1]]
    fitting = [names for names in nearest if len(names) == style.columns]
    if len(fitting) > 1 and any(unit_of(name) and len(name) <= 4 for name in fitting[0]):
        pairs = zip(fitting[1], fitting[0], strict=True)  # A line of units, under that of names.
        return [f"{name} {unit}" if unit_of(unit) else name for name, unit in pairs]
    # The last columns may be named, yet empty.
    longer = [names[: style.columns] for names in nearest[:1] if len(names) > style.columns > 1]
    return next(itertools.chain(filter(is_familiar, fitting + longer), fitting), None)


def _names(title: str, mark: str | None) -> list[str]:
    title = title[:2000].lstrip("#% ")
    mark = mark if mark and mark in title else next((m for m in "\t;," if m in title), None)
    if mark is None:  # Keep `time (ns)` as one name.
        title = re.sub(r" +(?=[(\[/])|(?<=/) +", "", title)
    return [name.strip().replace(".", " ") for name in title.split(mark)]
