"""What each column of a table holds: as --columns says, or else as far as that is beyond doubt."""

import re
from collections import Counter
from itertools import permutations

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers.ambiguity import AmbiguousFile, Reading
from ded_stream.files.readers.layouts import names
from ded_stream.files.readers.layouts.evidence import (
    SAMPLE,
    even_step,
    is_gapped_histogram,
    looks_like_counts,
    rises,
)
from ded_stream.files.readers.layouts.names import Neighbours, has_role, leaf
from ded_stream.files.readers.layouts.times.ticks import is_whole
from ded_stream.files.readers.variables import (
    PIECE,
    Numbers,
    Opaque,
    Stored,
    Variables,
    listing,
    long_axes,
    piece,
)
from ded_stream.model.arrays import Array
from ded_stream.model.rig import MAX_CHANNELS

_UNNAMED = re.compile(r"column\d+")
# Names of columns that say something about a photon, but not where or when it came.
_PROPERTY = re.compile(
    "ampl|energy|intens|^tot|width|temp|volt|power|height|flag|qual|valid|status|label|^is_",
    re.IGNORECASE,
)
_LONGEST_USUAL_GAP = 1e4  # In periods. Photons that are further apart suggest times instead.
_FEW_CHANNELS = 8
_PHASES = 32
_LATEST_FIRST_INDEX = 4096
_SUFFIXES = {1e-15: "_fs", 1e-12: "_ps", 1e-9: "_ns", 1e-6: "_us", 1e-3: "_ms", 1.0: "_s"}
_MEANINGS = {
    "period,tick": "each row is a photon's period, and its time within that",
    "time,channel": "each row is a photon's time since the start, and its channel",
    "time,counts": "a histogram, which may leave out its empty bins",
    "pixel,tick": "each row is a photon's pixel, and its time within the period",
}


def named_columns(
    variables: Variables, roles: tuple[str, ...], wanted: str | None
) -> tuple[Variables, str]:
    """The variables with a table's columns named by their roles, and the name of the main one.

    The table is the variable or the struct `wanted`, or else the only one of the right width.
    """
    inside = {
        name: value
        for name, value in variables.items()
        if wanted in (None, name, leaf(name)) or name.startswith(f"{wanted}.")
    }
    matrices = {
        name: value
        for name, value in inside.items()
        if isinstance(value, np.ndarray | Stored) and len(value.shape) == 2
        if len(long_axes(value)) == 2 and len(roles) in value.shape
    }
    columns = _equal_columns(inside, len(roles))
    if len(matrices) == 1 and len(columns) != len(roles):
        [(name, matrix)] = matrices.items()
        columns = {f"{name}[{at}]": _line(matrix, at, len(roles)) for at in range(len(roles))}
    if len(columns) != len(roles):
        raise DedStreamError(
            f"--columns names {len(roles)} columns, but the file holds {listing(inside)}. "
            "Name every column, with - for one to skip, or choose a table with --variable"
        )
    for role, name in zip(roles, columns, strict=True):
        own = leaf(name).lower()
        if own in ("time", "tick", "period") and own in roles and role not in (own, "-"):
            raise DedStreamError(
                f"--columns calls another column {own}, and {name} the {role}. List the names in "
                f"the file's order, which is {', '.join(columns)}"
            )
    renamed = {
        name: value
        for name, value in variables.items()
        if name not in columns and name not in matrices
    }
    main = "counts"
    for role, (name, column) in zip(roles, columns.items(), strict=True):
        if role in ("time", "tick"):
            unit_s = Neighbours(variables, name).unit_of(name)
            role += _SUFFIXES.get(unit_s or 0.0, "")
            main = main if "counts" in roles else role
        if role != "-":
            renamed[role] = column
    return renamed, main


def _equal_columns(variables: Variables, wanted: int) -> Variables:
    """The largest set of equally long columns, with those of text if that makes up `wanted`."""
    vectors = {
        name: value
        for name, value in variables.items()
        if isinstance(value, np.ndarray | Stored) and len(long_axes(value)) == 1
    }
    lengths = Counter(vector.size for vector in vectors.values())
    length = max(lengths, key=lambda size: size * lengths[size], default=0)
    columns: Variables = {name: vector for name, vector in vectors.items() if vector.size == length}
    with_text = {
        name: value
        for name, value in variables.items()
        if name in columns or isinstance(value, Opaque)
    }
    return with_text if len(with_text) == wanted else columns


def _line(matrix: Numbers, at: int, width: int) -> Stored:
    """A column of a matrix that is `width` wide, or else a row."""
    across = 1 if matrix.shape[1] == width else 0

    def read(index: tuple[slice, ...]) -> np.ndarray:
        return matrix[(index[0], slice(at, at + 1))[:: 1 if across else -1]].ravel()

    return Stored((matrix.shape[1 - across],), matrix.dtype, read)


