"""What remains of each effect that the model leaves out: python -m studies.real_rigs

Every case is simulated in continuous time, and goes through the counter and the default estimator.
With no argument, it rewrites the table in docs/real-rigs.md.
"""

import argparse
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

from ded_stream.calibration.background import measure_background
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.frame import Frame
from ded_stream.model.rig import Rig
from ded_stream.pipeline import count_packets, estimate_packets
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.effects import Effects
from ded_stream.simulation.scenes import Scene

PAGE = Path(__file__).parents[1] / "docs" / "real-rigs.md"
SHAPE = (15, 20)
PERIODS = 5000
SIGNALS = (1, 5)
BACKGROUND = 0.3
GAUSSIAN = Rig(
    shape=SHAPE,
    period_s=100e-9,
    tick_s=10e-12,
    dead_time_s=50e-9,
    gating="free-running",
    pulse_sigma_s=300e-12,
)
# The same Gaussian, with an exponential tail of 300 ps, in samples of 20 ps.
_TAILED = np.diff(stats.exponnorm(1, loc=80, scale=15).cdf(np.arange(300)))
MEASURED = GAUSSIAN.replace(pulse_sigma_s=None, pulse={"step_s": 20e-12, "values": tuple(_TAILED)})

_WIDTHS = np.linspace(0.8, 2, np.prod(SHAPE)).reshape(SHAPE)
_WIDER = np.linspace(1, 2, np.prod(SHAPE)).reshape(SHAPE)
_WINDOW = Effects(reflection=0.5)


@dataclass(frozen=True)
class Case:
    effect: str
    response: str
    effects: Effects = field(default_factory=Effects)
    jitter_s: float | None = None
    signal_share: float = 1.0
    """Of the column's signal. Zero is no target."""
    farther_m: float = 0.0
    returns: int = 1
    has_background_file: bool = False


CASES = (
    Case("None", "–"),
    Case("Return 0.8–2 times as wide", "Fits `broadening`", Effects(broadening=_WIDTHS)),
    Case("Jitter of 285 ps", "Models `--jitter`", jitter_s=285e-12),
    Case("Jitter, return 1–2 times as wide", "Both", Effects(broadening=_WIDER), 285e-12),
    Case("Fog of 1, no target", "Fits the background's shape", Effects(fog=1), signal_share=0),
    Case("Glare of 1, no target", "The same", Effects(glare=1), signal_share=0),
    Case("Fog, a tenth of the signal", "The same", Effects(fog=1), signal_share=0.1),
    Case(
        "Window of 0.5, no target",
        "Uses `--background`",
        _WINDOW,
        signal_share=0,
        has_background_file=True,
    ),
    Case(
        "Window, a tenth of the signal",
        "The same",
        _WINDOW,
        signal_share=0.1,
        has_background_file=True,
    ),
    Case(
        "5 % afterpulsing, `--returns 2`", "Rejects the echo", Effects(afterpulsing=0.05), returns=2
    ),
    Case("Dead time stated 10 % short", "Warns", Effects(stated_dead_time=45e-9)),
    Case("Paralyzable detector", "Warns", Effects(paralyzable=True)),
    Case("Jitter not stated", "Warns", Effects(stated_jitter=0), 285e-12),
    Case("Speckle, fully developed", "Warns", Effects(speckle=1)),
    Case("Target moves 15 cm", "Warns", Effects(velocity=300)),
    Case("Second lidar of 1", "Fits the background's shape", Effects(second_lidar=1)),
    Case("TDC bins uneven by 20 %", "Warns, if it matters", Effects(uneven_bins=0.2)),
    Case("Target beyond the unambiguous range", "Cannot tell", farther_m=15.0),
)


class Outcome(NamedTuple):
    """Shares are of all pixels."""

    bias_m: float
    """The median error of the valid pixels."""
    valid: float
    covered: float
    """Valid, and within 1.96 `depth_spread` of the truth."""
    second_surfaces: float
    reflectivity_ratio: float
    """The median over the valid pixels."""
    warnings: tuple[str, ...]


