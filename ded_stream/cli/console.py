"""What a command shows on standard error while it works."""

import json
import logging
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ded_stream.model.packet import Packet


def printable(text: str) -> str:
    """Text from outside, with line breaks and terminal controls spelt out."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


class _Text(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        level = "" if record.levelno == logging.INFO else f"{record.levelname.lower()}: "
        return f"{self.formatTime(record, '%H:%M:%S')} {level}{printable(record.message)}"


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry)


class _StandardError(logging.Handler):
    """Looks up `sys.stderr` for each line, since a progress bar replaces it while it shows."""

    def emit(self, record: logging.LogRecord) -> None:
        print(self.format(record), file=sys.stderr, flush=True)


def start_logging(log_format: str) -> None:
    handler = _StandardError()
    handler.setFormatter(_Json() if log_format == "json" else _Text())
    logger = logging.getLogger("ded_stream")
    logger.handlers = [handler]
    logger.setLevel(logging.INFO)
    if log_format == "json":  # Other libraries' logs and Python's warnings must be JSON too.
        logging.lastResort = handler
        warnings.showwarning = lambda message, *where, **more: logger.warning("%s", message)


def show_failure(message: str) -> None:
    """A command's last words, in the log's format if that is JSON."""
    logger = logging.getLogger("ded_stream")
    if any(isinstance(handler.formatter, _Json) for handler in logger.handlers):
        logger.error("%s", message)
    else:
        print(f"ded-stream: {message}", file=sys.stderr)


def with_progress(
    packets: Iterable["Packet"], description: str, periods: int | None
) -> Iterator["Packet"]:
    """Pass packets through, showing on a terminal how many of `periods` they have covered."""
    with progress_bar(description, periods) as show:
        for packet in packets:
            yield packet
            show(packet.span[1])


@contextmanager
def progress_bar(description: str, total: int | None) -> Iterator[Callable[[float], None]]:
    """Yields a function that shows, on a terminal, how much of `total` is done."""
    if not sys.stderr.isatty():
        yield lambda done: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as progress:
        task = progress.add_task(escape(printable(description)), total=total)
        yield lambda done: progress.update(task, completed=done)
