"""The signals that ask a process to stop: Ctrl-C, SIGTERM, and SIGHUP from a lost terminal."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_FROM_SYSTEM = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


def interrupt_on_signals() -> None:
    """Make each of them raise KeyboardInterrupt. Under `nohup`, SIGHUP stays ignored."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number in _FROM_SYSTEM:
        if number == signal.SIGTERM or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _interrupt_once)


def _interrupt_once(number: int, frame: object) -> None:
    # Shells and schedulers often send two, and the second would cut the clean-up short.
    for each in _FROM_SYSTEM:
        signal.signal(each, lambda number, frame: None)
    raise KeyboardInterrupt


@contextmanager
def interruptions_held() -> Iterator[None]:
    """Let the block finish before any of the signals takes effect."""
    caught: list[int] = []
    handlers = {}
    with suppress(ValueError):  # Only the main thread has handlers, and only it is interrupted.
        for number in (signal.SIGINT, *_FROM_SYSTEM):
            if callable(signal.getsignal(number)):
                handlers[number] = signal.signal(number, lambda n, frame: caught.append(n))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])
