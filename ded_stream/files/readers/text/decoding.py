"""Text as people's programs save it."""

import codecs
from pathlib import Path
from typing import TextIO

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HEAD_BYTES = 256


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not Unicode are most often Windows' Western code page, with its µ."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("ded_stream.western", _as_western)


def encoding_of(head: bytes) -> str:
    """The encoding of a file that starts with `head`."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:_HEAD_BYTES:2], head[1:_HEAD_BYTES:2]
    for letters, zeros, encoding in ((even, odd, "utf-16-le"), (odd, even, "utf-16-be")):
        if 0 not in letters and zeros.count(0) > len(zeros) / 2:
            return encoding
    return "utf-8-sig"


def text_of(head: bytes) -> str | None:
    """The start of a file as text, or None if it is binary."""
    text = head.decode(encoding_of(head), "ignore")
    return None if any(char < " " and char not in "\t\n\r\f\x1a" for char in text) else text


def open_text(path: Path) -> TextIO:
    """Open for reading, with every kind of line end read as one."""
    with path.open("rb") as file:
        encoding = encoding_of(file.read(_HEAD_BYTES))
    return path.open(encoding=encoding, errors="ded_stream.western")
