"""Tables with a line for each histogram, pixel or frame, or with a column for each pixel."""

import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.layouts.names import is_time_name
from ded_stream.files.readers.text.rows import BLANK, Style
from ded_stream.files.readers.variables import MAX_UNPACKED_BYTES, Stored, Variables
from ded_stream.model.arrays import Array, Floats

_NUMBERED = re.compile(r"(\D*?)(-?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)(\D*)")
_FEWEST_NUMBERED = 8


def split_by_header(matrix: Stored, header: list[str] | None) -> Variables:
    """The columns that are numbered alike, as one array, and the others by their names.

    The numbers, such as those of `bin200` or `10.5 ns`, may be its time axis.
    """
    if header is None:
        return {"array": matrix}
    parts = [_NUMBERED.fullmatch(name[:100]) for name in header]
    [(words, uses)] = Counter(part and (part[1], part[3]) for part in parts).most_common(1)
    axis: Variables = {}
    if words and uses >= _FEWEST_NUMBERED:
        numbered = {at: p[2] for at, p in enumerate(parts) if p and (p[1], p[3]) == words}
        kept = list(numbered)
        label = " ".join(filter(None, (word.strip(" _") for word in words))) or "header"
        axis[label.replace(".", " ")] = np.array(
            [n.replace(",", ".") for n in numbered.values()], float
        )
    else:
        kept = [at for at, name in enumerate(header) if at or not is_time_name(name)]
    others = {
        header[at].replace(".", " ") or f"column{at + 1}": _columns(matrix, [at])
        for at in sorted(set(range(len(header))) - set(kept))
    }
    return {**others, **axis, "array": _columns(matrix, kept)}


def _columns(matrix: Stored, places: list[int]) -> Stored:
    def read(index: tuple[slice, ...]) -> Array:
        return matrix[index[0], :][:, places[index[1]]]

    return Stored((matrix.shape[0], len(places)), matrix.dtype, read)


def padded_rows(
    lines: Iterable[tuple[int, str]], style: Style, path: Path, wanted: int | None
) -> Floats:
    """Numbered lines of any lengths, as a matrix with NaN for empty and missing cells.

    A line with no number is kept if that makes `wanted` rows, or if it is a row of empty cells
    in a table that has such cells elsewhere.
    """
    rows: list[Floats] = []
    has_cells: list[bool] = []
    has_empty_cells = False
    widest = 0
    for number, line in lines:
        if line.lstrip().startswith(("#", "%")):
            continue
        has_cells.append(style.delimiter is not None and style.delimiter in line)
        line = (
            line.rstrip(BLANK) if style.delimiter == "," else line.rstrip(BLANK).replace(",", ".")
        )
        try:
            cells = [cell.strip() or "nan" for cell in line.split(style.delimiter)] if line else []
            rows.append(np.array(cells, np.float64))
        except ValueError:
            raise DedStreamError(
                f"line {number} of {path} is not plain numbers ({line[:60]!r}): "
                "correct it, or start it with #"
            ) from None
        has_empty_cells = has_empty_cells or bool(line and "" in line.split(style.delimiter))
        widest = max(widest, len(cells))
        if len(rows) * (8 * widest + 128) > MAX_UNPACKED_BYTES:
            raise DedStreamError(f"{path} is too large to hold as text: save it as .h5 or .npy")
    last = max((at for at, row in enumerate(rows) if len(row)), default=0)
    if wanted and last < wanted <= len(rows):
        rows = rows[:wanted]
    else:
        marked = zip(rows, has_cells, strict=True)
        rows = [row for row, is_row in marked if len(row) or (is_row and has_empty_cells)]
    matrix = np.full((len(rows), widest), np.nan)
    for place, row in enumerate(rows):
        matrix[place, : len(row)] = row
    return matrix
