"""Times as people write them."""

import math
import re

from ded_stream.errors import DedStreamError

SPEED_OF_LIGHT = 299_792_458.0
METRES_PER_SECOND_OF_DELAY = SPEED_OF_LIGHT / 2

_EXPONENTS = {"s": 0, "ms": -3, "us": -6, "ns": -9, "ps": -12, "fs": -15}
_MULTIPLES = {"min": 60, "h": 3600}
_TIME = re.compile(r"(\d+\.?\d*|\.\d+)(?:[eE]([-+]?\d{1,3}))?\s*([a-z]*)")


def parse_time(text: str) -> float:
    """Seconds, from a number and its unit. Only zero may go without one.

    >>> parse_time("0.1 µs")
    1e-07
    """
    match = _TIME.fullmatch(re.sub("[\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]", "u", text.strip()))
    if match:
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
