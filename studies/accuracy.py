"""Regenerate the tables and pictures of docs/accuracy.md: python -m studies.accuracy"""

import re
from itertools import product
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
from matplotlib import colormaps
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure

from ded_stream.counting.settings import CountSettings
from ded_stream.estimation.fitting import estimate_from_counts, fit_counts
from ded_stream.estimation.toolbox.correlation import best_match
from ded_stream.files.options import ReadOptions
from ded_stream.files.reading import open_recording
from ded_stream.model.bins import DEFAULT_WIDTH_IN_SIGMAS
from ded_stream.model.bound import covariance_bound
from ded_stream.model.packet import as_run
from ded_stream.model.pulse import GaussianPulse
from ded_stream.model.rates import Lidar
from ded_stream.model.rig import Rig
from ded_stream.pipeline import count_packets, estimate_packets
from ded_stream.simulation.binned import draw_counts
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene
from ded_stream.units import METRES_PER_SECOND_OF_DELAY
from studies.accuracy_pulses import PULSE_HEADS, pulse_in, pulse_rows

DOCS = Path(__file__).parents[1] / "docs"
BINS, DEAD_BINS = 1000, 500
PAPER = Lidar(GaussianPulse(10.0), BINS)
ESTIMATORS = ("default", "robust-one-step")
TIMING = {"period_s": 100e-9, "tick_s": 10e-12, "dead_time_s": 50e-9, "pulse_sigma_s": 1e-9}
RIG = Rig(shape=(100, 100), gating="free-running", **TIMING)

SIGNALS = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30)
BACKGROUNDS = (0.001, 0.01, 0.1, 1, 3, 10, 30)
PERIODS = (10, 100, 1000, 10_000)
MAP_DELAYS, MAP_REPEATS, LEAST_VALID = 20, 20, 100

SCENES = {
    "tower.mat": ReadOptions(tick=1e-12, pulse_sigma=500e-12, pulses=1500),
    "data_face.mat": ReadOptions(tick=8e-12, pulse_sigma=360e-12, pulses=100),
}
SKY = np.s_[:, np.r_[:50, 150:160]]  # The columns of tower.mat that are clear of the tower.


class Outcome(NamedTuple):
    """How one estimator did in one case. All but the second are about the delay."""

    mse: float
    """The mean of squared error over bound, with no trial left out."""
    background_mse: float
    coverage: float
    """With `delay_spread` for the default, and with the bound for the published estimator."""
    valid_coverage: float
    """The same among valid trials. NaN if they are too few to tell."""
    missed: float
    valid: float
    valid_and_missed: float


def judge(model, signal, background, periods, *, delays, repeats, stray=0.0, gating="free-running"):
    """Each estimator's Outcome, the matched filter's MSE, and the bound's σ over the pulse's."""
    places = (np.arange(delays) + np.random.default_rng(0).random(delays)) * BINS / delays
    truth = np.stack(np.broadcast_arrays(signal, places, background / BINS), axis=-1)
    rates = model.evaluate(truth)[0] + stray
    armed, detected = draw_counts(
        rates, periods, dead_bins=DEAD_BINS, gating=gating, trials=repeats, seed=1
    )
    bound = np.diagonal(covariance_bound(model, truth, armed.mean(axis=0)), 0, 1, 2)
    bound = np.nan_to_num(bound, nan=np.inf)

    def error_of(delay):  # No answer counts as the worst.
        return np.abs(np.nan_to_num((delay - places + BINS / 2) % BINS) - BINS / 2)

    outcomes = []
    for estimator in ESTIMATORS:
        fit = estimate_from_counts(armed, detected, model.pulse, estimator=estimator)
        error = error_of(fit.delay)
        missed = error > 3 * model.pulse.sigma
        covered = error <= 1.96 * (fit.delay_spread if estimator == "default" else fit.std[..., 1])
        outcomes.append(
            Outcome(
                np.mean(error**2 / bound[:, 1]),
                np.mean((fit.background - truth[:, 2]) ** 2 / bound[:, 2]),
                covered.mean(),
                covered[fit.valid].mean() if fit.valid.sum() >= LEAST_VALID else np.nan,
                missed.mean(),
                fit.valid.mean(),
                np.mean(missed & fit.valid),
            )
        )
    matched = np.mean(error_of(best_match(model, detected)) ** 2 / bound[:, 1])
    return *outcomes, matched, np.sqrt(np.median(bound[:, 1])) / model.pulse.sigma


