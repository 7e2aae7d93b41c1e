"""The sequence's step for --reconstruct and --pool: one surface after another, in strips."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ded_stream.estimation.neighbours.bands import ROWS_PER_BAND, Bands
from ded_stream.estimation.neighbours.photons import Selection, read_photons
from ded_stream.estimation.neighbours.problem import Estimates, Problem
from ded_stream.estimation.neighbours.pulse_table import PulseTable, tabulate_pulse
from ded_stream.estimation.neighbours.reconstruction import reconstruct
from ded_stream.estimation.pixel_model import PixelModel
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.estimation.surfaces import Surfaces
from ded_stream.model.arrays import Array, Floats, Integers
from ded_stream.model.corrections import Corrections
from ded_stream.model.counts import Counts

_PRECISE = 6.0  # Standard errors in the signal, or in the pulse's width: 36 photons' worth.
_FOUND = 0.5  # The confidence from which a surface's bins are left out of the search for more.
_FAINTEST_LAYER = 0.03  # Of the brightest before it. Summed over pixels, afterpulses come close.
_BYTES_PER_STRIP = 400e6
_BYTES_PER_PIXEL, _BYTES_PER_LIT_BIN = 700, 32
_MARGIN = 16  # The rows that a strip reads beyond its own.


def borrow_from_neighbours(
    counts: Counts,
    model: PixelModel,
    surfaces: Surfaces,
    settings: EstimateSettings,
    *,
    threads: int = 1,
) -> Surfaces:
    """Return the surfaces as the neighbours revise them, in the same slots but in any order.

    --reconstruct estimates all of them again. --pool only fills slots that hold no valid surface.
    """
    (settings.corrections or Corrections()).check_shape(counts.rig.shape)
    if settings.pool and surfaces.valid.all():
        return surfaces
    slots = surfaces.delay.shape[1]
    revised = surfaces.with_slots(slots)
    with ThreadPoolExecutor(threads, thread_name_prefix="estimator") as executor:
        bands = Bands(executor if threads > 1 else None)
        for slot in range(slots):
            earlier = revised.rearrange(np.tile(np.arange(slot), (len(revised.delay), 1)))
            own = _next_own(surfaces, earlier, model)
            found = _reconstruct_surface(counts, model, own, earlier, settings, bands)
            _record(revised, slot, found, own, earlier, model)
    return _fill_in(surfaces, revised, model) if settings.pool else revised


def _are_same(surfaces: Surfaces, others: Surfaces, model: PixelModel) -> Array:
    """(pixels, slots, slots of the others)"""
    apart = model.apart(surfaces.delay[:, :, None], others.delay[:, None, :])
    return apart < max(1.5 * model.reach, 1.0)


def _next_own(alone: Surfaces, earlier: Surfaces, model: PixelModel) -> Surfaces:
    """The first of each pixel's own surfaces that is not among those found, as one slot."""
    is_found = (_are_same(alone, earlier, model) & (earlier.confidence[:, None] > _FOUND)).any(
        axis=2
    )
    is_left = np.pad(~is_found, ((0, 0), (0, 1)), constant_values=True)
    return alone.with_slots(is_left.shape[1]).rearrange(is_left.argmax(axis=1)[:, None])


def _reconstruct_surface(
    counts: Counts,
    model: PixelModel,
    own: Surfaces,
    earlier: Surfaces,
    settings: EstimateSettings,
    bands: Bands,
) -> Estimates:
    """Return flat estimates of one more surface, with delays as the pixels record them."""
    columns, pulse = counts.rig.shape[1], tabulate_pulse(model.pulse)
    corrections = settings.corrections or Corrections()
    offsets_s = (
        0.0 if corrections.offsets_s is None else np.nan_to_num(corrections.offsets_s).ravel()
    )
    offset = np.zeros(len(own.delay)) + offsets_s / counts.bins.width_s
    is_hot = (
        np.zeros(len(offset), bool) if corrections.hot is None else corrections.hot.ravel() != 0
    )
    alone = Estimates(*(getattr(own, name)[:, 0] for name in Estimates._fields))
    is_precise = own.valid[:, 0] & ~is_hot & (alone.signal > 0) & (alone.delay_spread > 0)
    is_precise &= (alone.signal > _PRECISE * alone.signal_std) | (
        (pulse.width > _PRECISE * alone.delay_spread) & (counts.photons > _PRECISE**2)
    )
    stand_in = np.column_stack(
        [alone.delay.clip(0, model.bins), np.where(is_precise, alone.signal, np.nan)]
    )
    hidden = _hidden_bins(model, pulse, earlier, is_hot)
    alone = alone._replace(delay=alone.delay - offset)

    found = np.empty((len(Estimates._fields), len(offset)))
    lit_bins = np.where(is_precise, 1, np.minimum(counts.photons, model.bins))
    for read, kept in _strips(lit_bins.reshape(-1, columns)):
        selection = Selection(read.start, hidden[read], stand_in[read])
        problem = Problem(
            read_photons(counts, selection, offset[read], bands),
            pulse,
            Estimates(*(each[read].reshape(-1, columns).copy() for each in alone)),
            is_precise[read].reshape(-1, columns),
            model,
            is_layered=earlier.delay.shape[1] + 1 < settings.returns,
            radius=settings.pool or None,
        )
        part = np.reshape(reconstruct(problem, bands), (len(found), -1))
        found[:, kept] = part[:, kept.start - read.start : kept.stop - read.start]
        del problem  # Before the next strip is read.
    estimates = Estimates(*found)
    return estimates._replace(delay=model.fold(estimates.delay + offset))


