"""A binary PLY point cloud."""

import json

import numpy as np

from ded_stream.files.results.writer import FORMAT_VERSION, CloudWriter

_TYPES = {"<f8": "double", "<f4": "float", "<u4": "uint", "|u1": "uchar"}


class PlyWriter(CloudWriter):
    def finish(self) -> None:
        points, attributes = self.cloud()
        columns = dict(zip("xyz", points.T.astype(np.float32), strict=True)) | attributes
        # PLY has no 64-bit integer.
        kinds = {
            name: values.dtype.str if values.dtype.str in _TYPES else "<f8"
            for name, values in columns.items()
        }
        vertices = np.empty(len(points), list(kinds.items()))
        for name, values in columns.items():
            vertices[name] = values
        units = dict.fromkeys("xyz", "m") | dict(self.frame.units)
        header = [
            "ply",
            "format binary_little_endian 1.0",
            f"comment ded-stream results, format_version {FORMAT_VERSION}",
            "comment x ahead, y left, z up; field of view {:g} x {:g} degrees".format(
                *self.field_of_view
            ),
            f"comment stream {json.dumps(self.frame.stream)}",
            f"comment run {json.dumps(self.frame.run)}",
            *(f"comment warning {json.dumps(warning)}" for warning in self.frame.warnings),
            *(f"comment units {name} {json.dumps(units[name])}" for name in kinds if name in units),
            f"element vertex {len(points)}",
            *(f"property {_TYPES[kind]} {name}" for name, kind in kinds.items()),
            "end_header\n",
        ]
        with self.path.open("wb") as file:
            file.write("\n".join(header).encode("ascii", "replace"))
            file.write(vertices.tobytes())
