"""Frames to files and back: one module per format, chosen by the suffix."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

from ded_stream.errors import DedStreamError
from ded_stream.files.atomic import Draft
from ded_stream.files.readers.variables import refusing_damage
from ded_stream.files.results.writer import GrowingWriter, Writer, description
from ded_stream.model.frame import Frame
from ded_stream.signals import interruptions_held

__all__ = ["SUFFIXES", "Results", "check_results", "description", "load", "open_results"]

log = logging.getLogger(__name__)

SUFFIXES = (".h5", ".hdf5", ".mat", ".npz", ".csv", ".png", ".ply", ".las")

_MAX_CHANGES = 256


class Results:
    """The frames of one stream, on their way to one file. `open_results` makes it.

    Attributes:
        frames: How many have been added.
        intact: False once one has failed to be written. Those before it are still saved.
    """

    def __init__(self, path: Path, writer: Writer, draft: Draft | None = None) -> None:
        self.frames = 0
        self.intact = True
        self._path = path
        self._writer = writer
        self._draft = draft
        self._last: Frame | None = None
        self._changes: list[dict[str, Any]] = []

    def add(self, frame: Frame) -> None:
        """Add a frame.

        Args:
            frame: Of the same stream, shape, fields and units as those before.

        Raises:
            DedStreamError: If it is unlike them. Nothing changes.
            OSError: If the disk is full.
        """
        self._check(frame)
        changes = [*self._changes, *self._change_at(frame)][:_MAX_CHANGES]
        with interruptions_held():
            before = self._writer.about
            self._writer.about = description(frame) | {"changes": json.dumps(changes)}
            try:
                self._writer.add(frame)
            except BaseException:
                self._writer.about = before
                self.intact = False
                raise
            self._last = frame
            self._changes = changes
            self.frames += 1
            if not frame.final:
                self.publish()

    def publish(self) -> None:
        """Give an .h5 or .csv file its name now, so that even a kill leaves the frames so far."""
        draft, writer = self._draft, self._writer
        if draft and not draft.is_published and self.frames and isinstance(writer, GrowingWriter):
            with interruptions_held():
                writer.file.release()
                draft.publish()
                writer.file.resume(draft.path)

    def _check(self, frame: Frame) -> None:
        last = self._last or frame
        for what, expected, found in (
            ("stream", last.stream, frame.stream),
            ("shape", tuple(last.shape), tuple(frame.shape)),
            ("fields", sorted(last.fields), sorted(frame.fields)),
            ("units", dict(last.units), dict(frame.units)),
        ):
            if found != expected:
                raise DedStreamError(
                    f"{self._path} holds frames with {what} {expected!r}, and cannot take one "
                    f"with {found!r}: save each to a file of its own (-o)"
                )
        if not self.intact:
            raise DedStreamError(f"{self._path} can take no more frames: writing one failed")
        self._writer.check_room(frame)

    def _change_at(self, frame: Frame) -> list[dict[str, Any]]:
        """The run, settings or warnings that held until this frame, if any of them ends here."""
        last = self._last or frame
        ended: dict[str, Any] = {}
        if frame.run != last.run:
            ended["run"] = last.run
        if frame.settings != last.settings:
            ended["settings"] = dict(last.settings)
        if _codes_of(frame) != _codes_of(last):
            ended["warnings"] = last.warnings
        return [{"before_frame": self.frames, **ended}] if ended else []


def _codes_of(frame: Frame) -> set[str]:
    return {warning["code"] for warning in frame.warnings}


def check_results(path: Path, *, field_of_view: tuple[float, float] | None = None) -> None:
    """Raise what `open_results` would raise at once, given the same arguments. Write nothing."""
    with suppress(InterruptedError), open_results(path, field_of_view=field_of_view):
        raise InterruptedError


@contextmanager
def open_results(
    path: PathLike[str] | str, *, field_of_view: tuple[float, float] | None = None
) -> Iterator[Results]:
    """Collect frames in a file, which is complete when the block ends.

    If the block fails, the frames already added are still saved. A different file of that name is
    kept under a backup name, or left alone if there was no frame.

    Args:
        path: Its suffix picks the format: one of `SUFFIXES`.
        field_of_view: The image's (width, height) in degrees. Point clouds need it.

    Raises:
        DedStreamError: At once, for a bad suffix or folder, a missing extra, or a point cloud
            with no `field_of_view`.
    """
    path = Path(path)
    make_writer = _writer_for(path)
    draft = Draft(path)
    try:
        writer = make_writer(draft.path, field_of_view)
        results = Results(path, writer, draft)
        try:
            yield results
        except BaseException:
            if _complete(results, writer, draft):
                log.warning(
                    "Stopped early: %s was saved after %d frames.", draft.path, results.frames
                )
            raise
        if not _complete(results, writer, draft):
            log.warning("%s was not written: there was no whole frame to save.", path)
    finally:
        draft.discard()


def _complete(results: Results, writer: Writer, draft: Draft) -> bool:
    """Whether there was anything to save."""
    with interruptions_held():
        try:
            if not results.frames:
                return False
            writer.finish()
        finally:
            with suppress(OSError, RuntimeError):  # All that is to be kept has been written.
                writer.close()
        draft.sync()
        if draft.is_published:
            draft.drop_needless_backup()
        else:
            draft.publish()
    return True


def load(path: PathLike[str] | str) -> Frame:
    """Return the last frame of a saved result, whichever release wrote it.

    Args:
        path: An .h5, .mat or .npz file from `estimate`, `watch` or `Frame.save`.

    Raises:
        DedStreamError: If the file is missing, damaged, or not a result.
    """
    path = Path(path)
    match path.suffix.lower():
        case ".h5" | ".hdf5":
            from ded_stream.files.results.hdf5 import read_last
        case ".mat":
            from ded_stream.files.results.mat import read_last
        case ".npz":
            from ded_stream.files.results.npz import read_last
        case _:
            raise DedStreamError(f"cannot load {path}: only .h5, .mat and .npz hold a whole frame")
    if not path.is_file():
        raise DedStreamError(f"there is no file {path}")
    with refusing_damage(path):
        return read_last(path).as_frame()


def _writer_for(path: Path) -> type[Writer]:
    """Imported late: matplotlib alone takes half a second to load."""
    match path.suffix.lower():
        case ".h5" | ".hdf5":
            from ded_stream.files.results.hdf5 import Hdf5Writer

            return Hdf5Writer
        case ".mat":
            from ded_stream.files.results.mat import MatWriter

            return MatWriter
        case ".npz":
            from ded_stream.files.results.npz import NpzWriter

            return NpzWriter
        case ".csv":
            from ded_stream.files.results.table import CsvWriter

            return CsvWriter
        case ".png":
            from ded_stream.files.results.picture import PngWriter

            return PngWriter
        case ".ply":
            from ded_stream.files.results.ply import PlyWriter

            return PlyWriter
        case ".las":
            from ded_stream.files.results.las import LasWriter

            return LasWriter
    raise DedStreamError(
        f"cannot tell a format from the name {path.name!r} (-o): "
        f"end it with one of {', '.join(SUFFIXES)}"
    )
