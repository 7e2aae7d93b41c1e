"""The released path of `ded_stream.taggers.raster`."""

from ded_stream.taggers.raster import Raster, Scanner, marker_bit

__all__ = ["Raster", "Scanner", "marker_bit"]
