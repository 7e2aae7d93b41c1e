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

POOL_REFUSAL = "--pool borrows from neighbours, which may belong to another shard"


def make_part(counts: Counts, settings: EstimateSettings) -> Frame:
    """`make_frame` for a part of a rig, with the corrections of its own pixels."""
    rig, corrections = counts.rig, settings.corrections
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
    """Pixels that no part has are NaN, or 0 in fields of whole numbers such as `valid`."""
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
        fields["missing"], units["missing"] = missing, "1"
    return replace(
        latest,
        shape=(rows, columns),
        fields={name: values.reshape(rows, columns) for name, values in fields.items()},
        units=units,
        settings={**latest.settings, "rig": rig},
    )
