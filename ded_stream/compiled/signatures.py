"""Remembers the type of each operation while one of our kernels compiles.

For every `a + b`, Numba asks each library that defines `+` whether it applies, and it does so
several times. That was a third of the wait at the first start.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core.types.functions import BaseFunction

_FUNCTIONS: Any = BaseFunction
_resolve = _FUNCTIONS.get_call_type
_known: dict[tuple[Any, ...], Any] = {}


@contextmanager
def remembered_signatures() -> Iterator[None]:
    """Use it only under Numba's compiler lock, so that nobody else's code is affected."""
    before = _FUNCTIONS.get_call_type
    _FUNCTIONS.get_call_type = _remembered
    try:
        yield
    finally:
        _FUNCTIONS.get_call_type = before


def _remembered(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
    if keywords:
        return _resolve(function, context, arguments, keywords)
    key = id(function), function, *arguments
    if key not in _known:
        _known[key] = _resolve(function, context, arguments, keywords)
    return _known[key]
