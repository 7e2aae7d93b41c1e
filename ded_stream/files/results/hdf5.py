"""HDF5, with the dimension scales that make it a netCDF-4 file to xarray."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ded_stream.files.results.writer import Writer, description
from ded_stream.model.frame import Frame

_CHUNK_PIXELS = 2**18


class Hdf5Writer(Writer):
    def __init__(self, path: Path, field_of_view: tuple[float, float] | None) -> None:
        super().__init__(path, field_of_view)
        self._file = h5py.File(path, "w", track_order=True, rdcc_nbytes=0)
        self._growing: dict[str, Any] = {}

    def add(self, frame: Frame) -> None:
        if not self._growing:
            self._lay_out(frame)
        index = len(self._growing["frame"])
        own = {"frame": index, "span_start": frame.span[0], "span_end": frame.span[1]}
        for name, value in {**frame.fields, **own}.items():
            self._growing[name].resize(index + 1, axis=0)
            self._growing[name][index] = value

    def finish(self) -> None:
        self._file.close()

    def close(self) -> None:
        self._file.close()

    def _lay_out(self, frame: Frame) -> None:
        self._file.attrs.update(description(frame))
        scales = [self._create("frame", (), np.int64, "1")]
        for name, length in zip(("row", "column"), frame.shape, strict=True):
            scales.append(self._file.create_dataset(name, data=np.arange(length)))
            scales[-1].attrs["units"] = "1"
        for scale in scales:
            scale.make_scale(scale.name.lstrip("/"))
        datasets = [
            self._create(name, frame.shape, image.dtype, frame.units.get(name, ""))
            for name, image in frame.fields.items()
        ]
        for name in ("span_start", "span_end"):
            datasets.append(self._create(name, (), np.uint64, "periods"))
        for dataset in datasets:
            for dimension, scale in zip(dataset.dims, scales, strict=False):
                dimension.attach_scale(scale)

    def _create(self, name: str, shape: tuple[int, ...], dtype: Any, units: str) -> Any:
        """A dataset that grows by one of `shape` a frame."""
        chunks: tuple[int, ...] = (256,)
        if shape:
            rows, columns = shape
            chunk_rows = min(rows, max(1, _CHUNK_PIXELS // columns))
            chunks = (max(1, 256 // (rows * columns)), chunk_rows, columns)
        dataset = self._file.create_dataset(
            name, (0, *shape), dtype, maxshape=(None, *shape), chunks=chunks
        )
        dataset.attrs["units"] = units
        self._growing[name] = dataset
        return dataset
