"""Columns of numbers in text: CSV and its relatives, and PicoQuant's histogram export."""

import itertools
import re
import tempfile
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.layouts.names import TICK, TIME, has_role, unit_of
from ded_stream.files.text.decoding import open_text, text_of
from ded_stream.files.variables import Stored, Variables
from ded_stream.model.arrays import Array

NAME = "text table"

_MAX_TITLE_LINES = 1000
_SAMPLE_LINES = 10_000
_MAX_LINE = 2**22
_BLOCK = 2**22
_MAX_NAMED_COLUMNS = 15
_NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?"
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[.,]\d{3})+")
_PLAIN = {'"': " ", "'": " ", "\x1a": " ", "\ufeff": " ", "\xa0": " ", "\u202f": " ", "−": "-"}
_PLAINER = str.maketrans(_PLAIN)
_NOT_DATA = re.compile(r"^(?:[ \t]*[#%].*|[ \t,;|]*)$", re.MULTILINE)


def recognises(path: Path, head: bytes) -> bool:
    return bool(text_of(head))


def load(path: Path) -> Variables:
    """A variable for each column, named by the header, or a single matrix if there are many."""
    with open_text(path) as file:
        blocks = _blocks(file)
        lines = next(blocks, "").split("\n")
        first = _first_row(lines)
        if first is None:
            raise DedStreamError(
                f"{path} is text without columns of numbers: docs/formats.md lists what is read"
            )
        titles = [line.strip() for line in lines[:first] if line.strip(" \t,;|")]
        sample = [line for line in lines[first : first + _SAMPLE_LINES] if _is_row(line)]
        style = _Style.of(sample, titles)
        _refuse_grouped_digits([row[:400] for row in sample], style, path)
        spool, line = _Spool(), first + 1
        for block in itertools.chain(["\n".join(lines[first:])], blocks):
            spool.add(style.parse(block, f"{path}", line))
            line += block.count("\n")
    return _name_columns(spool, style.columns, titles, style.delimiter)


def _blocks(file: TextIO) -> Iterator[str]:
    """Whole lines, a few megabytes at a time, with quotes and odd spaces blanked."""
    while block := file.read(_BLOCK):
        rest = file.readline(_MAX_LINE)
        if len(rest) == _MAX_LINE:
            raise ValueError("a line is megabytes long")
        block += rest
        if '"' in block:  # A comma within quotes is no delimiter.
            block = re.sub(r'"([-+]?\d+),(\d+(?:[eE][-+]?\d+)?)"', r"\1.\2", block)
        yield block.translate(_PLAINER)


def _is_row(line: str) -> bool:
    cells = [cell for cell in re.split(r"[\s;|,]+", line[:400].strip())[:8] if cell]
    return bool(cells) and all(re.fullmatch(_NUMBER, cell) for cell in cells)


def _first_row(lines: list[str]) -> int | None:
    """Where the numbers start. Those that each follow a label, as PicoQuant's do, are titles."""
    filled = [at for at, line in enumerate(lines[: 4 * _MAX_TITLE_LINES]) if line.strip(" \t,;|")]
    labels = [at for at in filled if lines[at].strip().lower() == "#counts"]
    rows = [at for at in filled[:_MAX_TITLE_LINES] if at > max(labels, default=-1)]
    for at, following in zip(rows, [*rows[1:], None], strict=False):
        if _is_row(lines[at]) and (following is None or _is_row(lines[following])):
            return at
    return None


@dataclass(frozen=True)
class _Style:
    delimiter: str | None
    """None for any white space."""
    columns: int

    @classmethod
    def of(cls, rows: list[str], titles: list[str]) -> "_Style":
        sample = "\n".join(rows)
        delimiter = next((mark for mark in ";|" if mark in sample), None)
        spaced = re.search(r"\d[ \t]+[-+\d]", sample)
        if not delimiter and spaced:
            delimiter = "\t" if all("\t" in row.strip() for row in rows) else None
            delimiter = None if delimiter and re.search(r"\t\s*\t|^\s*\t", sample) else delimiter
        elif not delimiter and "," in sample:
            # One column with decimal commas shows itself where a whole number has none.
            alike = len({row.strip(", \t").count(",") for row in rows}) == 1
            once = all(row.count(",") <= 1 for row in rows) and "." not in sample
            lone_name = titles and re.fullmatch(r"#?\s*\w+", titles[-1]) and len(titles) == 1
            delimiter = None if once and (lone_name or not alike) else ","
        return cls(delimiter, len(rows[0].strip(" \t,;|").split(delimiter)))

    def parse(self, block: str, path: str, first_line: int) -> Array:
        """Rows of int64 if every number is written as a whole one, or else of float64."""
        block = _NOT_DATA.sub("", block)
        if self.delimiter != ",":
            block = block.replace(",", ".")
        if self.delimiter:
            mark = re.escape(self.delimiter)
            block = re.sub(rf"{mark}[{mark} ]*$|^ *{mark}", "", block, flags=re.MULTILINE)
        lines = block.split("\n")
        if not block.strip():
            return np.empty((0, self.columns), np.int64)
        for dtype in (np.int64, np.float64):
            try:
                rows = np.loadtxt(lines, dtype, delimiter=self.delimiter, ndmin=2)
            except (ValueError, OverflowError):
                continue
            if rows.shape[1] == self.columns:
                return rows
        number, line = next(
            (pair for pair in enumerate(lines, first_line) if pair[1] and not self._fits(pair[1])),
            (first_line, lines[0]),
        )
        raise DedStreamError(
            f"line {number} of {path} is not {self.columns} plain numbers ({line[:60]!r}): "
            "mend it, or start it with #"
        )

    def _fits(self, line: str) -> bool:
        cells = line.partition("#")[0].split(self.delimiter)
        return len(cells) == self.columns and all(re.fullmatch(_NUMBER, c.strip()) for c in cells)


