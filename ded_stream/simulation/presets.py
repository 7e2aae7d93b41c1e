"""What the command line can simulate: the street, or a flat wall at the paper's setting."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.model.packet import Packet
from ded_stream.model.rig import Rig
from ded_stream.simulation import street
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.effects import Effects
from ded_stream.simulation.scenes import MovingScene, Scene
from ded_stream.simulation.settings import SWEEP_S, SimulateSettings
from ded_stream.units import METRES_PER_SECOND_OF_DELAY

log = logging.getLogger(__name__)

WALL_RIG = Rig(
    shape=(1, 1),
    period_s=100e-9,
    tick_s=10e-12,
    dead_time_s=50e-9,
    gating="free-running",
    pulse_sigma_s=1e-9,
)
WALL = {"depth": 5.0, "signal": 1.0, "background": 3.0}
WALL_PULSES = 1000


class Preset:
    """A run, but for its rig, which other flags may yet change. It ends unless `endless`."""

    def __init__(self, settings: SimulateSettings, effects: Effects, *, endless: bool) -> None:
        given = {name: getattr(settings, name) for name in WALL}
        given = {name: value for name, value in given.items() if value is not None}
        if given and settings.scene == "street":
            raise DedStreamError("--depth, --signal and --background describe --scene wall")
        self.name = settings.scene or ("wall" if given else "street")
        if effects.velocity and self.name == "street":
            raise DedStreamError("--velocity is for --scene wall: the street has its own motion")
        self._settings = settings
        self._effects = effects
        self._wall = WALL | given
        self._pulses = settings.pulses or (WALL_PULSES if self.name == "wall" else street.DWELL)
        self._endless = endless and settings.pulses is None

    def rig_fields(self) -> dict[str, Any]:
        rig = WALL_RIG if self.name == "wall" else street.RIG
        settings = self._settings
        scan = rig.scan if settings.scan is None else settings.scan
        if settings.pulses and settings.duration and not scan:
            raise DedStreamError("--pulses and --duration both set the length of an array's run")
        return rig.as_dict() | {"shape": settings.shape or rig.shape, "scan": scan}

    def periods(self, rig: Rig) -> int | None:
        if self._settings.duration is not None:
            return max(1, round(self._settings.duration / rig.cycle_s))
        return None if self._endless else self._look(rig)

    def truth(self, rig: Rig) -> Scene | MovingScene:
        """The scene, with the motion that the effects give it."""
        if velocity := self._effects.velocity:
            return lambda seconds: self._wall_at(self._wall["depth"] + velocity * seconds)
        return self._scene(rig)

    def _wall_at(self, depth: float) -> Scene:
        return Scene(depth, self._wall["signal"], self._wall["background"])

    def _scene(self, rig: Rig) -> Scene | MovingScene:
        if self.name == "wall":
            return self._wall_at(self._wall["depth"])
        step_s = self._look(rig) * rig.cycle_s if rig.scan else SWEEP_S
        moving = street.street(rig.shape, step_s=step_s)
        periods = self.periods(rig)
        return moving(0.0) if periods and periods * rig.cycle_s <= step_s else moving

    def packets(self, rig: Rig) -> Iterator[Packet]:
        farthest = self._wall["depth"] if self.name == "wall" else street.FARTHEST
        reach = rig.cycle_s * METRES_PER_SECOND_OF_DELAY
        if farthest >= reach:
            log.warning("Depths beyond %.4g m will wrap round: lengthen --period", reach)
        broadening = np.linspace(*self._settings.broadening, rig.pixels).reshape(rig.shape)
        return simulate(
            rig,
            self._scene(rig),
            periods=self.periods(rig),
            seed=self._settings.seed,
            dwell=self._pulses if rig.scan else None,
            effects=replace(self._effects, broadening=broadening),
        )

    def _look(self, rig: Rig) -> int:
        """The periods in which every pixel is observed once."""
        return self._pulses * (rig.pixels if rig.scan else 1)
