"""What a flat target showed about a rig, applied to its images."""

import re
from dataclasses import dataclass

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Array, Floats
from ded_stream.units import METRES_PER_SECOND_OF_DELAY


@dataclass(frozen=True, eq=False)
class Corrections:
    """A rig's time zero, its pixels' own delays, and its hot pixels."""

    time_zero_s: float = 0.0
    """The delay that a target at no distance would show."""
    offsets_s: Floats | None = None
    """(rows, columns): each pixel's delay beyond that."""
    hot: Array | None = None
    """(rows, columns): true where a pixel's dark counts make it useless."""

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Raise DedStreamError if these are another rig's."""
        for image in (self.offsets_s, self.hot):
            if image is not None and image.shape != shape:
                raise DedStreamError(
                    f"the corrections (--corrections) are for pixels of shape {image.shape}, "
                    f"not {shape}: calibrate this rig, or leave them out"
                )

    def apply(self, fields: dict[str, Array], period_s: float | None) -> dict[str, Array]:
        """The images, with every depth corrected and hot pixels invalid. `fields` is not changed.

        Depths wrap into one period, if known. Raises DedStreamError if the shapes differ.
        """
        self.check_shape(fields["depth"].shape)
        delay_s = self.time_zero_s + (0.0 if self.offsets_s is None else self.offsets_s)
        corrected = dict(fields)
        for name, image in fields.items():
            if re.fullmatch(r"depth(_\d+)?", name):
                depth = image.astype(np.float64) - delay_s * METRES_PER_SECOND_OF_DELAY
                if period_s is not None:
                    depth %= period_s * METRES_PER_SECOND_OF_DELAY
                corrected[name] = depth.astype(image.dtype)
            elif self.hot is not None and re.fullmatch(r"(valid|confidence)(_\d+)?", name):
                corrected[name] = np.where(self.hot, 0, image).astype(image.dtype)
        return corrected
