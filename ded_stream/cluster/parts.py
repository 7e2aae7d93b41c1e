"""A shard's part of a frame, and the whole frame that the parts make."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.estimation.frames import make_frame
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.arrays import Array
from ded_stream.model.counts import Counts
from ded_stream.model.frame import Frame
from ded_stream.model.warnings import FrameWarning


def refuse_neighbours(settings: EstimateSettings) -> None:
    """Raise DedStreamError for a setting that needs more pixels than a shard has."""
    for flag, is_given in ("--pool", settings.pool), ("--reconstruct", settings.reconstruct):
        if is_given:
            raise DedStreamError(
                f"{flag} uses a pixel's neighbours, which may belong to another shard: "
                f"leave out {flag} or --cluster"
            )


def make_part(counts: Counts, settings: EstimateSettings) -> Frame:
    """`make_frame` for a part of a rig, with the corrections of its own pixels."""
    rig = counts.rig
    corrections = settings.corrections
    if rig.whole_shape is None:
        raise DedStreamError("a shard was sent a whole rig: send that to the service's --listen")
    if corrections is not None:
        corrections.check_shape(rig.whole_shape)
        own = slice(rig.first_pixel, rig.first_pixel + rig.pixels)
        offsets_s, hot = (
            None if image is None else image.reshape(1, -1)[:, own]
            for image in (corrections.offsets_s, corrections.hot)
        )
        corrections = replace(corrections, offsets_s=offsets_s, hot=hot)
    return make_frame(counts, replace(settings, corrections=corrections))


def join(parts: Sequence[Frame], *, mark_missing: bool) -> Frame:
    """Pixels that no part has are NaN, or 0 in fields of whole numbers such as `valid`.

    The span covers every part's: shards may have been reset a packet apart.
    """
    latest = max(parts, key=lambda part: part.span[1])
    rig = dict(latest.settings["rig"])
    rig.pop("first_pixel", None)
    rig["shape"] = rows, columns = rig.pop("whole_shape")
    fields: dict[str, Array] = {
        name: np.full(rows * columns, np.nan if image.dtype.kind == "f" else 0, image.dtype)
        for name, image in latest.fields.items()
    }
    missing = np.ones(rows * columns, np.uint8)
    for part in parts:
        first = part.settings["rig"].get("first_pixel", 0)
        missing[first : first + part.shape[1]] = 0
        for name, image in part.fields.items():
            fields[name][first : first + part.shape[1]] = image[0]
    units = dict(latest.units)
    if mark_missing:
        fields["missing"] = missing
        units["missing"] = "1"
    return replace(
        latest,
        span=(min(part.span[0] for part in parts), latest.span[1]),
        shape=(rows, columns),
        fields={name: values.reshape(rows, columns) for name, values in fields.items()},
        units=units,
        settings={**latest.settings, "rig": rig},
        warnings=_merged_warnings(parts),
        time_s=max((part.time_s for part in parts if part.time_s is not None), default=None),
        fit=None,
    )


def _merged_warnings(parts: Sequence[Frame]) -> list[FrameWarning]:
    """For each code, what the first part that has it says. Its evidence is that part's alone."""
    merged = []
    for code in dict.fromkeys(warning["code"] for part in parts for warning in part.warnings):
        said = [[w["message"] for w in part.warnings if w["code"] == code] for part in parts]
        first = next(filter(None, said))
        is_shared = all(messages == first for messages in said)
        where = "" if is_shared else f"In {sum(map(bool, said))} of {len(parts)} shards: "
        merged += [FrameWarning(code=code, message=where + message) for message in first]
    return merged
