"""The pictures of docs/paper.md."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from studies.paper.risk import COMPARED, Risks

_COLOURS = {"fourier": "C1", "robust": "C0", "default": "C2"}
_LINES = {"": ("--", 1.2), "one-step": ("-", 1.2), "mle": ("-", 3.5)}


def risk_against_time(
    path: Path, panels: Mapping[str, Risks], parameters: Sequence[int] = (0, 1, 2)
) -> None:
    """One panel for each title, with both bounds."""
    figure = Figure(figsize=(3.5 + 4.5 * len(panels), 4.4), layout="constrained")
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (title, risks) in zip(row, panels.items(), strict=True):
        _curves(axes, risks, parameters)
        axes.set_title(title, size=10)
    names = ", ".join("aτb"[parameter] for parameter in parameters)
    row[0].set_ylabel(f"Time × relative MSE of ({names}), ns")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)


def _curves(axes: Axes, risks: Risks, parameters: Sequence[int]) -> None:
    for method in risks.errors:
        pilot, _, refinement = method.partition("-")
        style, width = ("-", 1.8) if method == "default" else _LINES[refinement]
        axes.errorbar(
            risks.times_ns,
            *risks.mean(method, parameters),
            label=method,
            color=_COLOURS[pilot],
            linestyle=style,
            linewidth=width,
            elinewidth=0.8,
            alpha=0.45 if refinement == "mle" else 1.0,
        )
    for label, truth, colour in [
        ("bound", risks.truth, "black"),
        ("dead-time-free bound", risks.truth.without_dead_time(), "grey"),
    ]:
        axes.axhline(truth.bound()[list(parameters)].sum(), label=label, color=colour, linewidth=1)
    axes.set(xscale="log", yscale="log", xlabel="Time, ns")
    axes.grid(alpha=0.2)


def comparison(path: Path, panels: Mapping[str, Risks]) -> None:
    """The delay's error under each method, before and after one step."""
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    places = np.arange(len(COMPARED))
    row = figure.subplots(1, len(panels), sharey=True)
    for axes, (title, risks) in zip(row, panels.items(), strict=True):
        (time,) = risks.times_ns
        for label, suffix, shift in [("base", "", -0.2), ("one-step", "-one-step", 0.2)]:
            mean, error = np.hstack([risks.mean(name + suffix, [1]) for name in COMPARED]) / time
            axes.barh(places + shift, mean, 0.4, xerr=error, label=label)
        bound = risks.truth.bound()[1] / time
        axes.axvline(bound, color="black", linewidth=1, label="bound")
        axes.set(xscale="log", xlabel="Relative MSE of the delay")
        axes.set_xlim(left=bound / 3)
        axes.set_title(title, size=10)
    row[0].set_yticks(places, COMPARED)
    row[0].invert_yaxis()
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)
