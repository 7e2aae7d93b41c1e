"""Writes a pixel's joint fit into the frame's surfaces."""

import math

from ded_stream.compiled import inlined, subroutine
from ded_stream.estimation.pixel.width import with_doubt
from ded_stream.estimation.returns.evidence import Trial, chance_within_reach
from ded_stream.estimation.returns.joint import variance_of
from ded_stream.estimation.returns.mixture import (
    BACKGROUND,
    DELAY,
    SIGNAL,
    Exposure,
    Returns,
    broadening_of,
    parameter,
)
from ded_stream.estimation.returns.spread import spread_of_peak, width_doubt
from ded_stream.estimation.surfaces import Surfaces
from ded_stream.model.fit import VALID_CONFIDENCE


@subroutine
def record(
    returns: Returns,
    background: float,
    exposure: Exposure,
    trial: Trial,
    surfaces: Surfaces,
    index: int,
) -> None:
    """After `maximise`. Until a further surface is valid, the first and the background stand."""
    template, mixture = trial.template, trial.mixture
    has_several = surfaces.confidence[index, 1] >= VALID_CONFIDENCE
    for slot in range(1, len(returns)):
        has_several |= _confidence_of(returns, slot, trial) >= VALID_CONFIDENCE
    if has_several:
        surfaces.background[index] = background
        surfaces.background_std[index] = math.sqrt(variance_of(BACKGROUND, mixture))
        surfaces.uneven[index] = exposure.is_uneven

    first = 0 if has_several else 1
    for slot in range(first, len(returns)):
        _record_return(returns, slot, trial, surfaces, index)
    for slot in range(first, len(returns) if len(mixture.hops) else 0):
        std = surfaces.delay_std[index, slot]
        spread = spread_of_peak(returns, slot, std, background, exposure, template, mixture)
        surfaces.delay_spread[index, slot] *= max(spread / std, 1.0)
        trial.free_spread[index, slot] *= max(spread / std, 1.0)


@inlined
def _confidence_of(returns: Returns, slot: int, trial: Trial) -> float:
    delay_std = math.sqrt(variance_of(parameter(slot, DELAY), trial.mixture))
    return float(min(returns[slot].confidence, chance_within_reach(delay_std, trial.template)))


@inlined
def _record_return(
    returns: Returns, slot: int, trial: Trial, surfaces: Surfaces, index: int
) -> None:
    each, at = returns[slot], (index, slot)
    variance = variance_of(parameter(slot, DELAY), trial.mixture)
    doubt = width_doubt(returns, slot, trial.template, trial.mixture)
    surfaces.signal[at] = each.signal
    surfaces.signal_std[at] = math.sqrt(variance_of(parameter(slot, SIGNAL), trial.mixture))
    surfaces.delay[at] = each.delay
    surfaces.delay_std[at] = math.sqrt(variance)
    surfaces.delay_spread[at] = math.sqrt(with_doubt(variance, doubt, doubt.hint))
    surfaces.broadening[at] = broadening_of(each.width, trial.template)
    surfaces.confidence[at] = _confidence_of(returns, slot, trial)
    trial.free_spread[at] = math.sqrt(with_doubt(variance, doubt, 1.0))