class _Spool:
    """Parsed rows, kept in a temporary file so that a long table needs little memory."""

    def __init__(self) -> None:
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

    def read(self, rows: slice, columns: int) -> Array:
        start, end, _ = rows.indices(self.rows)
        parts = [np.empty(0, self.dtype)]
        for first, last, dtype in self._blocks:
            if (count := min(end, last) - max(start, first)) > 0:
                self._file.seek(8 * columns * max(start, first))
                parts.append(np.frombuffer(self._file.read(8 * columns * count), dtype))
        return np.concatenate(parts).reshape(-1, columns)


def _name_columns(spool: _Spool, columns: int, titles: list[str], mark: str | None) -> Variables:
    def column(place: int) -> Stored:
        return Stored((spool.rows,), spool.dtype, lambda at: spool.read(at[0], columns)[:, place])

    labels = [title.lower() for title in titles]
    if "#ns/channel" in labels[:-1]:
        steps = titles[labels.index("#ns/channel") + 1].replace(",", ".").replace(";", " ").split()
        names = ["counts"] if columns == 1 else [f"curve{place}" for place in range(columns)]
        tick: Variables = {"tick_s": np.array(float(steps[0]) * 1e-9)}
        if len(set(map(float, steps))) > 1:
            tick = {}  # The curves differ: leave it to --tick.
        return {name: column(place) for place, name in enumerate(names)} | tick
    if columns > _MAX_NAMED_COLUMNS:
        shape = spool.rows, columns
        return {
            "array": Stored(shape, spool.dtype, lambda at: spool.read(at[0], columns)[:, at[1]])
        }
    names = _header(titles, columns, mark) or [f"column{place + 1}" for place in range(columns)]
    if len(set(names)) < columns:
        raise ValueError("two columns have the same name")
    return {name: column(place) for place, name in enumerate(names)}


def _header(titles: list[str], columns: int, mark: str | None) -> list[str] | None:
    """The nearest title with a name for each column. One with a familiar name goes first."""
    fitting = [names for title in titles[:-21:-1] if len(names := _names(title, mark)) == columns]
    if len(fitting) > 1 and any(unit_of(name) and len(name) <= 4 for name in fitting[0]):
        pairs = zip(fitting[1], fitting[0], strict=True)  # A line of units, under that of names.
        return [f"{name} {unit}" if unit_of(unit) else name for name, unit in pairs]
    familiar = [names for names in fitting if any(has_role(n, TIME | TICK) for n in names)]
    return next(iter(familiar + fitting), None)


def _refuse_grouped_digits(rows: list[str], style: _Style, path: Path) -> None:
    """A column of numbers like 987 and 1,234 is not to be read as 987 and 1.234."""
    for column in zip(*(row.split(style.delimiter) for row in rows), strict=False):
        marked = [cell.strip() for cell in column if not re.fullmatch(r"\s*\d{0,3}\s*", cell)]
        if 0 < len(marked) < len(column) and all(map(_GROUPED.fullmatch, marked)):
            raise DedStreamError(
                f"{marked[0]} in {path} may have a thousands separator: save it without any"
            )


def _names(title: str, mark: str | None) -> list[str]:
    title = re.sub(r" +(?=[(\[/])|(?<=/) +", "", title.lstrip("#% "))  # Keep `time (ns)` as one.
    mark = mark if mark and mark in title else next((m for m in "\t;," if m in title), None)
    return [name.strip().replace(".", " ") for name in title.split(mark) if name.strip()]
