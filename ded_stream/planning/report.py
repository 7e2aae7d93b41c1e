"""A plan in words and columns."""

import math

from ded_stream.model.gating import Gate
from ded_stream.planning.detection import SURE_SHARE
from ded_stream.planning.plan import Choice, Plan
from ded_stream.planning.search import CUSTOMARY_DETECTIONS
from ded_stream.planning.setup import Setup
from ded_stream.units import format_time, rough_time

_VERY_BRIGHT = 10
_LENGTHS = {"km": 1e3, "m": 1.0, "mm": 1e-3, "um": 1e-6}


def report(plan: Plan) -> str:
    """Plain text, about 90 columns wide."""
    own = plan.own.full.setup
    return "\n".join(
        [
            *conditions(own),
            f"Errors are 1 sigma, after {plan.periods:,} periods "
            f"({rough_time(plan.periods * own.period_s)}).",
            "",
            *_table(plan),
            "",
            *_notes(plan),
        ]
    )


def conditions(setup: Setup) -> tuple[str, str]:
    """A line on the rig, and a line on the scene."""
    period, dead, sigma, width = (
        rough_time(setup.bin_s * bins)
        for bins in (setup.model.bins, setup.dead_bins, setup.model.pulse.sigma, 1)
    )
    return (
        f"Period {period}, dead time {dead}, pulse sigma {sigma}, bins of {width}.",
        f"Target at {rough_length(setup.delay * setup.bin_m)}: {setup.signal:g} signal and "
        f"{setup.background * setup.model.bins:g} background photons per period.",
    )


def rough_length(metres: float) -> str:
    unit = next((unit for unit, size in _LENGTHS.items() if _rounded(metres) >= size), "um")
    return f"{metres / _LENGTHS[unit]:.3g} {unit}" if metres else "0 m"


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _percent(share: float) -> str:
    return f"{_rounded(100 * share):g} %"


def _table(plan: Plan) -> list[str]:
    wanted = rough_length(plan.precision_m)
    rows = [
        ["", "Light", "Detections", "Depth", "Reflectivity", "Time to", "Time to"],
        ["Gating", "let in", "per period", "error", "error", wanted, "be sure"],
    ]
    for name, option in plan.options.items():
        rows.append(_row(name, option.full, plan))
        if option.best is not option.full:
            rows.append(_row("  best filter", option.best, plan))
        if option is plan.own and plan.customary is not option.full:
            rows.append(_row("  customary", plan.customary, plan))
    rows.append([*_row("no dead time", Choice(plan.ideal, 0), plan)[:-1], ""])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def _row(name: str, choice: Choice, plan: Plan) -> list[str]:
    setup = choice.setup
    start = [name, _percent(setup.transmission), f"{setup.detections:.3g}"]
    if choice.periods_for(plan.precision_m) == math.inf:
        return [*start, "-", "-", "never", "never"]
    return [
        *start,
        "*" * (plan.periods < choice.periods_to_detect)
        + rough_length(setup.depth_std(plan.periods)),
        _percent(setup.reflectivity_std(plan.periods)),
        rough_time(choice.periods_for(plan.precision_m) * setup.period_s),
        rough_time(choice.periods_to_detect * setup.period_s),
    ]


def _notes(plan: Plan) -> list[str]:
    choices = [plan.customary, *(c for o in plan.options.values() for c in (o.full, o.best))]
    notes = [
        f"Sure: {_percent(SURE_SHARE)} of acquisitions are valid and on the target, by simulation.",
        f"The delayed gate {_gate(plan.options['delayed'].full.setup)}; "
        f"the window {_gate(plan.options['windowed'].full.setup)}.",
        "Both must be placed by a depth that is roughly known already.",
    ]
    if any(plan.periods < choice.periods_to_detect < math.inf for choice in choices):
        notes.insert(0, "* Too short to be sure: some fits will sit on noise. Raise --pulses.")
    if plan.ideal.photons > _VERY_BRIGHT:
        notes.append(
            f"Over {_VERY_BRIGHT} photons per period, the rows at full light can be too "
            "optimistic: see docs/planning.md."
        )
    return [*notes, "", *_verdict(plan)]


def _gate(setup: Setup) -> str:
    gate = setup.gating
    assert isinstance(gate, Gate)
    if not gate.once and gate.length is None:
        return "is best left open"
    digits = len(str(setup.model.bins)) + 1  # Enough to tell one bin from the next.
    opens = f"opens at {format_time(float(f'{gate.opens * setup.bin_s:.{digits}g}'))}"
    return opens if gate.length is None else f"{opens} for {rough_time(gate.length * setup.bin_s)}"


def _verdict(plan: Plan) -> list[str]:
    own = plan.own
    customary = _percent(CUSTOMARY_DETECTIONS)
    name = str(own.full.setup.gating).capitalize()
    wanted = rough_length(plan.precision_m)
    if plan.customary is own.full:
        return [f"{name}, there are under {customary} detections per period: use all the light."]
    if plan.customary.periods_for(plan.precision_m) == math.inf:
        return [
            f"{name} and dimmed to {customary} detections per period, it never finds the target."
        ]
    lines = [
        f"{name}, full light reaches {wanted} {_sooner(plan.speed_up(own.full))} "
        f"the customary {customary} detections per period."
    ]
    if own.best is not own.full:
        lines.append(
            f"The best filter, which passes {_percent(own.best.setup.transmission)}, "
            f"reaches it {_sooner(plan.speed_up(own.best))} the customary one."
        )
    return lines


def _sooner(factor: float) -> str:
    if factor >= 1:
        return f"{factor:.3g} times sooner than"
    return f"{1 / factor:.3g} times later than" if factor > 1e-6 else "far later than"
