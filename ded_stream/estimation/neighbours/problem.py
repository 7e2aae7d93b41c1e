"""What a reconstruction is given, and what it returns."""

from typing import NamedTuple

from ded_stream.estimation.neighbours.photons import Photons
from ded_stream.estimation.neighbours.pulse_table import PulseTable
from ded_stream.estimation.pixel_model import PixelModel
from ded_stream.model.arrays import Array, Floats


class Estimates(NamedTuple):
    """Images of one surface. Delays are in bins and signals in photons per period."""

    delay: Floats
    delay_std: Floats
    delay_spread: Floats
    signal: Floats
    signal_std: Floats
    confidence: Floats


class Problem(NamedTuple):
    photons: Photons
    pulse: PulseTable
    alone: Estimates
    """What each pixel found by itself."""
    is_precise: Array
    """Pixels whose own estimate stands in for their counts."""
    model: PixelModel
    is_layered: bool
    """Whether a pixel may see more surfaces behind the one that is sought."""
    radius: int | None
    """If set, the square of this radius must prove a pixel's surface, and alone measures it."""
