"""NumPy's archive: one array per field, shaped (frame, row, column)."""

import json
import zipfile
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from ded_stream.files.results.saved import SavedFrame, check_format
from ded_stream.files.results.writer import StackWriter


class NpzWriter(StackWriter):
    def finish(self) -> None:
        first = self.first
        extras = self.extras() | {"units": json.dumps(self.units())}
        with zipfile.ZipFile(self.path, "w") as archive:
            for name, image in first.fields.items():
                header = npy.header_data_from_array_1_0(np.empty(0, image.dtype))
                header["shape"] = (len(self.spans), *map(int, first.shape))
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array_header_1_0(member, header)
                    self.copy_stack(name, member)
            for name, value in extras.items():
                with archive.open(f"{name}.npy", "w") as member:
                    npy.write_array(member, np.asarray(value), allow_pickle=False)


def read_last(path: Path) -> SavedFrame:
    with np.load(path, allow_pickle=False) as archive:
        check_format(path, archive)
        units = json.loads(archive["units"].item())
        others = {name: archive[name] for name in archive if name not in units}
        return SavedFrame(
            {name: value.item() for name, value in others.items() if value.ndim == 0},
            {name: archive[name][-1].copy() for name in units},
            units,
            others["span"][-1],
            others["time_s"][-1] if "time_s" in others else np.nan,
        )