def _hidden_bins(
    model: PixelModel, pulse: PulseTable, earlier: Surfaces, is_hot: Array
) -> Integers:
    """`Selection.hidden`: --exclude, all of a hot pixel, and the surfaces already found."""
    pixels = len(is_hot)
    excluded = np.broadcast_to(
        np.reshape(model.excluded, (-1, 2)), (pixels, len(model.excluded), 2)
    )
    hot = is_hot[:, None, None] * np.array([0, model.bins])
    delay = np.where(earlier.confidence > _FOUND, earlier.delay, np.nan)[..., None]
    under = (
        delay + np.maximum(earlier.broadening, 1)[..., None] * [pulse.first, pulse.last] + [0, 1]
    )
    wrapped = under - np.copysign(model.period, delay - model.bins / 2)
    intervals = np.concatenate([excluded, hot, under, wrapped], axis=1)
    return np.asarray(np.nan_to_num(intervals).clip(0, model.bins), np.int64)


def _strips(lit_bins: Floats) -> Iterator[tuple[slice, slice]]:
    """Whole rows that fit in memory together: the pixels to read, and those of them to keep."""
    rows, columns = lit_bins.shape
    per_row = _BYTES_PER_PIXEL * columns + _BYTES_PER_LIT_BIN * lit_bins.sum(axis=1).max()
    fitting = int(_BYTES_PER_STRIP / per_row)
    height = rows if fitting >= rows else max(fitting // ROWS_PER_BAND - 1, 1) * ROWS_PER_BAND
    for first in range(0, rows, height):
        end = min(first + height, rows)
        top, bottom = max(first - _MARGIN, 0), min(end + _MARGIN, rows)
        yield slice(top * columns, bottom * columns), slice(first * columns, end * columns)


def _record(
    revised: Surfaces,
    slot: int,
    found: Estimates,
    own: Surfaces,
    earlier: Surfaces,
    model: PixelModel,
) -> None:
    """Put a surface in its slot. A pixel that was never armed, or is saturated, keeps its own."""
    is_unknown = np.isnan(own.background)
    for name, values in found._asdict().items():
        getattr(revised, name)[:, slot] = np.where(is_unknown, getattr(own, name)[:, 0], values)
    latest = revised.rearrange(np.full((len(is_unknown), 1), slot))
    is_own = own.valid[:, 0] & _are_same(latest, own, model)[:, 0, 0]
    is_earlier = earlier.confidence > _FOUND
    brightest = np.max(earlier.signal, axis=1, initial=0, where=is_earlier)
    is_repeated = (_are_same(latest, earlier, model)[:, 0] & is_earlier).any(axis=1)
    revised.confidence[
        ~is_own & (is_repeated | (found.signal < _FAINTEST_LAYER * brightest)), slot
    ] = 0
    # A pixel that found no peak has counted this surface's photons as background.
    is_flat = np.isnan(own.delay[:, 0]) & ~is_unknown & (slot == 0)
    taken = np.minimum(found.signal * found.confidence / model.bins, revised.background)
    revised.background[is_flat] -= taken[is_flat]
    revised.broadening[:, slot] = np.where(is_own, own.broadening[:, 0], 1)
    revised.pooled[:, slot] = ~(own.valid[:, 0] if revised.delay.shape[1] == 1 else is_own)


def _fill_in(alone: Surfaces, borrowed: Surfaces, model: PixelModel) -> Surfaces:
    """A pixel's own valid surfaces, then valid ones that are new to it, then its own guesses."""
    slots = alone.delay.shape[1]
    is_same = _are_same(alone, borrowed, model)
    is_new = borrowed.valid & ~(is_same & alone.valid[:, :, None]).any(axis=1)
    is_replaced = (is_same & is_new[:, None, :]).any(axis=2)
    merit = np.hstack(
        [
            np.where(is_replaced, -1.0, alone.confidence + alone.valid),
            np.where(is_new, borrowed.confidence, -1.0),
            np.full(alone.delay.shape, -0.5),
        ]
    )
    together = alone.with_slots(3 * slots)
    for name in (*Estimates._fields, "broadening"):
        getattr(together, name)[:, slots : 2 * slots] = getattr(borrowed, name)
    together.pooled[:, slots : 2 * slots] = True
    return together.rearrange(np.argsort(-merit, axis=1, kind="stable")[:, :slots])
