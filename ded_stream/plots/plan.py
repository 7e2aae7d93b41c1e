"""A picture of a plan: precision against time, time against dimming, and where gates are open."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from ded_stream.planning.plan import Choice, Plan
from ded_stream.planning.report import conditions, rough_length


def draw_plan(plan: Plan) -> Figure:
    figure = Figure(figsize=(13, 4.6), layout="constrained")
    precision, dimming, gates = figure.subplots(1, 3)
    _precision(precision, plan)
    _dimming(dimming, plan)
    _gates(gates, plan)
    for axes in (precision, dimming, gates):
        axes.grid(alpha=0.25)
    figure.suptitle(" ".join(conditions(plan.own.full.setup)), size=11)
    handles, labels = precision.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    return figure


def _precision(axes: Axes, plan: Plan) -> None:
    lines: list[tuple[str, Choice, str]] = [
        (name, option.full, f"C{place}-")
        for place, (name, option) in enumerate(plan.options.items())
    ]
    if plan.customary is not plan.own.full:
        lines.append(("dimmed to 5 % detections", plan.customary, "k--"))
    axes.set(xscale="log", yscale="log", xlabel="Time", ylabel="Depth error (1σ)")
    # A rule that is hopeless must not squeeze the others into a corner.
    needed = [choice.periods_for(plan.precision_m) for _, choice, _ in lines]
    soonest = min(needed) if min(needed) < np.inf else plan.periods
    last = 3 * max(plan.periods, *(each for each in [soonest, *needed] if each < 1e4 * soonest))
    first = min(last / 30, *(choice.periods_to_detect for _, choice, _ in lines))
    for label, choice, style in [*lines, ("no dead time", Choice(plan.ideal, first), "k:")]:
        periods = [choice.periods_to_detect, last] if choice.periods_to_detect < last else []
        axes.plot(
            np.multiply(periods, choice.setup.period_s),
            [choice.setup.depth_std(each) for each in periods],
            style,
            label=label,
            marker="" if choice.setup is plan.ideal else "o",
            markevery=[0] if periods else None,
        )
    axes.axhline(plan.precision_m, color="grey", linewidth=0.8)
    axes.set_xlim(first * plan.ideal.period_s / 2, last * plan.ideal.period_s)
    axes.set_title("From the first sure detection (dots)", size=10)
    axes.xaxis.set_major_formatter(EngFormatter("s"))
    axes.yaxis.set_major_formatter(EngFormatter("m"))


def _dimming(axes: Axes, plan: Plan) -> None:
    def point(choice: Choice) -> tuple[float, float]:
        setup = choice.setup
        return 100 * setup.transmission, setup.periods_for(plan.precision_m) * setup.period_s

    for place, option in enumerate(plan.options.values()):
        axes.plot(*zip(*(point(Choice(each, 0)) for each in option.curve), strict=True))
        axes.plot(*point(option.best), f"C{place}D")
    if plan.customary is not plan.own.full:
        axes.axvline(point(plan.customary)[0], color="black", linestyle="--")
    wanted = rough_length(plan.precision_m)
    axes.set(xscale="log", yscale="log", xlabel="Light let in, %", ylabel=f"Time to {wanted}")
    darkest = point(Choice(plan.own.curve[0], 0))[1]
    if np.isfinite(darkest):
        soonest = min(point(option.best)[1] for option in plan.options.values())
        axes.set_ylim(soonest / 2, darkest * 3)
    axes.set_title("The bound behind a filter (diamonds: the best)", size=10)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_major_formatter(EngFormatter("s"))


def _gates(axes: Axes, plan: Plan) -> None:
    setup = plan.ideal
    times = (np.arange(setup.model.bins) + 0.5) * setup.bin_s
    pulse, _ = setup.model.template(setup.delay)
    axes.fill_between(times, pulse / pulse.max(), color="0.85", linewidth=0)
    for option in plan.options.values():
        axes.plot(times, option.full.setup.armed_share)
    axes.set(xlim=(0, setup.period_s), ylim=(0, 1.03))
    axes.set(xlabel="Time in the period", ylabel="Share of periods armed, γ")
    axes.set_title("At full light (grey: the pulse)", size=10)
    axes.xaxis.set_major_formatter(EngFormatter("s"))
