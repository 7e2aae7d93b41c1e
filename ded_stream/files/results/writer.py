"""What the result formats share."""

import json
import shutil
import tempfile
from abc import ABC, abstractmethod
from pathlib import Path
from typing import IO, Any

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Array, Floats
from ded_stream.model.frame import Frame
from ded_stream.model.geometry import points_from_depth

FORMAT_VERSION = 1


def description(frame: Frame) -> dict[str, Any]:
    """What a file says about its frames. `period_s` is NaN where a span tells no time."""
    return {
        "format": "ded-stream results",
        "format_version": FORMAT_VERSION,
        "stream": frame.stream.replace("\0", " "),
        "period_s": frame.period_s or float("nan"),
        "settings": json.dumps(dict(frame.settings)),
        "warnings": json.dumps(frame.warnings),
    }


class Writer(ABC):
    """Writes frames, all alike, to a draft. `finish` is called only after at least one."""

    def __init__(self, path: Path, field_of_view: tuple[float, float] | None) -> None:
        self.path = path

    def check_room(self, frame: Frame) -> None:  # noqa: B027 (most formats have no limit)
        """Raise DedStreamError if the format cannot hold this frame too."""

    @abstractmethod
    def add(self, frame: Frame) -> None: ...

    @abstractmethod
    def finish(self) -> None:
        """Complete the file."""

    def close(self) -> None:  # noqa: B027 (most formats hold nothing open)
        """Release what is open, finished or not."""


class LastFrameWriter(Writer):
    """For formats that hold one frame."""

    frame: Frame

    def add(self, frame: Frame) -> None:
        self.frame = frame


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
        points, tables = [], []
        for number, fields in enumerate(surfaces, 1):
            valid = fields.pop("valid").astype(bool) & np.isfinite(fields["depth"])
            row, column = np.nonzero(valid)
            table = {name: image[valid] for name, image in fields.items()}
            table |= {"row": row.astype(np.uint32), "column": column.astype(np.uint32)}
            if len(surfaces) > 1:
                table["surface"] = np.full(len(row), number, np.uint8)
            tables.append(table)
            points.append(points_from_depth(fields["depth"], self.field_of_view)[valid])
        attributes = {name: np.concatenate([each[name] for each in tables]) for name in tables[0]}
        return np.concatenate(points), attributes


class StackWriter(Writer):
    """For formats that store each field in one piece: frames wait on disk, a file a field."""

    first: Frame

    def __init__(self, path: Path, field_of_view: tuple[float, float] | None) -> None:
        super().__init__(path, field_of_view)
        self.spans: list[tuple[int, int]] = []
        self._spools: dict[str, IO[bytes]] = {}

    def add(self, frame: Frame) -> None:
        if not self.spans:
            self.first = frame
            for name in frame.fields:
                self._spools[name] = tempfile.TemporaryFile(dir=self.path.parent)  # noqa: SIM115
        for name, spool in self._spools.items():
            spool.write(frame[name].astype(self.first[name].dtype, copy=False).tobytes())
        self.spans.append(frame.span)

    def copy_stack(self, name: str, target: IO[bytes]) -> None:
        """Write a field's bytes, in the order (frame, row, column)."""
        self._spools[name].seek(0)
        shutil.copyfileobj(self._spools[name], target)

    def close(self) -> None:
        for spool in self._spools.values():
            spool.close()
