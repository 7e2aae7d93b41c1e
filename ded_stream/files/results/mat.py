"""MATLAB's format 5: one array per field, shaped (row, column, frame), so one frame is a matrix."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, savemat

from ded_stream.errors import DedStreamError
from ded_stream.files.results.saved import SavedFrame, check_format
from ded_stream.files.results.writer import StackWriter
from ded_stream.model.frame import Frame

MAX_VARIABLE_BYTES = 2**31 - 2**10


class MatWriter(StackWriter):
    def check_room(self, frame: Frame) -> None:
        largest = max(image.nbytes for image in frame.fields.values())
        if largest * (len(self.spans) + 1) > MAX_VARIABLE_BYTES:
            raise DedStreamError("a .mat file holds at most 2 GB per field: save to .h5 (-o)")

    def finish(self) -> None:
        first = self.first
        extras = self.extras() | {"units": self.units()}
        file: Any  # SciPy appends to an open file, though its stubs know only of paths.
        with self.path.open("wb") as file:
            savemat(file, extras, long_field_names=True)
            for name, image in first.fields.items():  # Only one field is in memory at a time.
                raw = io.BytesIO()
                self.copy_stack(name, raw)
                stack = np.frombuffer(raw.getbuffer(), image.dtype).reshape(-1, *first.shape)
                savemat(file, {name: np.moveaxis(stack, 0, -1)})


def read_last(path: Path) -> SavedFrame:
    def read(*names: str, **options: Any) -> dict[str, Any]:
        return dict(loadmat(str(path), appendmat=False, variable_names=names, **options))

    names = ("format", "format_version", "stream", "run", "final", "period_s", "settings")
    found = read(*names, "warnings", "units", simplify_cells=True)
    about = {name: _empty_as_text(value) for name, value in found.items()}
    check_format(path, about)
    units = {name: _empty_as_text(unit) for name, unit in about["units"].items()}
    times = read("span", "time_s")
    return SavedFrame(
        about,
        {name: np.atleast_3d(read(name)[name])[..., -1].copy() for name in units},
        units,
        times["span"][-1],
        times["time_s"].flat[-1] if "time_s" in times else np.nan,
    )


def _empty_as_text(value: Any) -> Any:
    """SciPy reads empty text as an empty array."""
    return "" if isinstance(value, np.ndarray) and not value.size else value
