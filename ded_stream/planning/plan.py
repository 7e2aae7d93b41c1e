"""A plan: every way of gating and dimming one rig, side by side."""

import logging
from dataclasses import dataclass, replace

from ded_stream.planning.detection import periods_to_detect
from ded_stream.planning.search import best_dimming, best_gate, customary_dimming, dimming_curve
from ded_stream.planning.setup import Setup

log = logging.getLogger(__name__)

_SLOW_BINS = 10_000


@dataclass(frozen=True)
class Choice:
    """A setup, and the periods that it needs for a sure detection."""

    setup: Setup
    periods_to_detect: float

    def periods_for(self, precision_m: float) -> float:
        """A depth is not precise until it is sure: before that, some fits sit on noise."""
        return max(self.setup.periods_for(precision_m), self.periods_to_detect)


@dataclass(frozen=True)
class Option:
    """One gating rule."""

    full: Choice
    best: Choice
    """Behind the filter that gives the least bound on depth: `full` itself, if none helps."""
    curve: list[Setup]
    """Behind each of a row of filters."""


@dataclass(frozen=True)
class Plan:
    periods: int
    """The acquisition for which precisions are quoted."""
    precision_m: float
    """The wanted standard error of depth."""
    options: dict[str, Option]
    customary: Choice
    """The rig's own gating, dimmed to 5 % detections per period."""
    ideal: Setup
    """The same light on a detector with no dead time."""

    @property
    def own(self) -> Option:
        """The option with the rig's own gating."""
        return self.options[str(self.customary.setup.gating)]

    def speed_up(self, choice: Choice) -> float:
        """How many times sooner than the customary dimming `choice` reaches the precision."""
        return self.customary.periods_for(self.precision_m) / choice.periods_for(self.precision_m)


def make_plan(setup: Setup, *, periods: int, precision_m: float) -> Plan:
    """Compare the gating rules on `setup`, whose own rule is one of the three named ones."""
    if setup.model.bins > _SLOW_BINS:
        log.info("%s bins take a while: a wider --bin-width is quicker.", f"{setup.model.bins:,}")
    rules = {
        "free-running": setup.gated("free-running"),
        "synchronous": setup.gated("synchronous"),
        "shifted": setup.gated("shifted"),
        "delayed": best_gate(setup, once=True),
        "windowed": best_gate(setup, once=False),
    }
    options = {name: _option(each) for name, each in rules.items()}
    own = options[str(setup.gating)].full
    dimmed = customary_dimming(setup)
    customary = own if dimmed.transmission == 1 else _choice(dimmed)
    ideal = replace(setup, dead_bins=0, gating="free-running")
    return Plan(periods, precision_m, options, customary, ideal)


def _option(setup: Setup) -> Option:
    curve = dimming_curve(setup)
    full = _choice(setup)
    dimmed = best_dimming(curve)
    return Option(full, full if dimmed.transmission == 1 else _choice(dimmed), curve)


def _choice(setup: Setup) -> Choice:
    return Choice(setup, periods_to_detect(setup))