def guessed_roles(variables: Variables, options: ReadOptions, path: str) -> tuple[str, ...] | None:
    """The roles in a table without a header, or None if it has one, or is a plain histogram.

    Raises AmbiguousFile unless the numbers show them.
    """
    columns = [value for value in variables.values() if isinstance(value, np.ndarray | Stored)]
    if len(columns) < 2 or not all(map(_UNNAMED.fullmatch, variables)):
        return None
    if options.layout != "table" and any(map(even_step, columns)):
        return None
    if len(columns) == 2:
        if options.layout == "histograms":
            return "time", "counts"
        first, second = (piece(column, 0, SAMPLE) for column in columns)
        are_periods = rises(first) and is_whole(first)
        are_periods = are_periods and (
            np.median(np.diff(first)) < _LONGEST_USUAL_GAP or _fits_period(first, second, options)
        )
        are_times = second.max() >= MAX_CHANNELS or not is_whole(second)
        could_be_counts = np.all(np.diff(first)) and looks_like_counts("tick", second)
        if are_periods and are_times and not could_be_counts:
            return "period", "tick"
    readings = _pair_readings(*columns) if len(variables) == 2 else _wide_readings(len(variables))
    if len(variables) > 2:
        readings.append(Reading("--layout histograms", "each column is a pixel's counts per bin"))
    raise AmbiguousFile(f"{path} has no header to name its columns", readings)


def _fits_period(first: Array, second: Array, options: ReadOptions) -> bool:
    """Whether the second column spreads over one period, and the first shows no pulse as times."""
    if not (options.period and options.tick):
        return False
    ticks = options.period / options.tick
    phases = np.bincount((first % ticks / ticks * _PHASES).astype(np.int64), minlength=_PHASES)
    is_flat = phases.max() < phases.mean() + 6 * np.sqrt(phases.mean() + 1)
    return bool(is_flat and second.max() <= 1.1 * ticks and len(np.unique(second)) > _FEW_CHANNELS)


def table_readings(matrix: Numbers) -> list[Reading]:
    """Ways to read a matrix as a table of unnamed columns, the likeliest first."""
    if matrix.shape.count(2) == 1 and len(matrix.shape) == 2:
        return _pair_readings(_line(matrix, 0, 2), _line(matrix, 1, 2))
    return _wide_readings(min(matrix.shape[axis] for axis in long_axes(matrix)))


def _pair_readings(first: Numbers, second: Numbers) -> list[Reading]:
    """The column that rises comes first in `_MEANINGS`, whichever it is in the file."""
    head, other = (piece(column, 0, SAMPLE) for column in (first, second))
    order = -1 if rises(other) and not rises(head) else 1
    head, other = (head, other)[::order]
    if not rises(head):
        likeliest = "pixel,tick"
    elif even_step(head) or is_gapped_histogram(head, other):
        likeliest = "time,counts"
    else:
        likeliest = "time,channel" if len(np.unique(other)) <= _FEW_CHANNELS else "period,tick"
    return [
        Reading(f"--columns {','.join(roles.split(',')[::order])}", _MEANINGS[roles])
        for roles in sorted(_MEANINGS, key=likeliest.__ne__)
    ]


def _wide_readings(width: int) -> list[Reading]:
    example = ["row", "column", "period", "tick"] if width > 3 else ["pixel", "period", "tick"]
    roles = ",".join(example + ["-"] * (width - len(example)))
    meaning = "each row is a photon. Put the names in the file's order; time and channel are others"
    return [Reading(f"--columns {roles}", meaning)]


def check_roles(name: str, times: Numbers, near: Neighbours) -> None:
    """Raise AmbiguousFile if a column that would be ignored may say where or when a photon came."""
    columns = {
        other: column
        for other, column in near.vectors(with_chosen=True, in_home=True).items()
        if column.size == times.size
    }
    roles = {other: _role(other) for other in columns}
    roles[name] = "tick" if has_role(name, names.TICK) else "time"
    known = set(roles.values())
    unclear = [
        other for other in columns if roles[other] == "-" and _is_index(other, columns[other])
    ]
    if len(known & {"row", "column"}) == 1:  # The image's other axis may go by either name.
        unclear += [
            other
            for other, role in roles.items()
            if role == "pixel" or (role == "channel" and _levels(columns[other]) > 2)
        ]
    if not unclear:
        return
    taken = {role for other, role in roles.items() if other not in unclear}
    options = [
        role for role in ("row", "column", "pixel", "channel", "period") if role not in taken
    ]
    readings = []
    for choice in [*permutations(options, min(len(unclear), 2)), ("-", "-")]:
        trial = roles | dict.fromkeys(unclear, "-") | dict(zip(unclear, choice, strict=False))
        used = set(trial.values())
        if ("row" in used) != ("column" in used) and choice not in (("-", "-"), ("channel",)):
            continue
        if "pixel" not in used or not used & {"row", "column"}:
            meaning = ", ".join(
                f"{other} is {'ignored' if trial[other] == '-' else f'the {trial[other]}'}"
                for other in unclear
            )
            readings.append(Reading(f"--columns {','.join(trial.values())}", meaning))
    readings = readings[:3] + readings[3:][-1:]
    if len(unclear) == 1 and "period" not in taken:
        counted = ",".join((roles | {unclear[0]: "counts"}).values())
        readings.append(Reading(f"--columns {counted}", f"{unclear[0]} counts the photons"))
    cause = f"it is unclear what {' and '.join(unclear)} may be, among {', '.join(columns)}"
    raise AmbiguousFile(cause, readings)


def _role(name: str) -> str:
    return next((role for role, words in names.INDICES.items() if has_role(name, words)), "-")


def _is_index(name: str, column: Numbers) -> bool:
    """Whether it holds whole numbers that many rows share."""
    values = piece(column, 0, PIECE)
    if _PROPERTY.search(leaf(name)) or not is_whole(values) or values.min() > _LATEST_FIRST_INDEX:
        return False
    return 1 < _levels(column) <= len(values) / 2


def _levels(column: Numbers) -> int:
    return len(np.unique(piece(column, 0, PIECE)))
