"""What `calibrate` saves: a settings file, and beside it the pulse and the corrections."""

import json
import math
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.atomic import saved_as
from ded_stream.model.arrays import Array
from ded_stream.model.corrections import Corrections
from ded_stream.model.rig import MAX_PIXELS, PulseSamples

VERSION = 1

_VERSION_KEY = "ded_stream_corrections"
_MAX_BYTES = 10 * MAX_PIXELS
_DAMAGE = (OSError, ValueError, EOFError, MemoryError, RuntimeError, zipfile.BadZipFile, zlib.error)


def read_corrections(path: Path | str) -> Corrections:
    """Raises DedStreamError unless `calibrate` wrote the file."""
    refusal = f"{path} (--corrections) is damaged, or not from `ded-stream calibrate --distance`"
    with Path(path).open("rb") as file:
        try:
            arrays = _arrays(file)
        except _DAMAGE:
            raise DedStreamError(refusal) from None

    def checked(name: str, kinds: str, dimensions: int) -> Array:
        array = arrays.get(name, np.array(math.nan))
        if (
            array.dtype.kind not in kinds
            or array.ndim != dimensions
            or not np.isfinite(array).all()
        ):
            raise DedStreamError(refusal)
        return array

    if (version := int(checked(_VERSION_KEY, "iu", 0))) != VERSION:
        raise DedStreamError(f"{path} (--corrections) is of version {version}: upgrade ded-stream")
    return Corrections(
        float(checked("time_zero_s", "f", 0)),
        checked("offsets_s", "f", 2).astype(np.float64) if "offsets_s" in arrays else None,
        checked("hot", "b", 2) if "hot" in arrays else None,
    )


def _arrays(file: BinaryIO) -> dict[str, Array]:
    arrays = {}
    with zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) <= _MAX_BYTES:
            for name in archive.namelist():
                with archive.open(name) as member:
                    array = np.lib.format.read_array(member, allow_pickle=False)
                arrays[name.removesuffix(".npy")] = array
    return arrays


def write_corrections(path: Path, corrections: Corrections) -> None:
    images = {"offsets_s": corrections.offsets_s, "hot": corrections.hot}
    arrays = {name: image for name, image in images.items() if image is not None}
    arrays |= {_VERSION_KEY: np.array(VERSION), "time_zero_s": np.array(corrections.time_zero_s)}
    with saved_as(path) as draft, draft.open("wb") as file:
        np.savez_compressed(file, **arrays)  # type: ignore[arg-type]


def write_pulse(path: Path, pulse: PulseSamples) -> None:
    """Two columns of text. Zeros on either side tell a reader that no floor is left."""
    values = np.pad(pulse.values, max(8, len(pulse.values) // 2))
    rows = [f"{row * pulse.step_s * 1e9:.9g}\t{value:.6g}" for row, value in enumerate(values)]
    _write_lines(path, [f"# ded-stream pulse, version {VERSION}", "time_ns\tpulse", *rows])


def write_settings(path: Path, settings: Mapping[str, str | int], notes: list[str]) -> None:
    """Flat TOML, for --config. `notes` become comments."""
    lines = [f"# ded-stream settings, version {VERSION}", *(f"# {note}" for note in notes)]
    lines += [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in settings.items()]
    _write_lines(path, lines)


def _write_lines(path: Path, lines: list[str]) -> None:
    with saved_as(path) as draft:
        draft.write_text("\n".join([*lines, ""]), encoding="utf-8")
