"""Frames to files: one module a format, chosen by the suffix."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ded_stream.errors import DedStreamError
from ded_stream.files.atomic import written_whole
from ded_stream.files.results.writer import Writer
from ded_stream.model.frame import Frame

log = logging.getLogger(__name__)

SUFFIXES = (".h5", ".hdf5", ".mat", ".npz", ".csv", ".png", ".ply", ".las")


class Results:
    """The frames of one stream, on their way to one file."""

    def __init__(self, path: Path, writer: Writer) -> None:
        self.frames = 0
        self.intact = True
        """False once a frame has been left half written."""
        self._path = path
        self._writer = writer
        self._first: Frame | None = None
        self._settings_changed = False

    def add(self, frame: Frame) -> None:
        """Raises DedStreamError, and changes nothing, if the frame is unlike the first."""
        first = self._first = self._first or frame
        for what, expected, found in (
            ("stream", first.stream, frame.stream),
            ("shape", tuple(first.shape), tuple(frame.shape)),
            ("fields", sorted(first.fields), sorted(frame.fields)),
            ("units", dict(first.units), dict(frame.units)),
        ):
            if found != expected:
                raise DedStreamError(
                    f"{self._path} holds frames with {what} {expected!r}, and cannot take one "
                    f"with {found!r}: save each to a file of its own (-o)"
                )
        if frame.settings != first.settings and not self._settings_changed:
            self._settings_changed = True
            log.warning("The settings have changed, and %s records only one set.", self._path)
        self._writer.check_room(frame)
        self.intact = False
        self._writer.add(frame)
        self.intact = True
        self.frames += 1


class _NothingToKeep(Exception):
    pass


def check_results(path: Path, *, field_of_view: tuple[float, float] | None = None) -> None:
    """Raise what `open_results` would raise at once, and write nothing."""
    with suppress(InterruptedError), open_results(path, field_of_view=field_of_view):
        raise InterruptedError


@contextmanager
def open_results(
    path: Path | str, *, field_of_view: tuple[float, float] | None = None
) -> Iterator[Results]:
    """Collect frames, and put the file in place when the block ends.

    A bad suffix or folder, a missing extra, or a point cloud without its `field_of_view`
    (horizontal and vertical degrees) raises DedStreamError at once. If the block fails, the frames
    already added are still saved. With no frame, an existing file is left alone.
    """
    path = Path(path)
    make_writer = _writer_for(path)
    failure: BaseException | None = None
    with suppress(_NothingToKeep), written_whole(path) as draft:
        writer = make_writer(draft, field_of_view)
        results = Results(path, writer)
        try:
            try:
                yield results
            except BaseException as error:
                failure = error
            if not (results.frames and results.intact):
                raise _NothingToKeep
            writer.finish()
        finally:
            with suppress(OSError, RuntimeError):  # `finish` has flushed all that is to be kept.
                writer.close()
    if failure is not None:
        if results.frames and results.intact:
            log.warning("Stopped early: %s was saved after %d frames.", path, results.frames)
        raise failure
    if not (results.frames and results.intact):
        log.warning("%s was not written: there was no whole frame to save.", path)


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
