"""A scene: the light that reaches each pixel, and so the truth that estimates are judged by."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Floats
from ded_stream.simulation.effects import MAX_PHOTONS


class Surface(NamedTuple):
    """One more return in each pixel.

    Attributes:
        depth: Metres: a number, or an image shaped (rows, columns). NaN where there is none.
        signal: Photons per period, before dead time: a number or an image.
    """

    depth: ArrayLike
    signal: ArrayLike


class SceneImages(NamedTuple):
    """A scene with a value for every pixel. Where there is no surface: NaN depth, no signal."""

    depth: Floats
    """(rows, columns, surfaces)"""
    signal: Floats
    """(rows, columns, surfaces)"""
    background: Floats
    """(rows, columns)"""


@dataclass(frozen=True)
class Scene:
    """The light in each pixel: numbers or images, each broadcast to (rows, columns).

    Rates are before dead time, over the whole period whatever the range gate. A pixel's
    channels share its light equally.

    Attributes:
        depth: Metres. NaN where there is no surface. Beyond the period's range, the pulse wraps.
        signal: The surface's return, in photons per period.
        background: Light that is flat in time, and dark counts, in photons per period.
        further: More surfaces.
    """

    depth: ArrayLike
    signal: ArrayLike
    background: ArrayLike
    further: tuple[Surface, ...] = ()

    def images(self, shape: tuple[int, int]) -> SceneImages:
        """Return the scene with a value for every pixel.

        Args:
            shape: The rig's (rows, columns).

        Raises:
            DedStreamError: If a value is impossible, or an image does not fit `shape`.
        """
        surfaces = [Surface(self.depth, self.signal), *self.further]
        depth = np.stack([image_of(each.depth, shape, "depth") for each in surfaces], axis=-1)
        signal = np.stack([_rate(each.signal, shape, "signal") for each in surfaces], axis=-1)
        empty = ~np.isfinite(depth) | (signal == 0)
        depth[empty] = np.nan
        signal[empty] = 0.0
        return SceneImages(depth, signal, _rate(self.background, shape, "background").copy())

    def fields(self, shape: tuple[int, int]) -> dict[str, Floats]:
        """Return the images that a perfect estimator would give, named as a frame's are.

        Args:
            shape: The rig's (rows, columns), which is each image's shape.
        """
        images = self.images(shape)
        fields = {"background": images.background}
        for surface in range(images.depth.shape[-1]):
            suffix = f"_{surface + 1}" if surface else ""
            fields[f"depth{suffix}"] = images.depth[..., surface]
            fields[f"reflectivity{suffix}"] = images.signal[..., surface]
        return fields


MovingScene = Callable[[float], Scene]
"""The scene at a time, in seconds from the run's start."""


def image_of(values: ArrayLike, shape: tuple[int, int], name: str) -> Floats:
    """Return `values` broadcast to (rows, columns), or raise an error that mentions `name`."""
    image = np.asarray(values, np.float64)
    try:
        return np.broadcast_to(image, shape)
    except ValueError:
        raise DedStreamError(
            f"the scene's {name} is shaped {image.shape}, which does not fit the rig's {shape}"
        ) from None


def _rate(values: ArrayLike, shape: tuple[int, int], name: str) -> Floats:
    image = image_of(values, shape, name)
    if not 0 <= image.min() <= image.max() <= MAX_PHOTONS:
        raise DedStreamError(
            f"the scene's {name} (--{name}) must be 0 to {MAX_PHOTONS:,.0f} photons per period"
        )
    return image