def try_case(case: Case, rig: Rig, signal: float, seed: int = 0, periods: int = PERIODS) -> Outcome:
    rig = rig.replace(jitter_s=case.jitter_s)
    rng = np.random.default_rng(seed)
    depth = rng.uniform(2.5, 9.5, SHAPE) + case.farther_m
    settings = EstimateSettings(returns=case.returns)
    if case.has_background_file:
        empty = Scene(np.nan, 0, BACKGROUND)
        (counts,) = count_packets(
            simulate(rig, empty, periods=periods, seed=rng, effects=case.effects)
        )
        settings = replace(settings, background=measure_background(counts))
    scene = Scene(depth, signal * case.signal_share, BACKGROUND)
    packets = simulate(rig, scene, periods=periods, seed=rng, effects=case.effects)
    (frame,) = estimate_packets(packets, estimation=settings)
    at_half_time = depth + case.effects.velocity * periods * rig.cycle_s / 2
    return _judge(frame, at_half_time, signal * case.signal_share)


def _judge(frame: Frame, depth: np.ndarray, signal: float) -> Outcome:
    valid = frame.valid
    error = frame.depth - depth
    has_target = bool(signal) and valid.any()
    return Outcome(
        float(np.median(error[valid])) if has_target else np.nan,
        valid.mean(),
        np.mean(valid & (np.abs(error) <= 1.96 * frame.depth_spread)),
        np.mean(frame.fields.get("valid_2", 0)),
        float(np.median(frame.reflectivity[valid])) / signal if has_target else np.nan,
        tuple(sorted({warning["code"] for warning in frame.warnings})),
    )


def _cell(case: Case, outcomes: list[Outcome]) -> str:
    def percent(name: str) -> str:
        return "/".join(f"{100 * getattr(each, name):.0f}" for each in outcomes) + " %"

    if not case.signal_share:
        return f"{percent('valid')} valid"
    bias = "/".join(_millimetres(each.bias_m) for each in outcomes)
    second = f", {percent('second_surfaces')} false" if case.returns > 1 else ""
    return f"{bias}, {percent('covered')}{second}"


def _millimetres(metres: float) -> str:
    if np.isnan(metres):
        return "–"
    return f"{round(1e3 * metres, 1 if abs(metres) < 0.01 else 0) + 0.0:g}".replace("-", "−")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="Run only the effects that include one of these.")
    parser.add_argument("--details", action="store_true", help="Also print every outcome.")
    arguments = parser.parse_args()
    rows = ["| Effect | The estimator | Signal 1 | Signal 5 | Warnings |", "|---|---|---|---|---|"]
    for case in CASES:
        if arguments.words and not any(word in case.effect for word in arguments.words):
            continue
        columns = [
            [try_case(case, rig, signal, seed=signal) for rig in (GAUSSIAN, MEASURED)]
            for signal in SIGNALS
        ]
        outcomes = [outcome for column in columns for outcome in column]
        codes = Counter(code for outcome in outcomes for code in outcome.warnings)
        warnings = ", ".join(f"`{code}` {frames}" for code, frames in codes.most_common())
        cells = [case.effect, case.response, *(_cell(case, each) for each in columns), warnings]
        rows.append(f"| {' | '.join(cells)} |")
        print(rows[-1], flush=True)
        if arguments.details:
            for outcome in outcomes:
                print("   ", *(f"{value:.4f}" for value in outcome[:-1]), *outcome.warnings)
    if not arguments.words:
        table = "\n".join(["<!-- effects -->\n", *rows, "\n<!-- end -->"])
        text = re.sub("<!-- effects -->.*?<!-- end -->", table, PAGE.read_text("utf-8"), flags=re.S)
        PAGE.write_text(text, "utf-8")


if __name__ == "__main__":
    main()
