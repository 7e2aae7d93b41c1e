"""The released path of `ded_stream.taggers.raster`."""
