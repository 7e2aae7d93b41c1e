"""What the page is sent. These messages are private to it, and may change in any release."""

import json
import math
import re
import struct
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from ded_stream.estimation.profile import Curves, Profile
from ded_stream.files.results import open_results
from ded_stream.model.angles import Angles
from ded_stream.model.arrays import Array
from ded_stream.model.frame import Frame
from ded_stream.model.geometry import points_from_depth
from ded_stream.service.worker.latest import Latest, Result

MAX_POINTS = 100_000
_IMAGES = ("depth", "reflectivity", "valid")
_NANOSECOND = 1e-9


def status(latest: Latest, result: Result | None) -> str:
    """Ages are measured here, since the browser's clock may differ from ours."""
    report, now = latest.status(), time.time()
    streams = report.get("streams", {})
    figures = dict(streams.get(result.frame.stream, {})) if result else {}
    if figures.get("age_s") is not None:
        figures["age_s"] += now - report["time"]
    return _json(
        kind="status",
        listen=report.get("listen", ""),
        ingest_connected=report.get("ingest_connected", True),
        refused=sum(report.get("rejected", {}).values()),
        heard=bool(streams),
        streams=latest.streams(),
        figures=figures,
        frame_age_s=now - result.made_at if result else None,
    )


def frame(result: Result, pixel: int | None, angles: Angles) -> bytes:
    """The images, the point cloud, and one pixel in detail."""
    frame = result.frame
    valid = frame["valid"].astype(bool)
    if pixel is None or pixel >= valid.size:
        pixel = _first_pixel(frame, valid)
    points = points_from_depth(frame["depth"], angles)
    cloud = np.column_stack([points[valid], frame["depth"][valid], frame["reflectivity"][valid]])
    if len(cloud) > MAX_POINTS:
        cloud = cloud[np.linspace(0, len(cloud) - 1, MAX_POINTS).astype(int)]
    arrays = {name: frame[name] for name in _IMAGES}
    arrays |= {"depth_std": frame.depth_error, "cloud": cloud}
    point = points.reshape(-1, 3)[pixel] if valid.flat[pixel] else None
    header = _json(
        kind="frame",
        stream=frame.stream,
        run=frame.run,
        span=frame.span,
        shape=frame.shape,
        final=frame.final,
        units=dict(frame.units),
        time=frame.span[1] * (frame.period_s or 1),
        time_unit="s" if frame.period_s else "periods",
        valid_share=valid.mean(),
        field_of_view=angles,
        spacing=math.radians(angles[0]) / frame.shape[1],
        pixel=_pixel(result, pixel) | {"point": point},
        arrays={name: array.size for name, array in arrays.items()},
    )
    return _binary(header, *(array.astype("<f4").tobytes() for array in arrays.values()))


def file(frame: Frame, suffix: str, angles: Angles) -> bytes:
    """The frame as `estimate` would save it."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"frame{suffix}")
        with open_results(path, field_of_view=angles) as results:
            results.add(frame)
        stem = re.sub(r"[^\w-]+", "-", frame.stream).strip("-")[:40] or "frame"
        header = _json(kind="file", name=f"{stem}-{frame.span[1]}{suffix}")
        return _binary(header, path.read_bytes())


def _first_pixel(frame: Frame, valid: Array) -> int:
    """Of the tenth with the sharpest depth, the nearest to the middle of the foreground."""
    if not valid.any():
        return int(np.argmax(frame["photons"]))
    candidates = np.flatnonzero(valid)
    sharpest = candidates[np.argsort(frame["depth_std"][valid])[: 1 + len(candidates) // 10]]
    places = np.column_stack(np.unravel_index(sharpest, frame.shape)) / frame.shape
    return int(sharpest[np.argmin(np.linalg.norm(places - (0.92, 0.5), axis=1))])


def _pixel(result: Result, pixel: int) -> dict[str, Any]:
    profile = Profile(result.frame, result.counts, pixel)
    close = profile.close()
    return {
        "number": pixel,
        "values": profile.values | {"depth_std": float(result.frame.depth_error.flat[pixel])},
        "missed": profile.missed if result.counts.rig.mask_s else None,
        "rate_unit": "Photons a ns" + (" a dwell" if result.counts.rig.nominal_dwell else ""),
        "whole": _in_nanoseconds(profile.whole()),
        "close": close and _in_nanoseconds(close),
    }


def _in_nanoseconds(curves: Curves) -> dict[str, Array]:
    times = {name: getattr(curves, name) / _NANOSECOND for name in ("edges", "fit_times")}
    rates = {name: getattr(curves, name) * _NANOSECOND for name in ("raw", "corrected", "fit")}
    return times | rates | {"armed": curves.armed}


def _json(**message: Any) -> str:
    """JSON has no NaN or infinity, so they become null."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return np.where(np.isfinite(value), value, np.array(None)).tolist()
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(message), allow_nan=False)


def _binary(header: str, *parts: bytes) -> bytes:
    padded = header.encode() + b" " * (-len(header) % 4)  # Floats must start on a multiple of 4.
    return b"".join([struct.pack("<I", len(padded)), padded, *parts])
