"""Lines of a table: where they start, how they are written, and their numbers."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.layouts.names import TICK, TIME, has_role
from ded_stream.model.arrays import Array

BLANK = " \t,;|"

_MAX_TITLE_LINES = 1000
_SAMPLE_LINES = 5000
_NUMBER = re.compile(r"\s*[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?\s*")
_NAN = re.compile(r"\s*nan\s*", re.IGNORECASE)
_BAD_NUMBER = re.compile(
    r"\(\d[\d.]*\)|\d[\d.]*-|\d{1,3}(?:\.\d{3}){2,}|[-+]?inf(?:inity)?|n/a|DIV/0!", re.IGNORECASE
)
_GROUPED = re.compile(r"-?[1-9]\d{0,2}(?:[.,]\d{3})+")
_NOT_DATA = re.compile(r"^(?:[ \t]*[#%].*|[ \t,;|]*)$", re.MULTILINE)


def is_number(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word) or _NAN.fullmatch(word))


def is_familiar(names: list[str]) -> bool:
    return any(has_role(name, TIME | TICK | {"count"}) for name in names)


def first_row(lines: list[str]) -> int | None:
    """Where the numbers start. Those that each follow a label, as PicoQuant's do, are titles."""
    filled = [at for at, line in enumerate(lines[: 4 * _MAX_TITLE_LINES]) if line.strip(BLANK)]
    labels = [at for at in filled if lines[at].strip().lower() == "#counts"]
    rows = [at for at in filled[:_MAX_TITLE_LINES] if at > max(labels, default=-1)]
    for place, at in enumerate(rows):
        if all(_is_row(lines[row]) for row in rows[place : place + 2]):
            # A bad row or two under a header must be refused, not skipped as titles.
            for above in range(place - 1, max(place - 3, 0), -1):
                line = lines[rows[above]]
                header = _words(lines[rows[above - 1]])
                has_number = any(map(_NUMBER.fullmatch, _words(line)))
                if is_familiar(header) and has_number and not _NOT_DATA.match(line):
                    return rows[above]
            return at
    return None


def _words(line: str) -> list[str]:
    return [word for word in re.split(r"[\s;|,]+", line[:400]) if word][:8]


def _is_row(line: str) -> bool:
    # A row that starts with a bad number must be refused, not skipped as a title.
    numeric = [is_number(word) or bool(_BAD_NUMBER.fullmatch(word)) for word in _words(line)]
    is_comment = line.lstrip().startswith(("#", "%"))
    return bool(numeric) and not is_comment and (numeric[0] or sum(numeric) > len(numeric) / 2)


@dataclass(frozen=True)
class Style:
    delimiter: str | None
    """None for any white space."""
    columns: int
    numeric: list[int]
    """The columns that hold numbers. The others are skipped."""

    @classmethod
    def of(cls, lines: list[str], titles: list[str], path: Path) -> "Style":
        """Judged from the first rows."""
        rows = [line.rstrip(BLANK) for line in lines[:_SAMPLE_LINES] if _is_row(line)]
        rows = rows[: 1 + 2**18 // len(rows[0])]
        delimiter = _delimiter(rows, titles)
        cells = [row.split(delimiter) for row in rows]
        columns = sorted(map(len, cells))[len(cells) // 2]
        numeric = []
        for place, column in enumerate(zip(*(c for c in cells if len(c) == columns), strict=True)):
            if any(map(is_number, column)):
                numeric.append(place)
            marked = [c.strip() for c in column if not re.fullmatch(r"-?\d{0,3}", c.strip())]
            is_mixed = len(marked) < len(column) or any(c.count(".") > 1 for c in marked)
            if marked and is_mixed and all(map(_GROUPED.fullmatch, marked)):
                raise DedStreamError(
                    f"{marked[0]} in {path} may have a thousands separator: save it without any"
                )
        return cls(delimiter, columns, numeric or list(range(columns)))

    def parse(self, block: str, path: Path, first_line: int) -> Array:
        """Rows of int64 if every number is written as a whole one, or else of float64."""
        block = _NOT_DATA.sub("", block)
        if self.delimiter != ",":
            block = block.replace(",", ".")
        lines = [line.rstrip(BLANK) for line in block.split("\n")]
        if not any(lines):
            return np.empty((0, len(self.numeric)), np.int64)
        used = self.numeric if len(self.numeric) < self.columns else None
        for dtype in (np.int64, np.float64):
            try:
                rows = np.loadtxt(lines, dtype, delimiter=self.delimiter, usecols=used, ndmin=2)
            except (ValueError, OverflowError):
                continue
            if rows.shape[1] == len(self.numeric):
                return rows
        number, line = next(
            (pair for pair in enumerate(lines, first_line) if pair[1] and not self._fits(pair[1])),
            (first_line, lines[0]),
        )
        is_list = self.columns > 4 and all(map(is_number, line.split(self.delimiter)))
        raise DedStreamError(
            f"line {number} of {path} is not {len(self.numeric)} plain numbers ({line[:60]!r}): "
            "correct it, or start it with #"
            + (". If each line lists a pixel's photons, give --layout photon-times" * is_list)
        )

    def _fits(self, line: str) -> bool:
        cells = line.partition("#")[0].split(self.delimiter)
        return len(cells) == self.columns and all(is_number(cells[n]) for n in self.numeric)


def _delimiter(rows: list[str], titles: list[str]) -> str | None:
    for mark in ";|\t":
        if sum(mark in row.strip() for row in rows) > len(rows) / 2:
            return None if mark == "\t" and any("\t\t" in row for row in rows) else mark
    if sum(bool(re.match(r"\s*[-+.,\deE]+ +[-+\d]", row)) for row in rows) > len(rows) / 2:
        return "," if all(re.match(r"[^,]*, ", row) for row in rows) else None
    commas = {row.count(",") for row in rows}
    header = titles[-1] if titles else ""
    if commas <= {0, 1} and "," not in header and not any("." in row for row in rows):
        # One column with decimal commas shows itself by its name, or by a number without one.
        return None if 0 in commas or is_familiar([header]) or header == "#counts" else ","
    return "," if commas != {0} else None
