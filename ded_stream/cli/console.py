"""What a command writes on standard error. A log that is full, closed or unread stops no work."""

import codecs
import io
import json
import logging
import sys
import warnings
from contextlib import suppress
from datetime import UTC, datetime
from queue import Full, Queue
from threading import Event, Thread
from typing import Any

from ded_stream.offline.progress import with_progress as with_progress
from ded_stream.text import printable as printable

_QUEUED_LINES = 1000
_PATIENCE_S = 0.5
_SPELLINGS = {"σ": "sigma", "×": "x", "±": "+/-", "−": "-", "–": "-", "µ": "u", "°": " deg"}
_SPELLINGS |= {"≥": ">=", "≤": "<=", "≈": "~", "→": "->", "…": "..."}


class _Text(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        level = "" if record.levelno == logging.INFO else f"{record.levelname.lower()}: "
        return f"{self.formatTime(record, '%H:%M:%S')} {level}{printable(record.message)}"

    def formatException(self, ei: Any) -> str:
        return _printable_lines(super().formatException(ei))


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
    """Another thread writes each line. The caller waits for it, unless the log is stuck."""

    def __init__(self) -> None:
        super().__init__()
        self._lines: Queue[tuple[str, Event]] = Queue(_QUEUED_LINES)
        self._writer: Thread | None = None
        self._last_written = Event()
        self._last_written.set()

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(TypeError, ValueError):  # A message that does not fit its arguments.
            self.write(self.format(record))

    def write(self, line: str) -> None:
        if self._writer is None:
            self._writer = Thread(target=self._write_lines, name="log", daemon=True)
            self._writer.start()
        was_stuck = not self._last_written.is_set()
        written = Event()
        with suppress(Full):
            self._lines.put_nowait((line, written))
            self._last_written = written
            written.wait(0 if was_stuck else _PATIENCE_S)

    def drain(self) -> bool:
        """Whether every line has left the process, after a short wait."""
        if not self._last_written.wait(4 * _PATIENCE_S):
            return False
        try:
            for stream in filter(None, (sys.stderr, sys.stdout)):
                stream.flush()
        except (OSError, ValueError):
            return False
        return True

    def _write_lines(self) -> None:
        while True:
            line, written = self._lines.get()
            # `sys.stderr` is looked up each time, since a progress bar replaces it while it shows.
            with suppress(OSError, ValueError, AttributeError):
                sys.stderr.write(f"{line}\n")
                sys.stderr.flush()
            written.set()


_handler = _StandardError()
drain_log = _handler.drain


def start_logging(log_format: str) -> None:
    _handler.setFormatter(_Json() if log_format == "json" else _Text())
    logger = logging.getLogger("ded_stream")
    logger.handlers = [_handler]
    logger.setLevel(logging.INFO)
    # Other libraries' logs and Python's warnings take the same way.
    logging.lastResort = _handler
    warnings.showwarning = lambda message, *where, **more: logger.warning("%s", message)


def show_failure(message: str) -> None:
    """A command's last message, in the log's format if that is JSON."""
    if isinstance(_handler.formatter, _Json):
        logging.getLogger("ded_stream").error("%s", message)
    else:
        _handler.write(f"ded-stream: {_printable_lines(message)}")


def allow_any_encoding() -> None:
    """Spell out what the output's encoding lacks, as cp1252 lacks σ, rather than fail."""
    codecs.register_error("ded-stream", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="ded-stream")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    char = error.object[error.start]
    return _SPELLINGS.get(char) or ascii(char)[1:-1], error.start + 1


def _printable_lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))
