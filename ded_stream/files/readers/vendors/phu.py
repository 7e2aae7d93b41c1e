"""PicoQuant's PHU files: one or more curves, each with its own settings."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from ded_stream.files.readers.variables import Variables, check_count, mapped

NAME = "PicoQuant PHU"

_MAX_HEADER = 2**25


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(b"PQHISTO\0")


def load(path: Path) -> Variables:
    from ptufile import PhuFile

    with path.open("rb") as file, PhuFile(io.BytesIO(file.read(_MAX_HEADER))) as header:
        tags = header.tags
    variables: Variables = {}
    for curve, offset in enumerate(tags["HistResDscr_DataOffset"]):
        check_count(variables, 0)
        bins = _setting(tags, "HistogramBins", curve)
        if not 0 < offset < offset + 4 * bins <= path.stat().st_size:
            raise ValueError(f"curve {curve} should have {bins:,} bins")
        variables[f"curve{curve}.histograms"] = mapped(path, offset, (bins,), "<u4", order="C")
        tick_s = _setting(tags, "MDescResolution", curve) or tags.get("MeasDesc_Resolution", 0.0)
        rate = _setting(tags, "SyncRate", curve)
        pulses = round(rate * _setting(tags, "MDescStopAfter", curve) / 1e3)
        settings = {
            "tick_s": float(f"{tick_s:.6e}"),  # It has passed through single precision.
            "period_s": 1 / rate if rate else 0,
            "pulses": pulses if pulses < 2**32 else 0,
        }
        variables |= {f"curve{curve}.{key}": np.array(v) for key, v in settings.items() if v > 0}
    return variables


def _setting(tags: dict[str, Any], name: str, curve: int) -> Any:
    values = tags.get(f"HistResDscr_{name}", [])
    return values[curve] if curve < len(values) else 0
