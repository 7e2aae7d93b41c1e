"""Counts as multipart messages, from ingest to the worker. The arrays are not copied."""

from collections.abc import Sequence

import msgpack
import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.model.bins import MAX_BINS, Bins
from ded_stream.model.counts import STEP_DOWN, Counts, Dense, Sparse
from ded_stream.model.rig import with_earlier_mask
from ded_stream.model.warnings import read_warnings
from ded_stream.wire.packets import Part, decode_rig, encode_rig

VERSION = 3
"""In version 1 both dense arrays have the size that `dense` gives, 4 or 8. For 1 and 2, see
`with_earlier_mask`."""

_TIMES = ("time_s", "window_s", "every_s")


def encode_counts(counts: Counts, version: int = 1) -> list[Part]:
    """`version` is the newest that the reader knows."""
    bins = counts.bins
    cells = counts.cells
    version = min(max(version, 1), VERSION)
    if version == 1 and isinstance(cells, Dense):
        dtype = np.result_type(np.int32, *cells)
        cells = Dense(*(part.astype(dtype, copy=False) for part in cells))
    rig = bins.rig
    if version < 3 and with_earlier_mask(rig) is not rig:
        rig = rig.replace(dead_time_s=rig.mask_s, electronics_dead_time_s=None)
    header = {
        "v": version,
        "stream": counts.stream,
        "run": counts.run,
        "span": counts.span,
        "final": counts.final,
        "bins": [bins.first_tick, bins.width, bins.count],
        "dense": cells.detected.itemsize if isinstance(cells, Dense) else 0,
        "warnings": counts.warnings,
    } | {name: getattr(counts, name) for name in _TIMES}
    arrays = (counts.base, counts.photons, *cells)
    views = (array.reshape(-1).view(np.uint8).data for array in arrays)
    return [msgpack.packb(header), encode_rig(rig), *views]


def decode_counts(parts: Sequence[Part]) -> Counts:
    """Raises DedStreamError unless the arrays are safe for a kernel to read."""
    try:
        header = msgpack.unpackb(parts[0])
        if header["v"] not in range(1, VERSION + 1):
            raise ValueError(f"their version is {header['v']!r}, not 1 to {VERSION}")
        rig = decode_rig(bytes(parts[1]))
        bins = Bins(with_earlier_mask(rig) if header["v"] < 3 else rig, *map(int, header["bins"]))
        if not (0 < bins.count <= MAX_BINS and bins.width > 0 and bins.first_tick >= 0):
            raise ValueError("their bins make no sense")
        pixels = bins.rig.pixels
        base, photons = (_array(part, "<i8").reshape(pixels) for part in parts[2:4])
        cells: Dense | Sparse
        if header["dense"]:
            cells = Dense(*(_count_array(part, pixels, bins.count) for part in parts[4:]))
        else:
            cells = Sparse(_array(parts[4], "<i8").reshape(pixels + 1), _array(parts[5], "<u4"))
            _check_sparse(cells, bins.count)
        first, end = map(int, header["span"])
        names = str(header["stream"]), str(header["run"])
        warnings = tuple(read_warnings(header.get("warnings", [])))
        times = (None if header.get(name) is None else float(header[name]) for name in _TIMES)
        final = bool(header["final"])
        return Counts(bins, *names, (first, end), final, base, photons, cells, warnings, *times)
    except (ValueError, TypeError, LookupError, OverflowError) as error:
        raise DedStreamError(f"unreadable counts: {error}") from None


def _array(part: Part, dtype: str) -> np.ndarray:
    return np.require(np.frombuffer(part, dtype), requirements="A")


def _count_array(part: Part, pixels: int, bins: int) -> np.ndarray:
    """Its length tells its integers' size."""
    return _array(part, f"<i{len(part) // (pixels * bins)}").reshape(pixels, bins)


def _check_sparse(cells: Sparse, bins: int) -> None:
    starts, entries = cells
    rising = starts[0] == 0 and starts[-1] == len(entries) and np.all(starts[1:] >= starts[:-1])
    if not rising or entries.max(initial=0) > (bins - 1) << 2 | STEP_DOWN:
        raise ValueError("an entry is out of range")
