"""Try `ded-stream plan`'s predictions on the default estimator: python -m studies.check_plan

Free-running and synchronous rigs are simulated in continuous time, and go through the counter.
The other gates exist only in the paper's discrete model. Prints the table in docs/planning.md.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ded_stream import GaussianPulse, Rig
from ded_stream.counting.settings import CountSettings
from ded_stream.estimation.fitting import estimate_from_counts, fit_counts
from ded_stream.model.fit import Fit
from ded_stream.model.packet import as_run
from ded_stream.pipeline import count_packets
from ded_stream.planning.detection import SURE_SHARE
from ded_stream.planning.plan import Choice, Plan, make_plan
from ded_stream.planning.setup import Setup, describe
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene

SCENES: dict[str, dict[str, Any]] = {
    "nominal": {"signal": 1, "background": 3, "dead_time_s": 50e-9},
    "bright": {"signal": 5, "background": 0.5, "dead_time_s": 87e-9},
    "sunlit": {"signal": 0.3, "background": 8, "dead_time_s": 25e-9},
    "dark": {"signal": 0.02, "background": 0.01, "dead_time_s": 198e-9},
    "glaring": {"signal": 30, "background": 1, "dead_time_s": 50e-9},
}
PRECISION_M = 0.01


class Check(NamedTuple):
    """Each is simulated ÷ predicted."""

    depth_error: float
    reflectivity_error: float
    time_to_be_sure: float


def plan_for(scene: str) -> Plan:
    setup = describe(GaussianPulse(1e-9), period_s=100e-9, depth_m=5.55, **SCENES[scene])
    return make_plan(setup, periods=1000, precision_m=PRECISION_M)


def choices(plan: Plan) -> Iterator[tuple[str, Choice]]:
    for name, option in plan.options.items():
        yield name, option.full
        if option.best is not option.full:
            yield f"{name}, best filter", option.best
    if plan.customary is not plan.own.full:
        yield "customary", plan.customary


def check(choice: Choice, trials: int) -> Check:
    """The errors are measured at the time that the plan gives for 1 cm."""
    setup, periods = choice.setup, math.ceil(choice.periods_for(PRECISION_M))
    fit = acquire(setup, periods, trials)
    depth = np.sqrt(np.mean(setup.delay_error(fit.delay) ** 2)) * setup.bin_m
    reflectivity = np.sqrt(np.mean((fit.signal / setup.theta[0] - 1) ** 2))
    return Check(
        depth / setup.depth_std(periods),
        reflectivity / setup.reflectivity_std(periods),
        _periods_to_detect(choice, 2 * trials) / choice.periods_to_detect,
    )


def acquire(setup: Setup, periods: int, trials: int) -> Fit:
    if setup.gating not in ("free-running", "synchronous"):
        return estimate_from_counts(*setup.draw(periods, trials, periods), setup.model.pulse)
    rig = Rig(
        shape=(1, trials),
        period_s=setup.period_s,
        tick_s=setup.bin_s / 5,
        dead_time_s=setup.dead_bins * setup.bin_s,
        gating=setup.gating,
        pulse_sigma_s=setup.model.pulse.sigma * setup.bin_s,
    )
    signal, delay, background = setup.theta
    scene = Scene(delay * setup.bin_m, signal, background * setup.model.bins)
    packets = as_run(simulate(rig, scene, periods=periods, seed=periods), "check", "plan")
    (counts,) = count_packets(packets, CountSettings(bin_width=setup.bin_s))
    return fit_counts(counts)


def _periods_to_detect(choice: Choice, trials: int) -> float:
    """Where a line through the log of the failures, at lengths near the plan's, meets 5 %."""
    setup = choice.setup
    lengths = np.unique(np.ceil(choice.periods_to_detect * np.linspace(0.8, 1.2, 5)))
    failures = []
    for periods in lengths:
        fit = acquire(setup, int(periods), trials)
        found = fit.valid & (np.abs(setup.delay_error(fit.delay)) <= 3 * setup.model.pulse.sigma)
        failures.append(max(1 - found.mean(), 1 / trials))
    slope, intercept = map(float, np.polyfit(lengths, np.log(failures), 1))
    return math.ceil((math.log(1 - SURE_SHARE) - intercept) / slope)


def main() -> None:
    print("| Scene | Rows | Depth error | Reflectivity error | Time to be sure |")
    print("|---|---|---|---|---|")
    for scene in SCENES:
        checks = np.array([check(choice, 2000) for _, choice in choices(plan_for(scene))])
        ranges = (f"{ratios.min():.2f}–{ratios.max():.2f}" for ratios in checks.T)
        print("|", " | ".join([scene, str(len(checks)), *ranges]), "|")
    plan = plan_for("nominal")
    full, dimmed = (
        each.periods_for(PRECISION_M) * check(each, 10_000).depth_error ** 2
        for each in (plan.own.full, plan.customary)
    )
    predicted = plan.speed_up(plan.own.full)
    print(f"\nFull light is {dimmed / full:.1f} times sooner; the plan says {predicted:.1f}.")


if __name__ == "__main__":
    main()