def cases_table():
    bump = Lidar(GaussianPulse(1.0), BINS).template(70.0)[0]
    cases = [(1, 3, 300), (10, 1, 1000), (0.05, 0.01, 1000), (1, 3, 50), (1, 3, 20), (0.1, 3, 1000)]
    strays = [(case, "", 0.0) for case in cases]
    strays += [((1, 3, 100), " and the bump", 0.15 * bump / bump.max()), ((0, 3, 300), "", 0.0)]
    rows = []
    for case, note, stray in strays:
        outcomes = judge(PAPER, *case, delays=100, repeats=20, stray=stray)
        for name, each in zip(("default", "published"), outcomes, strict=False):
            about_delay = [number(each.mse), percent(each.coverage), percent(each.missed)]
            rows.append(
                [
                    ", ".join(map(str, case)) + note if name == "default" else "",
                    name,
                    *(about_delay if case[0] else ["–"] * 3),
                    number(each.background_mse) if case[0] else "–",
                    percent(each.valid),
                    f"{round(2000 * each.valid_and_missed)}" if case[0] else "–",
                ]
            )
    heads = "Signal, background, periods", "Estimator", "Depth MSE / bound", "Coverage", "Missed"
    return table([*heads, "Background MSE / bound", "Valid", "Valid and missed (trials)"], rows)


def two_lobed(data):
    return Lidar(pulse_in(data / "pulses" / "irf_tres-8ps_tlen-7504ps.npy"), BINS)


def maps_table(data):
    rows = []
    for (shape, model), gating in product(
        {"Gaussian": PAPER, "two-lobed": two_lobed(data)}.items(), ("free-running", "synchronous")
    ):
        cells = [
            judge(model, a, b, periods, delays=MAP_DELAYS, repeats=MAP_REPEATS, gating=gating)
            for periods, b, a in product(PERIODS, BACKGROUNDS, SIGNALS)
        ]
        ours, published, matched, spread = (np.array(each) for each in zip(*cells, strict=True))
        ours, published, possible = Outcome(*ours.T), Outcome(*published.T), spread < 0.5
        path = DOCS / "images" / f"accuracy-{shape.lower()}-{gating}.png"
        draw_map(ours, published, matched, possible, f"{shape} pulse, {gating}", path)
        rows.append(
            [
                f"{shape}, {gating}",
                f"{possible.sum()}",
                *(
                    f"{np.sum(possible & (mse <= 1.5))}"
                    for mse in (ours.mse, published.mse, matched)
                ),
                *(near_95(each[possible]) for each in (ours.coverage, published.coverage)),
                near_95(ours.valid_coverage[possible], out_of=True),
                percent(ours.valid_and_missed.sum() / ours.valid.sum(), 2),
            ]
        )
    heads = "Map", "Cells in reach", "MSE ≤ 1.5 × bound: default", "published", "matched filter"
    covers = "Coverage 92–98 %: default", "published", "default, valid pixels"
    return table([*heads, *covers, "Valid pixels missed"], rows)


def near_95(coverages, *, out_of=False):
    known = coverages[np.isfinite(coverages)]
    count = np.sum(np.abs(known - 0.95) < 0.03 + 1e-9)
    return f"{count}" + f" of {len(known)}" * out_of if len(known) else "–"


