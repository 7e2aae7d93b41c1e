"""`--returns 2` on rigs that depart from the model: python -m studies.second_surfaces

Prints the table in docs/scenes.md: the worst figure over Gaussian and measured pulses, and first
surfaces of 1 and 5 photons per period.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ded_stream.calibration.background import measure_background
from ded_stream.model.counts import Counts
from ded_stream.model.frame import Frame
from ded_stream.model.packet import Packet
from ded_stream.model.rig import Rig
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.effects import Effects
from ded_stream.simulation.scenes import Scene, Surface
from studies.real_rigs import BACKGROUND, GAUSSIAN, MEASURED, SHAPE, SIGNALS
from studies.scenes import METRES, count, estimate

PERIODS = 5000
SECOND_SIGNAL = 0.3
DEPTH = np.random.default_rng(0).uniform(2.5, 7, SHAPE)


class Case(NamedTuple):
    effects: Effects
    jitter_s: float | None = None
    gap_m: float = 2.0
    """From the first surface to the second, if there is one."""


CASES = {
    "None": Case(Effects()),
    "5 % afterpulsing": Case(Effects(afterpulsing=0.05)),
    "The same, with the second surface among the afterpulses": Case(
        Effects(afterpulsing=0.05, afterpulse_decay=1e-9), gap_m=51.5e-9 * METRES
    ),
    "Returns 0.8–2 times as wide": Case(
        Effects(broadening=np.linspace(0.8, 2, DEPTH.size).reshape(SHAPE))
    ),
    "`--jitter` of 95 % of σ": Case(Effects(), jitter_s=285e-12),
    "Fog of 1": Case(Effects(fog=1)),
    "Glare of 1": Case(Effects(glare=1)),
    "Window of 0.5, with `--background`": Case(Effects(reflection=0.5)),
}


def observe(case: Case, rig: Rig, scene: Scene, periods: int, seed: int) -> Counts:
    rig = rig.replace(jitter_s=case.jitter_s)
    return count(simulate(rig, scene, periods=periods, seed=seed, effects=case.effects))


def settings_for(case: Case, rig: Rig, periods: int) -> dict:
    if not case.effects.reflection:
        return {}
    empty = observe(case, rig, Scene(np.nan, 0, BACKGROUND), periods, 0)
    return {"background": measure_background(empty)}


def with_one_surface(case: Case, rig: Rig, signal: float, periods: int) -> tuple[Frame, Frame]:
    """The default frame, and that of `--returns 2`."""
    counts = observe(case, rig, Scene(DEPTH, signal, BACKGROUND), periods, 1)
    settings = settings_for(case, rig, periods)
    return estimate(counts, **settings), estimate(counts, returns=2, **settings)


def with_two_surfaces(case: Case, rig: Rig, signal: float, periods: int) -> dict[str, float]:
    behind = DEPTH + case.gap_m
    scene = Scene(DEPTH, signal, BACKGROUND, (Surface(behind, SECOND_SIGNAL),))
    counts = observe(case, rig, scene, periods, 2)
    frame = estimate(counts, returns=2, **settings_for(case, rig, periods))
    found = frame["valid_2"] == 1
    near = np.abs(frame["depth"] - DEPTH) <= 1.96 * frame["depth_spread"]
    far = np.abs(frame["depth_2"] - behind) <= 1.96 * frame["depth_2_spread"]
    return {"found": found.mean(), "near": near[found].mean(), "far": far[found].mean()}


def with_afterpulses(rig: Rig, signal: float, periods: int, wait_s: Callable, seed: int) -> Counts:
    """5 % of detections have one, `wait_s(random)` after the dead time. Each photon is followed."""
    random = np.random.default_rng(seed)
    times = np.linspace(*rig.pulse_shape.support, 4000)
    shares = rig.pulse_shape.cumulative(times)
    end_s = periods * rig.period_s
    events = []
    for pixel, depth in enumerate(DEPTH.ravel()[: rig.pixels]):
        pulses = random.integers(periods, size=random.poisson(signal * periods))
        lags = depth / METRES + np.interp(random.random(len(pulses)), shares, times)
        stray = random.uniform(0, end_s, random.poisson(BACKGROUND * periods))
        photons = np.sort(np.concatenate([pulses * rig.period_s + lags, stray, [np.inf]]))
        ready, afterpulse = 0.0, np.inf
        while (now := min(photons[photons.searchsorted(ready)], afterpulse)) < end_s:
            events.append((now, pixel))
            ready = now + rig.dead_time_s
            if random.random() < 0.05:
                afterpulse = ready + wait_s(random)
            elif afterpulse < ready:
                afterpulse = np.inf
    time_s, pixels = np.array(sorted(events)).T
    period, phase_s = np.divmod(time_s, rig.period_s)
    columns = (each.astype(np.uint32) for each in (period, phase_s / rig.tick_s, pixels))
    return count([Packet(rig, (0, periods), *columns)])


def main() -> None:
    rigs = [(rig, signal) for rig in (GAUSSIAN, MEASURED) for signal in SIGNALS]
    print("| Effect | False | Found | Covered: near, far |\n|---|---|---|---|")
    for name, case in CASES.items():
        false = max(with_one_surface(case, *each, PERIODS)[1]["valid_2"].mean() for each in rigs)
        results = [with_two_surfaces(case, *each, PERIODS) for each in rigs]
        found, near, far = (100 * min(each[key] for each in results) for key in results[0])
        print(f"| {name} | {100 * false:.1f} % | {found:.0f} % | {near:.0f}, {far:.0f} % |")


if __name__ == "__main__":
    main()
