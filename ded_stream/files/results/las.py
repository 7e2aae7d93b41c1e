"""A LAS 1.4 point cloud, with the frame's fields as extra dimensions."""

import math

import numpy as np

from ded_stream.errors import import_extra
from ded_stream.files.results.writer import FORMAT_VERSION, CloudWriter

laspy = import_extra("laspy", extra="las", purpose="writing a .las file")

_FINEST_STEP_M = 1e-6
_MAX_RECORD_BYTES = 2**16 - 1


class LasWriter(CloudWriter):
    def finish(self) -> None:
        points, attributes = self.cloud()
        header = laspy.LasHeader(version="1.4", point_format=6)
        header.generating_software = f"ded-stream results {FORMAT_VERSION}"
        header.global_encoding.wkt = True  # Required of this point format.
        if len(points):  # Coordinates are 32-bit steps from an offset.
            header.offsets = np.floor(points.min(axis=0))
            step = max(float((points - header.offsets).max()) / 2e9, _FINEST_STEP_M)
            header.scales = np.full(3, 10.0 ** math.ceil(math.log10(step)))
        header.add_extra_dims(
            [
                laspy.ExtraBytesParams(name, values.dtype, self.frame.units.get(name, "")[:31])
                for name, values in attributes.items()
            ]
        )
        cloud = laspy.LasData(header, laspy.ScaleAwarePointRecord.zeros(len(points), header=header))
        cloud.x, cloud.y, cloud.z = points.T
        found = np.sum([fields["valid"] for fields in self.frame.surfaces()], axis=0)
        cloud.return_number[:] = attributes.get("surface", np.ones(len(points), np.uint8))
        cloud.number_of_returns[:] = found[attributes["row"], attributes["column"]].astype(np.uint8)
        for name, values in attributes.items():
            cloud[name] = values
        # Viewers shade by intensity, which has no unit: the brightest point takes the top value.
        brightness = np.nan_to_num(attributes["reflectivity"], posinf=0).clip(0)
        cloud.intensity = np.rint(brightness / (brightness.max(initial=0) or 1) * 65535)
        about = self.as_json(field_of_view=self.field_of_view)
        record = laspy.VLR("ded-stream", FORMAT_VERSION, "JSON", about.encode())
        if len(record.record_data) <= _MAX_RECORD_BYTES:
            cloud.vlrs.append(record)
        else:  # A long measured pulse.
            cloud.evlrs = laspy.vlrs.vlrlist.VLRList([record])
        cloud.write(self.path)