def draw_map(ours, published, matched, possible, title, path):
    good, fair, weak, poor, bad = "#08519c", "#c6dbef", "#fdd0a2", "#f16913", "#7f2704"
    ratio = [0, 1.2, 1.5, 2, 10, 100, 1000], [good, "#4292c6", fair, weak, poor, bad]
    coverage = [0, 50, 80, 88, 92, 98, 100], [bad, poor, weak, fair, good, "#9e9ac8"]
    valid = [0, 1, 20, 50, 80, 99, 100], colormaps["Greens"](np.linspace(0, 0.9, 6))
    errors = {"default": ours.mse, "published": published.mse, "matched filter": matched}
    covered = {"default": 100 * ours.coverage, "published": 100 * published.coverage}
    groups = [
        ("Depth MSE / bound", ratio, errors),
        ("Coverage of 95 % intervals (%)", coverage, covered),
        ("Valid (%)", valid, {"default": 100 * ours.valid}),
    ]
    shape = len(PERIODS), len(BACKGROUNDS), len(SIGNALS)
    figure = Figure((14, 9.6), layout="constrained")
    axes, column = figure.subplots(len(PERIODS), 4 + len(covered), sharex=True, sharey=True), 0
    for label, (edges, colours), panels in groups:
        style = {"cmap": ListedColormap(colours), "norm": BoundaryNorm(edges, 6)}
        for name, values in panels.items():
            shown = values if label.startswith("Valid") else np.where(possible, values, np.nan)
            for axis, panel in zip(axes[:, column], shown.reshape(shape), strict=True):
                axis.set_facecolor("#bdbdbd")
                image = axis.imshow(panel, origin="lower", aspect="auto", **style)
            axes[0, column].set_title(name)
            column += 1
        under = axes[:, column - len(panels) : column]
        figure.colorbar(
            image, ax=under, location="bottom", label=label, aspect=12 * len(panels), format="%g"
        )
    for axis in axes[-1]:
        axis.set_xticks(range(len(SIGNALS)), map(str, SIGNALS), rotation=90)
        axis.set_xlabel("Signal photons per period")
    for axis, periods in zip(axes[:, 0], PERIODS, strict=True):
        axis.set_yticks(range(len(BACKGROUNDS)), map(str, BACKGROUNDS))
        axis.set_ylabel(f"{periods:,} periods\nBackground per period")
    figure.suptitle(f"{title}. Grey: the bound itself is over half the pulse's σ")
    figure.savefig(path, dpi=80)


def wrapped_table(data):
    """The synchronous maps' worst corner, which few of their delays reach."""
    model, rows = two_lobed(data), []
    places = np.linspace(BINS - model.pulse.support[1], BINS, 200, endpoint=False)
    for signal in 3, 10, 30:
        rates, cells = signal * model.template(places)[0] + 1 / BINS, []
        for periods in PERIODS:
            options = {"dead_bins": DEAD_BINS, "gating": "synchronous", "trials": 5, "seed": 1}
            fit = estimate_from_counts(*draw_counts(rates, periods, **options), model.pulse)
            missed = (
                np.abs((fit.delay - places + BINS / 2) % BINS - BINS / 2) > 3 * model.pulse.sigma
            )
            cells.append(f"{np.sum(missed & fit.valid)} of {fit.valid.sum():,}")
        rows.append([f"{signal}", *cells])
    return table(["Signal photons per period", *(f"{each:,} periods" for each in PERIODS)], rows)


def bias_table():
    """Through the whole line, from the continuous-time simulator."""
    rows = []
    for periods in 100, 300, 1200:
        errors = []
        for seed in range(10):
            random = np.random.default_rng(seed)
            delay = random.uniform(10e-9, 90e-9, RIG.shape)
            scene = Scene(delay * METRES_PER_SECOND_OF_DELAY, 1, 3)
            packets = simulate(RIG, scene, periods=periods, seed=random)
            (frame,) = estimate_packets(as_run(packets, "rig", "run"))
            found = [frame[name] for name in ("depth", "reflectivity", "background")]
            error = np.stack(found, axis=-1) - np.stack(np.broadcast_arrays(scene.depth, 1, 3), -1)
            errors.append(error[frame["valid"] == 1])
        mean, std = np.concatenate(errors).mean(axis=0), np.concatenate(errors).std(axis=0)
        sizes = f"{1e3 * mean[0]:+.2f} mm", f"{100 * mean[1]:+.2f} %", f"{100 * mean[2] / 3:+.2f} %"
        cells = (f"{size} ({z:+.3f})" for size, z in zip(sizes, mean / std, strict=True))
        rows.append([f"{periods:,}", *cells])
    return table(["Periods", "Depth", "Reflectivity", "Background"], rows)


