"""Ctrl-C and SIGTERM as the normal end of a command that would run for ever."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def until_interrupted() -> Iterator[None]:
    """Either signal unwinds the block, and the command succeeds. Also works as a decorator."""
    for number in _SIGNALS:
        signal.signal(number, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        yield


@contextmanager
def interruptions_held() -> Iterator[None]:
    """Let the block finish before either signal takes effect."""
    caught: list[int] = []
    handlers = [signal.signal(n, lambda number, frame: caught.append(number)) for n in _SIGNALS]
    try:
        yield
    finally:
        for number, handler in zip(_SIGNALS, handlers, strict=True):
            signal.signal(number, handler)
    if caught:
        signal.raise_signal(caught[0])
