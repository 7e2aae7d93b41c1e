"""What the page is sent. These messages are private to it, and may change in any release."""

import math
import struct
import time
from typing import Any

import numpy as np

from ded_stream.estimation.profile import Curves, Profile
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.estimation.toolbox.methods import METHODS
from ded_stream.model.angles import assumed_field_of_view
from ded_stream.model.arrays import Array
from ded_stream.model.frame import Frame
from ded_stream.model.geometry import points_from_depth
from ded_stream.service.web.dashboard.images import COUNT_RATE, count_rate, where_valid
from ded_stream.service.web.dashboard.page_requests import ViewRequest
from ded_stream.service.web.exports import frame_file, to_json
from ded_stream.service.worker.latest import Latest, Result

MAX_POINTS = 100_000
_NANOSECOND = 1e-9


def status(latest: Latest, result: Result | None) -> str:
    """Ages are measured here, since the browser's clock may differ from ours."""
    report = latest.status()
    now = time.time()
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
        estimators=[EstimateSettings.estimator, *METHODS],
        figures=figures,
        frame_age_s=now - result.made_at if result else None,
    )


def frame(result: Result, view: ViewRequest, earlier: Frame | None) -> bytes:
    """The chosen picture, the images for the traces, the point cloud, and one pixel in detail."""
    frame = result.frame
    valid = frame["valid"].astype(bool)
    pixel = view.pixel
    if pixel is None or pixel >= valid.size:
        pixel = _first_pixel(frame, valid)
    angles = assumed_field_of_view(frame.shape, view.across, view.down)
    points = points_from_depth(frame["depth"], angles)
    point = points.reshape(-1, 3)[pixel] if valid.flat[pixel] else None

    rate, rate_unit = count_rate(frame, earlier)
    units = {name: frame.units.get(name, "") for name in frame.fields} | {COUNT_RATE: rate_unit}
    field = view.field if view.field in units else "depth"
    arrays = {
        COUNT_RATE: rate,
        "depth": where_valid(frame, "depth"),
        "depth_error": frame.depth_error,
        "reflectivity": where_valid(frame, "reflectivity"),
        "reflectivity_std": where_valid(frame, "reflectivity_std"),
        "cloud": _cloud(frame, points, valid),
    }
    if field not in arrays:
        arrays[field] = where_valid(frame, field)
    header = _json(
        kind="frame",
        stream=frame.stream,
        run=frame.run,
        span=frame.span,
        shape=frame.shape,
        final=frame.final,
        period_s=frame.period_s,
        time_s=frame.time_s,
        warnings=frame.warnings,
        units=units,
        field=field,
        valid_share=valid.mean(),
        median_depth_error=float(np.median(frame.depth_error[valid])) if valid.any() else None,
        shares_photons=bool(frame.settings.get("reconstruct") or frame.settings.get("pool")),
        field_of_view=angles,
        spacing=math.radians(angles[0]) / frame.shape[1],
        pixel=_pixel(result, pixel, view.zoom) | {"point": point},
        arrays={name: array.size for name, array in arrays.items()},
    )
    return _binary(header, *(array.astype("<f4").tobytes() for array in arrays.values()))


def file(frame: Frame, suffix: str, view: ViewRequest) -> bytes:
    """The frame as `estimate` would save it."""
    angles = assumed_field_of_view(frame.shape, view.across, view.down)
    name, contents = frame_file(frame, suffix, angles)
    return _binary(_json(kind="file", name=name), contents)


def _first_pixel(frame: Frame, valid: Array) -> int:
    """Of the tenth with the sharpest depth, the nearest to the middle of the foreground."""
    if not valid.any():
        return int(np.argmax(frame["photons"]))
    candidates = np.flatnonzero(valid)
    sharpest = candidates[np.argsort(frame["depth_std"][valid])[: 1 + len(candidates) // 10]]
    places = np.column_stack(np.unravel_index(sharpest, frame.shape)) / frame.shape
    return int(sharpest[np.argmin(np.linalg.norm(places - (0.92, 0.5), axis=1))])


def _cloud(frame: Frame, points: Array, valid: Array) -> Array:
    cloud = np.column_stack([points[valid], frame["depth"][valid], frame["reflectivity"][valid]])
    if len(cloud) > MAX_POINTS:
        cloud = cloud[np.linspace(0, len(cloud) - 1, MAX_POINTS).astype(int)]
    return cloud


def _pixel(result: Result, pixel: int, zoom: tuple[float, float] | None) -> dict[str, Any]:
    rig = result.counts.rig
    profile = Profile(result.frame, result.counts, pixel)
    close = profile.close()
    zoomed = zoom and profile.between(zoom[0] * _NANOSECOND, zoom[1] * _NANOSECOND)
    return {
        "number": pixel,
        "values": profile.values,
        "missed": profile.missed if rig.mask_s else None,
        "rate_unit": "photons/ns per dwell" if rig.nominal_dwell else "photons/ns",
        "whole": _in_nanoseconds(profile.whole()),
        "close": close and _in_nanoseconds(close),
        "zoomed": zoomed and _in_nanoseconds(zoomed),
    }


def _in_nanoseconds(curves: Curves) -> dict[str, Array]:
    times = {name: getattr(curves, name) / _NANOSECOND for name in ("edges", "fit_times")}
    rates = {name: getattr(curves, name) * _NANOSECOND for name in ("raw", "corrected", "fit")}
    return times | rates | {"armed": curves.armed}


def _json(**message: Any) -> str:
    return to_json(message)


def _binary(header: str, *parts: bytes) -> bytes:
    padded = header.encode() + b" " * (-len(header) % 4)  # Floats must start on a multiple of 4.
    return b"".join([struct.pack("<I", len(padded)), padded, *parts])
