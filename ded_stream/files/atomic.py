"""Files that appear whole or not at all, and never at the cost of a user's older file."""

import hashlib
import logging
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count, takewhile
from pathlib import Path

from ded_stream.errors import DedStreamError
from ded_stream.signals import interruptions_held

log = logging.getLogger(__name__)

_MAT_HEADER_BYTES = 116  # Free text, which holds the time of writing.


class Draft:
    """A new file, which has a hidden name beside its destination until it is published.

    It has the destination's suffix. Raises DedStreamError if the folder cannot be written.
    """

    def __init__(self, destination: Path) -> None:
        self.is_published = False
        # Write through a link, rather than replace it.
        self._target = (
            Path(os.path.realpath(destination)) if destination.is_symlink() else destination
        )
        self._backup: Path | None = None
        if not self._target.parent.is_dir():
            raise DedStreamError(
                f"cannot write {destination}: there is no folder {self._target.parent}"
            )
        if self._target.exists() and not self._target.is_file():
            raise DedStreamError(
                f"cannot write {destination}: it is not a plain file. Choose another name"
            )
        hidden = f".{self._target.stem[:40]}.{secrets.token_hex(4)}.partial{destination.suffix}"
        self.path = self._target.with_name(hidden)
        try:
            self.path.touch(exist_ok=False)
        except OSError as error:
            raise DedStreamError(f"cannot write {destination}: {error.strerror}") from None

    def sync(self) -> None:
        """Without this, a power cut could leave the new name on no data."""
        with self.path.open("rb+") as file:
            os.fsync(file.fileno())

    def publish(self) -> None:
        """Give the file its name. A different file of that name is kept as a backup."""
        target = self._target
        try:
            if target.exists() and not _is_copy(target, self.path):
                self._back_up()
            self.path = self.path.replace(target)
        except OSError as error:
            self._restore_backup()
            self.path = self.path.rename(_unused_name(target, "new"))
            log.warning(
                "%s cannot be replaced (%s), perhaps as another program has it open. Saved as %s.",
                *(target, error.strerror or error, self.path),
            )
        self.is_published = True
        if self._backup is not None:
            log.warning("The earlier %s is kept as %s.", target, self._backup)

    def overwrite(self) -> None:
        """Give the file its name, and keep nothing of an older one."""
        self.path = self.path.replace(self._target)
        self.is_published = True

    def drop_needless_backup(self) -> None:
        """For a file that was published before it was complete, and has come out the same."""
        if self._backup is not None and _is_copy(self._backup, self.path):
            self._backup.unlink()
            log.warning("The result is unchanged, so %s is removed again.", self._backup)

    def discard(self) -> None:
        """Remove the file, unless it is published."""
        if not self.is_published:
            self.path.unlink(missing_ok=True)

    def _back_up(self) -> None:
        for earlier in _backups_of(self._target):
            if _is_copy(self._target, earlier):
                log.warning("The earlier %s is already kept as %s.", self._target, earlier)
                return
        self._backup = self._target.rename(_unused_name(self._target, "backup"))

    def _restore_backup(self) -> None:
        if self._backup is not None:
            with suppress(OSError):
                self._backup.rename(self._target)
                self._backup = None


@contextmanager
def saved_as(path: Path) -> Iterator[Path]:
    """Yield an empty draft, which becomes `path` if the block ends without an error.

    For files that a user names. Close the draft within the block. See `Draft.publish`.
    """
    draft = Draft(path)
    try:
        yield draft.path
        with interruptions_held():
            draft.sync()
            draft.publish()
    finally:
        draft.discard()


@contextmanager
def written_whole(path: Path) -> Iterator[Path]:
    """As `saved_as`, for the program's own state: the older file is simply replaced."""
    draft = Draft(path)
    try:
        yield draft.path
        draft.sync()
        draft.overwrite()
    finally:
        draft.discard()


def _numbered_names(path: Path, word: str) -> Iterator[Path]:
    stem = os.fsencode(path.stem)[:200].decode(errors="ignore")
    return (path.with_name(f"{stem}.{word}-{number}{path.suffix}") for number in count(1))


def _unused_name(path: Path, word: str) -> Path:
    return next(name for name in _numbered_names(path, word) if not os.path.lexists(name))


def _backups_of(path: Path) -> Iterator[Path]:
    return takewhile(Path.is_file, _numbered_names(path, "backup"))


def _is_copy(path: Path, other: Path) -> bool:
    """False where that cannot be told."""
    try:
        return path.stat().st_size == other.stat().st_size and _digest(path) == _digest(other)
    except OSError:
        return False


def _digest(path: Path) -> bytes:
    with path.open("rb") as file:
        if not file.read(_MAT_HEADER_BYTES).startswith(b"MATLAB "):
            file.seek(0)
        return hashlib.file_digest(file, "sha256").digest()
