"""HDF5, with the dimension scales that make it a netCDF-4 file to xarray."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ded_stream.files.results.saved import SavedFrame, check_format
from ded_stream.files.results.writer import GrowingWriter, time_of
from ded_stream.model.frame import Frame

_CHUNK_PIXELS = 2**18


class Hdf5Writer(GrowingWriter):
    def __init__(self, path: Path, field_of_view: tuple[float, float] | None) -> None:
        super().__init__(path, field_of_view)
        self._file = h5py.File(self.file, "w", track_order=True, rdcc_nbytes=0)
        self._growing: dict[str, Any] = {}
        self._attributes: dict[str, str] = {}

    def add(self, frame: Frame) -> None:
        if not self._growing:
            self._lay_out(frame)
        for name, value in self.about.items():
            if self._attributes.get(name) != str(value):
                self._attributes[name] = str(value)
                self._file.attrs.modify(name, value)
        index = len(self._growing["frame"])
        own = {"span_start": frame.span[0], "span_end": frame.span[1], "time_s": time_of(frame)}
        for name, value in {**frame.fields, **own, "frame": index}.items():
            self._growing[name].resize(index + 1, axis=0)
            self._growing[name][index] = value
        self._file.flush()
        self.file.commit()

    def close(self) -> None:
        try:
            self._file.close()
        finally:
            super().close()

    def _lay_out(self, frame: Frame) -> None:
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
        datasets.append(self._create("time_s", (), np.float64, "s"))
        for dataset in datasets:
            for dimension, scale in zip(dataset.dims, scales, strict=False):
                dimension.attach_scale(scale)

    def _create(self, name: str, shape: tuple[int, ...], dtype: Any, units: str) -> Any:
        """A dataset that grows by one array of `shape` per frame."""
        chunks: tuple[int, ...] = (256,)
        if shape:
            rows, columns = shape
            chunk_rows = min(rows, max(1, _CHUNK_PIXELS // columns))
            chunks = (max(1, 256 // (rows * columns)), chunk_rows, columns)
        dataset = self._file.create_dataset(
            name, (0, *shape), dtype, maxshape=(None, *shape), chunks=chunks, track_times=False
        )
        dataset.attrs["units"] = units
        self._growing[name] = dataset
        return dataset


def read_last(path: Path) -> SavedFrame:
    with h5py.File(path, "r") as file:
        about = dict(file.attrs)
        check_format(path, about)
        stacks = {name: data for name, data in file.items() if data.ndim == 3}
        last = min(len(data) for data in (*stacks.values(), file["span_end"])) - 1
        return SavedFrame(
            about,
            {name: data[last] for name, data in stacks.items()},
            {name: data.attrs["units"] for name, data in stacks.items()},
            (file["span_start"][last], file["span_end"][last]),
            file["time_s"][last] if "time_s" in file else np.nan,
        )
