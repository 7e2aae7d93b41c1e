"""NumPy's archive: an array a field, shaped (frame, row, column)."""

import json
import zipfile

import numpy as np
from numpy.lib import format as npy

from ded_stream.files.results.writer import StackWriter, description


class NpzWriter(StackWriter):
    def finish(self) -> None:
        first = self.first
        extras = description(first) | {
            "units": json.dumps(dict(first.units)),
            "span": np.array(self.spans, np.uint64),
        }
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
