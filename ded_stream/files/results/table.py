"""CSV: a line for each pixel of each frame, under one line of names."""

import csv
import io
from pathlib import Path

import numpy as np

from ded_stream.files.results.writer import FORMAT_VERSION, GrowingWriter
from ded_stream.model.frame import Frame

_LINES_AT_ONCE = 2**14


class CsvWriter(GrowingWriter):
    def __init__(self, path: Path, field_of_view: tuple[float, float] | None) -> None:
        super().__init__(path, field_of_view)
        self._names: list[str] = []
        self._frames = 0

    def add(self, frame: Frame) -> None:
        if not self._frames:
            self._names = list(frame.fields)
            names = ["frame", "row", "column", *self._names, "span_start", "span_end"]
            header = io.StringIO()
            csv.writer(header, lineterminator="\n").writerow([*names, "format_version"])
            self.file.write(header.getvalue().encode())
        columns = [*np.indices(frame.shape), *(frame[name] for name in self._names)]
        columns = [column.ravel() for column in columns]
        # Nine digits bring a float32 back exactly.
        cells = ",".join("%.9g" if column.dtype.kind == "f" else "%d" for column in columns)
        line = f"{self._frames},{cells},{frame.span[0]},{frame.span[1]},{FORMAT_VERSION}\n"
        for start in range(0, len(columns[0]), _LINES_AT_ONCE):
            block = (column[start : start + _LINES_AT_ONCE].tolist() for column in columns)
            self.file.write("".join(line % values for values in zip(*block, strict=True)).encode())
        self.file.commit()
        self._frames += 1
