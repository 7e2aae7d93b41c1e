"""What a header leaves out, or gets wrong, from a look at the file's first tags."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ded_stream.model.arrays import Integers
from ded_stream.taggers.raster import Raster, marker_bit
from ded_stream.taggers.values import INPUTS, KINDS, MARKER, SYNC, Tags

log = logging.getLogger(__name__)

_BLOCKS = 16
_MAX_BLOCKS = 2048  # While looking for an image's frames.
_MAX_KEPT = 2**16


@dataclass(frozen=True)
class Image:
    """A scan as the header describes it."""

    shape: tuple[int, int]
    raster: Raster
    timed: bool
    """Whether the header gives the pixel time. If not, the raster's means nothing."""


@dataclass(frozen=True)
class TagSurvey:
    photons: dict[int, int]
    """By channel, for those that have any."""
    syncs: Integers
    markers: Integers
    """Rows of (time, bits)."""
    until: int
    complete: bool

    def period(self, hint: float | None, divider: int) -> float | None:
        """The laser's period in counts of the clock, from T2 syncs. None unless they are steady."""
        gaps = np.diff(self.syncs)
        gaps = gaps[gaps > 0]
        if not len(gaps):
            return None
        for guess in filter(None, (hint, float(np.median(gaps)) / divider)):
            periods = np.rint(gaps / guess)
            steady = (periods > 0) & (abs(gaps / guess - periods) < 0.01 + 5e-4 * periods)
            if steady.mean() > 0.75:
                return float(gaps[steady].sum(dtype=float) / periods[steady].sum())
        return None

    def raster(self, image: Image, count_s: float) -> Raster | None:
        """The header's raster, mended to fit the markers. None if there are no lines."""
        raster, (rows, columns) = image.raster, image.shape
        starts, stops, frames = (
            np.flatnonzero(self.markers[:, 1] & marker_bit(marker))
            for marker in (raster.line_start, raster.line_stop, raster.frame)
        )
        ends = stops if len(stops) else starts
        after = np.searchsorted(ends, starts, side="right")
        whole = after < len(ends)
        lengths = self.markers[ends[after[whole]], 0] - self.markers[starts[whole], 0]
        pixel_s = float(np.median(lengths)) * count_s / columns if len(lengths) else 0.0
        # Without a stop marker, the time from line to line includes the fly-back.
        fits = (0.98 if len(stops) else 0.1) * pixel_s <= raster.pixel_s <= 1.02 * pixel_s
        in_step = abs(raster.pixel_s - pixel_s) <= count_s / 2  # Pixels of whole periods.
        if pixel_s > 0 and (in_step or not (image.timed and fits)):
            raster = replace(raster, pixel_s=pixel_s)
        elif not image.timed or (self.complete and not len(starts)):
            log.warning("The header describes an image, but no lines are marked: it is one pixel.")
            return None
        if len(frames):
            lines = np.diff(np.searchsorted(starts, [0, *frames[:2], len(self.markers)]))
            return replace(raster, starts_mid_frame=bool(0 < lines[0] < min(rows, lines[1])))
        if len(starts) >= 2 * rows:
            return replace(raster, frame=None)
        if self.complete:  # One frame. Waiting for a marker that never comes drops extra lines.
            return replace(raster, frame=raster.frame or 16)
        return raster


def survey(blocks: Iterator[Tags], image: Image | None, *, growing: bool) -> TagSurvey:
    """Look at the first two million tags or, in an image, as far as its second frame."""
    kinds = np.zeros(KINDS, np.int64)
    syncs, markers = [np.empty(0, np.int64)], [np.empty((0, 2), np.int64)]
    until, lines, complete = 0, 0, False
    for number, tags in enumerate(islice(blocks, _MAX_BLOCKS)):
        if kinds[SYNC] < _MAX_KEPT:
            syncs.append(tags.time[tags.kind == SYNC])
        if image and kinds[MARKER] < 16 * _MAX_KEPT:
            marked = np.flatnonzero(tags.kind == MARKER)
            markers.append(np.stack([tags.time[marked], tags.fine[marked]], axis=1))
            lines += int(np.count_nonzero(markers[-1][:, 1] & marker_bit(image.raster.line_start)))
        kinds += np.bincount(tags.kind, minlength=KINDS)
        until = tags.until
        if (
            number >= _BLOCKS
            and kinds[:INPUTS].any()
            and not (image and lines < 2 * image.shape[0])
        ):
            break
    else:
        complete = not growing and next(blocks, None) is None
    photons = {channel: int(count) for channel, count in enumerate(kinds[:INPUTS]) if count}
    return TagSurvey(photons, np.concatenate(syncs), np.concatenate(markers), until, complete)
