"""The results, as pictures and as the figures and tables that fill page.md."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from string import Template
from typing import NamedTuple

from studies.paper import plots, simulated
from studies.paper.recording import Experiment
from studies.paper.risk import COMPARED, Risks

_GAP = 0.1
_STAND_IN = """\
**Simulated.** The paper's recording is not part of this project, and this study has never been
run on it. A continuous-time simulation stands in, in the same file layout and with the rig and
the scene that the paper prints. Its pulse is invented: a Gaussian of σ 120 ps with a tail of
200 ps. So these results test the reader, the counter and the estimators, but no real hardware."""


class Results(NamedTuple):
    nominal: Risks
    bump: Risks
    comparison: Risks
    experiment: Experiment
    recording: str | None
    """The file's name, or None if it was simulated."""


def write(results: Results, folder: Path) -> Path:
    """Write paper.md, and its pictures into the images/ that the folder must have."""
    _draw(results, folder / "images")
    template = Template(Path(__file__).with_name("page.md").read_text(encoding="utf-8"))
    path = folder / "paper.md"
    text = template.substitute(_bounds() | _tables(results) | _recording(results))
    path.write_text(text, encoding="utf-8")
    return path


def _label(results: Results) -> str:
    return "Recording" if results.recording else "Simulated recording"


def _draw(results: Results, images: Path) -> None:
    experiment, label = results.experiment, _label(results)
    plots.risk_against_time(images / "paper-nominal.png", {"Simulation": results.nominal})
    plots.risk_against_time(images / "paper-bump.png", {"With a bump": results.bump}, (0, 1))
    plots.risk_against_time(
        images / "paper-recording.png",
        {
            f"{label}, fitted with a Gaussian": experiment.gaussian,
            f"{label}, fitted with its own pulse": experiment.measured,
        },
    )
    plots.comparison(
        images / "paper-comparison.png",
        {"Simulation": results.comparison, label: experiment.comparison},
    )


def _bounds() -> dict[str, str]:
    truth, dead_bins = simulated.NOMINAL, simulated.dead_bins_within(_GAP)
    gaps = [simulated.gap(dead_bins=bins) for bins in (dead_bins, dead_bins + 1)]
    bin_ns = truth.period_ns / truth.model.bins
    return {
        "bound": f"{truth.bound().sum():.2f}",
        "free_bound": f"{truth.without_dead_time().bound().sum():.2f}",
        "underestimate": f"{100 * truth.underestimate():.2f}",
        "dead_time": " and ".join(
            f"{bins * bin_ns:.1f} ns ({100 * gap:.1f} %)"
            for bins, gap in enumerate(gaps, start=dead_bins)
        ),
        "flux": f"{simulated.flux_within(_GAP):.4f}",
    }


def _tables(results: Results) -> dict[str, str]:
    label, studies = _label(results), (results.comparison, results.experiment.comparison)
    rows = [
        [f"`{name}`"]
        + [
            _ratio(risks.over_bound(name + suffix, [1])[0])
            for risks in studies
            for suffix in ("", "-one-step")
        ]
        for name in COMPARED
    ]
    heads = ["Delay MSE ÷ bound", "Simulation", "and one step", label, "and one step"]
    return {
        "trials": f"{_trials(results.nominal):,}",
        "nominal": _over_bound(results.nominal, (0, 1, 2)),
        "bump": _over_bound(results.bump, (0, 1)),
        "comparison": _table(heads, rows),
        "comparison_periods": f"{results.comparison.periods[0]:,}",
        "long_blocks": f"{_trials(results.experiment.comparison):,}",
    }


def _recording(results: Results) -> dict[str, str]:
    experiment = results.experiment
    truth = experiment.measured.truth
    name = "".join(c if c.isprintable() and c != "`" else "?" for c in results.recording or "")
    return {
        "source": f"Measured on `{name}`." if name else _STAND_IN,
        "label": _label(results),
        "periods": f"{experiment.periods:,}",
        "blocks": f"{_trials(experiment.measured):,}",
        "bins": f"{truth.model.bins:,}, {truth.dead_bins:,}",
        "theta": "{:.4f}, {:.3f}, {:.6f}".format(*truth.theta),
        "r_squared": f"{experiment.r_squared:.4f}",
        "recording_underestimate": f"{100 * truth.underestimate():.2f}",
        "measured": _over_bound(experiment.measured, (0, 1, 2)),
        "gaussian": _over_bound(experiment.gaussian, (0, 1, 2)),
    }


def _trials(risks: Risks) -> int:
    return len(next(iter(risks.errors.values()))[0])


def _over_bound(risks: Risks, parameters: Sequence[int]) -> str:
    return _table(
        ["Risk ÷ bound, by periods", *(f"{periods:,}" for periods in risks.periods)],
        ([f"`{name}`", *map(_ratio, risks.over_bound(name, parameters))] for name in risks.errors),
    )


def _ratio(value: float) -> str:
    if value >= 1e5:
        return "over 10⁵"
    return f"{value:.2f}" if value < 10 else f"{float(f'{value:.3g}'):,g}"


def _table(heads: list[str], rows: Iterable[list[str]]) -> str:
    rule = ["---", *["---:"] * (len(heads) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in [heads, rule, *rows])
