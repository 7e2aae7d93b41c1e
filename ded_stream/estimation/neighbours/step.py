"""The sequence's step for --pool and --reconstruct."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

from ded_stream.estimation.neighbours.pooling import pool_tile
from ded_stream.estimation.neighbours.tiles import cut_tiles
from ded_stream.estimation.pixel_model import PixelModel
from ded_stream.estimation.returns.step import as_joint, from_joint, phases_in
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.estimation.surfaces import Surfaces
from ded_stream.model.counts import Counts


def borrow_from_neighbours(
    counts: Counts,
    model: PixelModel,
    surfaces: Surfaces,
    settings: EstimateSettings,
    *,
    threads: int = 1,
) -> Surfaces:
    """Fill the slots that hold no valid surface."""
    if not settings.pool:
        return surfaces
    if settings.corrections is not None:
        settings.corrections.check_shape(counts.rig.shape)
    found, phases = as_joint(surfaces), phases_in(model)
    tiles = cut_tiles(counts.rig.shape, phases, settings.pool)
    with ThreadPoolExecutor(threads, thread_name_prefix="estimator") as pool:
        run = pool.map if threads > 1 else map
        list(run(partial(pool_tile, found, counts, phases, settings), tiles))
    return from_joint(found, surfaces)
