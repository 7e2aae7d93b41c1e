"""Times and lengths as people write them."""

import math
import re

from ded_stream.errors import DedStreamError

SPEED_OF_LIGHT = 299_792_458.0
METRES_PER_SECOND_OF_DELAY = SPEED_OF_LIGHT / 2

_EXPONENTS = {"s": 0, "ms": -3, "us": -6, "ns": -9, "ps": -12, "fs": -15}
_MULTIPLES = {"min": 60, "h": 3600}
_METRES = {"km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6}
_QUANTITY = re.compile(r"(\d+\.?\d*|\.\d+)(?:[eE]([-+]?\d{1,3}))?\s*([a-z]*)")


def parse_time(text: str) -> float:
    """Seconds, from a number and its unit. Only zero may go without one.

    >>> parse_time("0.1 µs")
    1e-07
    """
    if match := _match_quantity(text):
        digits, exponent, unit = match.groups()
        # Shifting the exponent in the text keeps "100ns" exactly equal to 100e-9.
        seconds = float(f"{digits}e{int(exponent or 0) + _EXPONENTS.get(unit, 0)}")
        known = unit in _EXPONENTS or unit in _MULTIPLES or (not unit and seconds == 0)
        if known and math.isfinite(seconds):
            return seconds * _MULTIPLES.get(unit, 1)
    raise DedStreamError(
        f"{text!r} is not a time: write a number and a unit (fs, ps, ns, us, ms, s, min, h), "
        "such as 100ns"
    )


def format_time(seconds: float) -> str:
    """The time in its most natural unit, in a form that `parse_time` reads back.

    >>> format_time(8.72e-8)
    '87.2 ns'
    """
    for unit, exponent in _EXPONENTS.items():
        if abs(seconds) >= 10.0**exponent * (1 - 1e-9):
            return f"{seconds / 10.0**exponent:.9g} {unit}"
    return f"{seconds:.9g} s"


def rough_time(seconds: float) -> str:
    """The time to three significant digits."""
    return format_time(float(f"{seconds:.3g}"))


def parse_length(text: str, *, bare_is_metres: bool = False) -> float:
    """Metres, from a number and its unit.

    >>> parse_length("2.5 km")
    2500.0
    """
    match = _match_quantity(text)
    if match and (unit := match[3] or "m" * bare_is_metres) in _METRES:
        metres = float(f"{match[1]}e{match[2] or 0}") * _METRES[unit]
        if 1e-9 <= metres <= 1e9 or (bare_is_metres and metres == 0):
            return metres
    raise DedStreamError(
        f"{text!r} is not a length: write a number above zero and a unit (um, mm, cm, m, km), "
        "such as 2mm"
    )


def _match_quantity(text: str) -> re.Match[str] | None:
    """The digits, the exponent and the unit."""
    plain = re.sub("[\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]", "u", text.strip())
    return _QUANTITY.fullmatch(plain)
