"""Logarithms and exponentials of lanes, to about the precision of float32."""

import math

from ded_stream.compiled import inlined
from ded_stream.estimation.simd.vectors import (
    Lanes,
    if_less,
    nearest_exponent,
    power_of_two,
    rounded,
)

_LN2 = math.log(2)


@inlined
def log(x: Lanes) -> Lanes:
    """For positive x."""
    exponent = nearest_exponent(x)
    return exponent * _LN2 + _log_near_one(x * power_of_two(0.0 - exponent) - 1.0)


@inlined
def log1p(x: Lanes) -> Lanes:
    """log(1 + x) for x ≥ 0, precise where x is tiny too."""
    exponent = nearest_exponent(x + 1.0)
    scale = power_of_two(0.0 - exponent)
    return exponent * _LN2 + _log_near_one(x * scale + (scale - 1.0))


@inlined
def decay(x: Lanes) -> tuple[Lanes, Lanes]:
    """exp(-x) and 1 - exp(-x) for x ≥ 0, each precise where it is tiny. x stops at 60."""
    x = if_less(x, 60.0, x, 60.0)
    exponent = rounded(x * (-1 / _LN2))
    r = exponent * -_LN2 - x
    rise = r + r * r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720)))))
    scale = power_of_two(exponent)
    return scale + scale * rise, (1.0 - scale) - scale * rise


@inlined
def _log_near_one(excess: Lanes) -> Lanes:
    """log(1 + excess) between √½ and √2, from the series of artanh."""
    s = excess / (excess + 2.0)
    z = s * s
    return s * (2.0 + z * (2 / 3 + z * (2 / 5 + z * (2 / 7))))
