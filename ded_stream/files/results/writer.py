"""What the result formats share."""

import json
import shutil
import tempfile
from abc import ABC, abstractmethod
from pathlib import Path
from typing import IO, Any

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.results.journaled import JournaledFile
from ded_stream.model.arrays import Array, Floats
from ded_stream.model.frame import Frame, is_point
from ded_stream.model.geometry import points_from_depth

FORMAT = "ded-stream results"
FORMAT_VERSION = 1


def description(frame: Frame) -> dict[str, Any]:
    """Return what a file says about its last frame, as text and numbers.

    `settings` and `warnings` are JSON. `period_s` is NaN where a span tells no time.
    """
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "stream": frame.stream.replace("\0", " "),
        "run": frame.run.replace("\0", " "),
        "final": int(frame.final),
        "period_s": frame.period_s or float("nan"),
        "settings": json.dumps(dict(frame.settings)),
        "warnings": json.dumps(frame.warnings),
    }


def time_of(frame: Frame) -> float:
    return float("nan") if frame.time_s is None else frame.time_s


class Writer(ABC):
    """Writes frames, all alike, to a draft. `finish` is called only after at least one.

    `about` holds the file's description, up to date with the frame that is being added.
    """

    def __init__(self, path: Path, field_of_view: tuple[float, float] | None) -> None:
        self.path = path
        self.about: dict[str, Any] = {}

    def check_room(self, frame: Frame) -> None:  # noqa: B027 (most formats have no limit)
        """Raise DedStreamError if the format cannot hold this frame too."""

    @abstractmethod
    def add(self, frame: Frame) -> None:
        """If this fails, `finish` still completes the file with the frames before."""

    @abstractmethod
    def finish(self) -> None:
        """Complete the file."""

    def close(self) -> None:  # noqa: B027 (most formats hold nothing open)
        """Release what is open, finished or not."""


class GrowingWriter(Writer):
    """For formats whose file is complete after every frame."""

    def __init__(self, path: Path, field_of_view: tuple[float, float] | None) -> None:
        super().__init__(path, field_of_view)
        self.file = JournaledFile(path)

    def finish(self) -> None:
        pass

    def close(self) -> None:
        self.file.release()


class LastFrameWriter(Writer):
    """For formats that hold one frame."""

    frame: Frame

    def add(self, frame: Frame) -> None:
        self.frame = frame

    def as_json(self, **more: Any) -> str:
        times = {"period_s": self.frame.period_s, "time_s": self.frame.time_s}
        return json.dumps(description(self.frame) | times | more)


class CloudWriter(LastFrameWriter):
    """For point clouds: a point for each valid surface, with the frame's fields as attributes."""

    def __init__(self, path: Path, field_of_view: tuple[float, float] | None) -> None:
        if field_of_view is None:
            raise DedStreamError(
                "a point cloud needs the image's angles: give --field-of-view, such as 30x20"
            )
        points_from_depth(np.zeros((1, 1)), field_of_view)  # Refuse bad angles before any work.
        super().__init__(path, field_of_view)
        self.field_of_view = field_of_view

    def cloud(self) -> tuple[Floats, dict[str, Array]]:
        """(points, 3) positions in metres, and each point's attributes by name."""
        surfaces = self.frame.surfaces()
        tables = []
        for number, fields in enumerate(surfaces, 1):
            valid = is_point(fields)
            del fields["valid"]
            row, column = np.nonzero(valid)
            table = {name: image[valid] for name, image in fields.items()}
            table |= {"row": row.astype(np.uint32), "column": column.astype(np.uint32)}
            if len(surfaces) > 1:
                table["surface"] = np.full(len(row), number, np.uint8)
            tables.append(table)
        attributes = {name: np.concatenate([each[name] for each in tables]) for name in tables[0]}
        return self.frame.points(self.field_of_view), attributes


class StackWriter(Writer):
    """For formats that store each field in one piece: frames wait on disk, one file per field."""

    first: Frame

    def __init__(self, path: Path, field_of_view: tuple[float, float] | None) -> None:
        super().__init__(path, field_of_view)
        self.spans: list[tuple[int, int]] = []
        self.times_s: list[float] = []
        self._spools: dict[str, IO[bytes]] = {}

    def add(self, frame: Frame) -> None:
        if not self.spans:
            self.first = frame
            for name in frame.fields:
                self._spools[name] = tempfile.TemporaryFile(dir=self.path.parent)  # noqa: SIM115
        for name, spool in self._spools.items():
            spool.write(frame[name].astype(self.first[name].dtype, copy=False).tobytes())
            spool.flush()
        self.spans.append(frame.span)
        self.times_s.append(time_of(frame))

    def extras(self) -> dict[str, Any]:
        """All that the file holds beside the fields and their units."""
        return self.about | {"span": np.array(self.spans, np.uint64), "time_s": self.times_s}

    def units(self) -> dict[str, str]:
        return {name: self.first.units.get(name, "") for name in self.first.fields}

    def copy_stack(self, name: str, target: IO[bytes]) -> None:
        """Write a field's bytes, in the order (frame, row, column)."""
        self._spools[name].truncate(len(self.spans) * self.first[name].nbytes)
        self._spools[name].seek(0)
        shutil.copyfileobj(self._spools[name], target)

    def close(self) -> None:
        for spool in self._spools.values():
            spool.close()
