"""How finely a file's times are really known, and their conversion to ticks."""

import math
from dataclasses import dataclass

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.layouts.times.ticks import to_ticks
from ded_stream.files.readers.variables import Numbers, piece
from ded_stream.files.recording import doubt, with_doubts
from ded_stream.model.arrays import Array, Integers
from ded_stream.model.rig import Rig
from ded_stream.units import format_time, rough_time

_SAMPLE = 2**15
_FEWEST_LEVELS = 16
_COARSEST_IN_SIGMAS = 8


@dataclass(frozen=True)
class Resolution:
    """A value × `scale` is a time in ticks of `tick_s`, which is None while that is unknown."""

    name: str
    tick_s: float | None
    scale: float
    grid: float = 1.0
    """In ticks: the step of a coarser grid that all the times lie on."""
    shift: float = 0.0
    """In ticks: moves the grid's points off the edges of its own bins."""
    rounding_s: float = 0.0
    """The step that too few digits leave between the latest times."""

    @classmethod
    def of(
        cls, name: str, times: Numbers, unit_s: float | None, tick_s: float | None
    ) -> "Resolution":
        """`unit_s` is the unit of the values."""
        if unit_s is None or tick_s is None or not times.size:
            return cls(name, tick_s, 1.0)
        if tick_s < 1e-17:
            raise DedStreamError(
                f"{name} holds tiny fractions of {format_time(unit_s)}. --tick is the unit of the "
                "times: if they are seconds, give --tick 1s"
            )
        scale = unit_s / tick_s
        tail = piece(times, max(_SAMPLE, times.size - _SAMPLE), times.size)
        sample = np.concatenate([piece(times, 0, _SAMPLE), tail])
        rounding_s = _float_spacing(sample) * unit_s
        exact = sample if scale == 1 and sample.dtype.kind != "f" else sample * float(scale)
        if exact.max() >= 2**62:
            return cls(name, tick_s, scale)
        levels = np.unique(exact if exact.dtype.kind != "f" else np.rint(exact)).astype(np.int64)
        grid, shift = _grid(levels, len(sample))
        if len(levels) > 2 * _FEWEST_LEVELS:
            latest = int(np.gcd.reduce(np.diff(levels[-2 * _FEWEST_LEVELS :])))
            is_printed = scale > 1.5 and np.allclose(exact, np.rint(exact), rtol=0, atol=0.01)
            if latest > 1.5 * grid or (is_printed and _is_power_of_ten(scale / latest)):
                rounding_s = max(rounding_s, latest * tick_s)
        return cls(name, tick_s, scale, grid, shift, rounding_s)

    @property
    def grid_s(self) -> float:
        """0 if the times lie on no coarser grid."""
        return self.grid * (self.tick_s or 0.0) if self.grid > 1 else 0.0

    def ticks(self, values: Array, rig: Rig) -> Integers:
        """Whole ticks of the rig, whose tick is the grid's step if `review` made it so."""
        ticks = to_ticks(values, self.scale)
        if self.grid == 1 or rig.tick_s == self.tick_s:
            return ticks
        if self.grid.is_integer():
            return ticks // int(self.grid)
        return np.floor((ticks + self.shift) / self.grid).astype(np.int64)

    def review(self, rig: Rig) -> Rig:
        """On a grid as coarse as the pulse, background would look like a row of returns."""
        sigma_s = rig.pulse_shape.sigma
        grid_s = self.grid_s
        is_too_coarse = grid_s > min(_COARSEST_IN_SIGMAS * sigma_s, rig.cycle_s / 16)
        if self.rounding_s > 2 * sigma_s or (is_too_coarse and grid_s >= sigma_s):
            message = (
                f"The times in {self.name} have too few digits: they come in steps of "
                f"{rough_time(max(grid_s, self.rounding_s))}, and the pulse's σ is only "
                f"{rough_time(rig.pulse_shape.sigma)}. Save them as integers, or in double "
                "precision with all their digits."
            )
            return with_doubts(rig, doubt(message, invalidates=True))
        if grid_s < sigma_s or not grid_s:
            return rig
        message = (
            f"The times in {self.name} lie on a grid of {format_time(float(f'{grid_s:.5g}'))}, "
            f"which is coarser than the tick of {format_time(self.tick_s or 0.0)} and than the "
            "pulse. That grid is used as the tick."
        )
        return with_doubts(rig.replace(tick_s=grid_s), doubt(message))


def _is_power_of_ten(number: float) -> bool:
    return number > 5 and abs(math.log10(number) - round(math.log10(number))) < 1e-6


def _float_spacing(sample: Array) -> float:
    """The step between floats at the latest time. Any numbers may once have been singles."""
    latest = np.abs(sample).max()
    own = float(np.spacing(latest)) if sample.dtype.kind == "f" else 0.0
    if len(np.unique(sample)) < _FEWEST_LEVELS or not latest < np.finfo(np.float32).max:
        return own
    single = float(np.spacing(np.float32(latest)))
    was_single = np.abs(sample - sample.astype(np.float32).astype(np.float64)).max() < single / 20
    return max(own, single) if was_single and (own or single > 1) else own


def _grid(levels: Integers, photons: int) -> tuple[float, float]:
    """The step and shift, in ticks. A step that is not whole shows as gaps of two lengths."""
    gaps = np.diff(levels)
    if len(gaps) < _FEWEST_LEVELS and (len(gaps) < 6 or photons < 8 * len(gaps)):
        return 1.0, 0.0
    if (common := int(np.gcd.reduce(gaps))) > 1 or gaps.min() < 4:
        return float(common), 0.0
    places = np.cumsum([0, *np.rint(gaps / gaps[gaps <= gaps.min() + 1].mean())])
    step, first = np.polyfit(places, levels - levels[0], 1)
    if np.abs(first + step * places - (levels - levels[0])).max() > 1 or photons < 2 * len(levels):
        return 1.0, 0.0
    offset = (levels[0] + first + step / 4) % step - step / 4
    return float(step), float(step / 2 - offset)
