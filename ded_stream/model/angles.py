"""A field of view for live viewers, which must draw something though packets carry no optics."""

import math

ASSUMED_DEGREES = 60.0

Angles = tuple[float, float]


def assumed_field_of_view(
    shape: tuple[int, int], across: float | None = None, down: float | None = None
) -> Angles:
    """(horizontal, vertical) degrees. A missing angle is the one that makes the pixels square.

    With neither, the longer side spans 60°. Whoever uses the result must say that it is assumed.
    """
    rows, columns = shape
    if across is None:
        across = _scaled(down or ASSUMED_DEGREES, columns / (rows if down else max(shape)))
    return across, down or _scaled(across, rows / columns)


def _scaled(degrees: float, factor: float) -> float:
    return math.degrees(2 * math.atan(factor * math.tan(math.radians(degrees / 2))))
