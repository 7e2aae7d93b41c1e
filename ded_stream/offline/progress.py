"""Shows how far long work has come, on a terminal or in a notebook."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from ded_stream.text import printable

if TYPE_CHECKING:
    from ded_stream.model.packet import Packet

Show = Callable[[float], None]

_NOTEBOOK_EVERY_S = 0.5


def with_progress(
    packets: Iterable["Packet"], description: str, periods: int | None
) -> Iterator["Packet"]:
    """Pass packets through, showing how many of `periods` they have covered."""
    with progress_bar(description, periods) as show:
        for packet in packets:
            yield packet
            show(packet.span[1])


@contextmanager
def progress_bar(description: str, total: int | None) -> Iterator[Show]:
    """Yields a function that shows how much of `total` is done. A pipe or a log gets nothing."""
    if "ipykernel" in sys.modules:
        yield from _in_notebook(printable(description), total)
    elif sys.stderr is not None and sys.stderr.isatty():
        yield from _on_terminal(printable(description), total)
    else:
        yield lambda done: None


def _on_terminal(description: str, total: int | None) -> Iterator[Show]:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    progress = Progress(console=console, transient=True, redirect_stdout=False)
    progress.start()
    console.show_cursor()  # A stop by a signal may never come back here to show it.
    try:
        task = progress.add_task(escape(description), total=total)
        yield lambda done: progress.update(task, completed=done)
    finally:
        with suppress(OSError):  # The terminal is gone.
            progress.stop()


def _in_notebook(description: str, total: int | None) -> Iterator[Show]:
    """One line that rewrites itself, which needs no widgets. Quick work shows nothing."""
    shown_at = time.monotonic()
    line = ""

    def show(done: float) -> None:
        nonlocal shown_at, line
        if time.monotonic() >= shown_at + _NOTEBOOK_EVERY_S:
            shown_at = time.monotonic()
            line = f"{description}: {done / total:.0%}" if total else f"{description}: {done:,.0f}"
            print(f"\r{line}", end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        if line:
            print(f"\r{' ' * len(line)}\r", end="", file=sys.stderr, flush=True)
