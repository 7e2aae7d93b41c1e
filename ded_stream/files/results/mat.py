"""MATLAB's format 5: an array a field, shaped (row, column, frame), so one frame is a matrix."""

import io
from typing import Any

import numpy as np
from scipy.io import savemat

from ded_stream.errors import DedStreamError
from ded_stream.files.results.writer import StackWriter, description
from ded_stream.model.frame import Frame

MAX_VARIABLE_BYTES = 2**31 - 2**10


class MatWriter(StackWriter):
    def check_room(self, frame: Frame) -> None:
        largest = max(image.nbytes for image in frame.fields.values())
        if largest * (len(self.spans) + 1) > MAX_VARIABLE_BYTES:
            raise DedStreamError("a .mat file holds at most 2 GB a field: save to .h5 (-o)")

    def finish(self) -> None:
        first = self.first
        extras = description(first) | {
            "units": dict(first.units),
            "span": np.array(self.spans, np.uint64),
        }
        file: Any  # SciPy appends to an open file, though its stubs know only of paths.
        with self.path.open("wb") as file:
            savemat(file, extras, long_field_names=True)
            for name, image in first.fields.items():  # Only one field is in memory at a time.
                raw = io.BytesIO()
                self.copy_stack(name, raw)
                stack = np.frombuffer(raw.getbuffer(), image.dtype).reshape(-1, *first.shape)
                savemat(file, {name: np.moveaxis(stack, 0, -1)})