def bin_width_table():
    """The same photons, from the continuous-time simulator, counted in bins of each width."""
    rig, sigma, widths = RIG, RIG.pulse_sigma_s, sorted({0.1, DEFAULT_WIDTH_IN_SIGMAS, 0.5, 1.0})
    delay = np.random.default_rng(0).uniform(10e-9, 90e-9, rig.shape)
    rows = []
    for signal in 0.3, 1, 3, 10, 30:
        scene = Scene(delay * METRES_PER_SECOND_OF_DELAY, signal, 1)
        packets = list(as_run(simulate(rig, scene, periods=500, seed=1), "rig", "run"))
        errors = []
        for width in 0.04, *widths:
            (counts,) = count_packets(packets, CountSettings(bin_width=width * sigma))
            found = fit_counts(counts).delay * counts.bins.width_s
            errors.append(np.mean((found - delay.ravel()) ** 2))
        rows.append([f"{signal}", *(f"{100 * (e / errors[0] - 1):+.1f} %" for e in errors[1:])])
    heads = (f"{w:g} σ" + " (default)" * (w == DEFAULT_WIDTH_IN_SIGMAS) for w in widths)
    return table(["Signal photons per period", *heads], rows)


def scenes_table(data):
    rows = []
    for name, options in SCENES.items():
        packets = packets_of(data, name)
        (counts,) = count_packets(packets)
        fit = fit_counts(counts)
        sky = fit.valid.reshape(counts.rig.shape)[SKY].mean() if name == "tower.mat" else None
        rows.append(
            [
                f"`{name}`",
                f"{counts.photons.mean():.2f}",
                f"{fit.signal.mean() * options.pulses:.2f}",
                percent(fit.valid.mean()),
                "–" if sky is None else percent(sky, 2),
            ]
        )
    return table(["Scene", "Photons per pixel", "Of which signal", "Valid", "Sky valid"], rows)


def halves_table(data):
    rows = []
    for name in SCENES:
        packets, random = packets_of(data, name), np.random.default_rng(0)
        sides = [random.random(len(packet.tick)) < 0.5 for packet in packets]
        fits = []
        for side in True, False:
            half = (
                p._replace(tick=p.tick[heads == side], pixel=p.pixel[heads == side])
                for p, heads in zip(packets, sides, strict=True)
            )
            (counts,) = count_packets(half)
            fits.append(fit_counts(counts))
        one, other = fits
        both = one.valid & other.valid
        gaps = np.abs([one.delay - other.delay, one.signal - other.signal])[:, both]
        apart = gaps / np.hypot(*([fit.delay_spread, fit.std[:, 0]] for fit in fits))[:, both]
        rows.append(
            [
                f"`{name}`",
                f"{both.sum():,}",
                *(percent(np.mean(apart[0] <= limit)) for limit in (1, 1.96)),
                percent(np.mean(gaps[0] > 3 * counts.bins.pulse.sigma)),
                percent(np.mean(apart[1] <= 1.96)),
            ]
        )
    heads = "Scene", "Valid in both", "Depths within 1 error (68.3 %)", "within 1.96 (95 %)"
    return table([*heads, "over 3 pulse σ apart", "Reflectivities within 1.96"], rows)


def packets_of(data, name):
    return list(open_recording(data / "lidar" / name, SCENES[name]).packets())


def number(value):
    return f"{value:.2f}" if value < 10 else f"{value:,.0f}"


def percent(share, digits=1):
    return f"{100 * share:.{digits}f} %"


def table(heads, rows):
    return "".join(f"| {' | '.join(row)} |\n" for row in [heads, ["---"] * len(heads), *rows])


PARTS = {
    "cases": lambda data: cases_table(),
    "maps": maps_table,
    "wrapped": wrapped_table,
    "pulses": lambda data: table(PULSE_HEADS, pulse_rows(data)),
    "bias": lambda data: bias_table(),
    "bin-width": lambda data: bin_width_table(),
    "scenes": scenes_table,
    "halves": halves_table,
}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option(
    "--data",
    envvar="DED_STREAM_TEST_DATA",
    required=True,
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="The folder of real recordings, with lidar/ and pulses/ in it.",
)
def main(parts, data):
    """Measure the named parts of docs/accuracy.md again. By default, all of them."""
    page = DOCS / "accuracy.md"
    for part in parts or PARTS:
        text = PARTS[part](data)
        click.echo(text)
        place = f"(?s)(?<=<!-- {part} -->\n).*?(?=<!-- end -->)"
        page.write_text(re.sub(place, f"\n{text}\n", page.read_text("utf-8"), count=1), "utf-8")


if __name__ == "__main__":
    main()
