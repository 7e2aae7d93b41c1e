"""What a header leaves out, or gets wrong, from a look at the file's first tags."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.model.arrays import Integers
from ded_stream.model.rig import MAX_PIXELS
from ded_stream.taggers.raster import Raster, marker_bit
from ded_stream.taggers.records import BLOCK, count_kinds
from ded_stream.taggers.values import INPUTS, KINDS, MARKER, SYNC, Bytes, Tags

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
    pixel_clock: int | None = None
    """The marker that starts each pixel. With one, markers may stand in for the header's shape."""


@dataclass(frozen=True)
class TagSurvey:
    photons: dict[int, int]
    """By channel, for those that have any."""
    syncs: Integers
    markers: Integers
    """Rows of (time, bits)."""
    first_photons: tuple[Integers, Bytes]
    """The times and channels of a sample."""
    records: int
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

    def image(self, image: Image, count_s: float, options: ReadOptions) -> Image | None:
        """The header's image, corrected to fit the markers. None if there are no lines."""
        if image.pixel_clock is not None:
            if len(self._marked(image.raster.line_start)) < 2 or options.shape == (1, 1):
                return None
            image = self._from_clocks(image, count_s, options)
        raster = self._raster(image, count_s)
        return None if raster is None else replace(image, raster=raster)

    def _marked(self, marker: int | None) -> Integers:
        return np.flatnonzero(self.markers[:, 1] & marker_bit(marker))

    def _from_clocks(self, image: Image, count_s: float, options: ReadOptions) -> Image:
        """Count the lines in a frame and the pixels in a line, unless the shape is stated."""
        raster = image.raster
        pixels, lines, frames = (
            self.markers[self._marked(marker), 0]
            for marker in (image.pixel_clock, raster.line_start, raster.frame)
        )
        first_pixels = np.searchsorted(pixels, lines)
        shape = options.shape if options.shape and not options.shape_is_default else image.shape
        if shape == (1, 1):
            rows = np.diff(np.searchsorted(lines, [*frames, np.inf])).max(initial=0)
            shape = int(rows), int(np.median(np.diff(first_pixels)))
        if not 0 < shape[0] * shape[1] <= MAX_PIXELS:
            raise DedStreamError(
                "the file has a scanner's markers, but nothing gives the image's size: put its "
                ".set file beside it, or give --shape. --shape 1x1 pools the whole scan"
            )
        if len(pixels) <= len(lines):
            return replace(image, shape=shape)
        gaps = np.diff(pixels)
        pixel_s = float(gaps[gaps <= 1.5 * np.median(gaps)].mean()) * count_s
        delays = pixels[first_pixels[first_pixels < len(pixels)]]
        delay_s = float(np.median(delays - lines[: len(delays)])) * count_s
        return Image(shape, replace(raster, pixel_s=pixel_s, delay_s=delay_s), timed=True)

    def _raster(self, image: Image, count_s: float) -> Raster | None:
        raster = image.raster
        rows, columns = image.shape
        starts, stops, frames = map(
            self._marked, (raster.line_start, raster.line_stop, raster.frame)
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


def _has_two_frames(image: Image | None, lines: int, frames: int) -> bool:
    """Also true where there is no scan: a file with clock markers would have shown one by now."""
    if image is None or (image.pixel_clock is not None and not lines):
        return True
    return frames >= 2 if image.shape == (1, 1) else lines >= 2 * image.shape[0]


def survey(blocks: Iterator[Tags], image: Image | None, *, growing: bool) -> TagSurvey:
    """Look at the first two million tags or, in a scan, as far as its second frame."""
    kinds = np.zeros(KINDS, np.int64)
    syncs = [np.empty(0, np.int64)]
    markers = [np.empty((0, 2), np.int64)]
    first_photons = np.empty(0, np.int64), np.empty(0, np.uint8)
    until = lines = frames = records = 0
    complete = False
    for number, tags in enumerate(islice(blocks, _MAX_BLOCKS)):
        if kinds[SYNC] < _MAX_KEPT:
            syncs.append(tags.time[tags.kind == SYNC])
        if image and kinds[MARKER] < 16 * _MAX_KEPT:
            marked = np.flatnonzero(tags.kind == MARKER)
            markers.append(np.stack([tags.time[marked], tags.fine[marked]], axis=1))
            lines += int(np.count_nonzero(markers[-1][:, 1] & marker_bit(image.raster.line_start)))
            frames += int(np.count_nonzero(markers[-1][:, 1] & marker_bit(image.raster.frame)))
        if not len(first_photons[0]):
            first_photons = tags.time[tags.kind < INPUTS], tags.kind[tags.kind < INPUTS]
        count_kinds(tags.kind, kinds)
        until = tags.until
        records += BLOCK
        if number >= _BLOCKS and kinds[:INPUTS].any() and _has_two_frames(image, lines, frames):
            break
    else:
        complete = not growing and next(blocks, None) is None
    photons = {channel: int(count) for channel, count in enumerate(kinds[:INPUTS]) if count}
    syncs_and_markers = np.concatenate(syncs), np.concatenate(markers)
    return TagSurvey(photons, *syncs_and_markers, first_photons, records, until, complete)
