"""Every figure in docs/reconstruction.md: python -m studies.reconstruction [--data DIR] [PART ...]

The part that needs other people's recordings is left out if the folder is not there.
"""

import argparse
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.ndimage import distance_transform_edt

from ded_stream.calibration.background import measure_background
from ded_stream.model.corrections import Corrections
from ded_stream.model.counts import Counts
from ded_stream.model.frame import Frame
from ded_stream.model.rig import Rig
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.effects import Effects
from ded_stream.simulation.scenes import Scene, Surface
from ded_stream.units import METRES_PER_SECOND_OF_DELAY as METRES
from studies.scenes import RIG, ROOT, SIGMA_M, Figures, Rows, count, estimate, read, watch
from studies.starved_scenes import landscape, room, small_things

ROOM_RIG = Rig(
    shape=(128, 128),
    period_s=1024 * 80e-12,
    tick_s=80e-12,
    dead_time_s=0,
    gating="free-running",
    pulse_sigma_s=135e-12,
)
"""The usual benchmark's: 1,024 bins of 80 ps."""
LEVELS = (2, 2), (2, 50), (1, 100)
"""Signal and background photons per pixel."""
PERIODS = 1000
TAILED = {"step_s": 1e-10, "values": (np.arange(120) * np.exp(-np.arange(120) / 9)).tolist()}


def watch_room(scene: Scene, level: tuple[float, float], seed, rig: Rig = ROOM_RIG) -> Counts:
    signal, background = np.array(level) / PERIODS
    lit = Scene(scene.depth, signal * scene.signal, background * scene.background)
    return watch(lit, PERIODS, seed, rig.replace(shape=np.shape(scene.depth)))


def judge(frame: Frame, depth, sigma_m: float) -> Figures:
    """The RMSE is over every target. A pixel with no depth gets its nearest neighbour's."""
    depth = np.broadcast_to(depth, frame.shape)
    is_target = np.isfinite(depth)
    _, nearest = distance_transform_edt(np.isnan(frame.depth), return_indices=True)
    error = frame.depth[tuple(nearest)] - depth
    found = frame.valid & is_target
    figures = {
        "RMSE, m": np.sqrt(np.mean(error[is_target] ** 2)),
        "valid": frame.valid[is_target].mean(),
        "wrong": np.mean(np.abs(error[found]) > 3 * sigma_m),
        "covered": np.mean((np.abs(error) < 1.96 * frame.depth_spread)[found]),
    }
    return figures | ({} if is_target.all() else {"sky valid": frame.valid[~is_target].mean()})


def rooms(seed) -> Rows:
    for level in LEVELS:
        for kind in "smooth", "detailed":
            trials = []
            for number in range(seed, seed + 4):
                scene = room(number, detailed=kind == "detailed")
                frame = estimate(watch_room(scene, level, number), reconstruct=True)
                trials.append(judge(frame, scene.depth, ROOM_RIG.pulse_sigma_s * METRES))
            means = {name: np.mean([each[name] for each in trials]) for name in trials[0]}
            yield "{} : {}, ".format(*level) + kind, means


def survival(wall: float, background: float, seed) -> Figures:
    """The share of each small thing that is valid and right, at 10 signal photons per pixel."""
    things = small_things()
    is_thing = np.any(list(things.values()), axis=0)
    scene = Scene(np.where(is_thing, 1.5, wall), np.ones(is_thing.shape), np.ones(is_thing.shape))
    frame = estimate(watch_room(scene, (10, background), seed), reconstruct=True)
    is_seen = frame.valid & (np.abs(frame.depth - 1.5) < 3 * ROOM_RIG.pulse_sigma_s * METRES)
    figures = {name: is_seen[where].mean() for name, where in things.items()}
    return figures | {"seen elsewhere": is_seen[~is_thing].mean()}


def small(seed) -> Rows:
    for background in 2, 50:
        for name, wall in ("a wall", 2.0), ("a wall 5σ behind", 1.6), ("the sky", np.nan):
            yield f"before {name}, background {background}", survival(wall, background, seed)


_FAINT = {"signal": 0.003, "background": 0.01, "periods": PERIODS}
CONDITIONS = {
    "plain": {},
    "dead time, bright background": {"signal": 0.5, "background": 5, "periods": 30},
    "dead time, bright return": {"signal": 3, "background": 0.5, "periods": 6},
    "dead time, synchronous": {
        "signal": 1, "background": 2, "periods": 12, "rig": {"gating": "synchronous"},
    },
    "jitter": {"signal": 3, "background": 0.5, "periods": 6, "rig": {"jitter_s": 7e-10}},
    "fog": {"effects": Effects(fog=0.05)},
    "dense fog": {"signal": 0.04, "effects": Effects(fog=1, fog_scale=15e-9)},
    "fog, --background": {"effects": Effects(fog=0.05), "knows_background": True},
    "a window, --exclude": {"effects": Effects(reflection=0.05), "exclude": [(5e-9, 15e-9)]},
    "measured pulse": {"rig": {"pulse_sigma_s": None, "pulse": TAILED}},
    "wider return": {"effects": Effects(broadening=1.5)},
    "--corrections": {"offsets_s": 8e-9},
}  # fmt: skip


def bias(condition: str, seed, side: int = 64) -> Figures:
    """A slanted wall with a board before it, under a strip of empty sky."""
    given = _FAINT | CONDITIONS[condition]
    rig = RIG.replace(shape=(side, side), **given.get("rig", {}))
    down, across = np.mgrid[:side, :side] / side
    depth = np.where((down > 0.6) & (across > 0.5), 4.0, 6 + across)
    depth[down < 0.25] = np.nan
    offsets_s = np.random.default_rng(seed).uniform(-1, 1, rig.shape) * given.get("offsets_s", 0)
    scene = Scene(depth + offsets_s * METRES, given["signal"], given["background"])

    def record(scene: Scene) -> Counts:
        effects = given.get("effects")
        return count(simulate(rig, scene, periods=given["periods"], seed=seed, effects=effects))

    settings = {"exclude": given.get("exclude", ())}
    if "offsets_s" in given:
        settings["corrections"] = Corrections(0, offsets_s)
    if "knows_background" in given:
        settings["background"] = measure_background(record(replace(scene, signal=0)))
    frame = estimate(record(scene), reconstruct=True, **settings)
    sigma_m = rig.pulse_shape.sigma * METRES
    is_right = frame.valid & (np.abs(frame.depth - depth) < 3 * sigma_m)
    return judge(frame, depth, sigma_m) | {
        "bias, σ": np.mean((frame.depth - depth)[is_right]) / sigma_m,
        "reflectivity ÷ truth": frame.reflectivity[is_right].mean() / given["signal"],
    }


def conditions(seed) -> Rows:
    for condition in CONDITIONS:
        yield condition, bias(condition, seed)


def layers(seed) -> Rows:
    """Two surfaces in every pixel, each of 2 photons, on a background of 8."""
    scene = Scene(4.0, 0.002, 0.008, (Surface(9.0, 0.002),))
    counts = watch(scene, PERIODS, seed)
    for reconstruct in False, True:
        frame = estimate(counts, returns=2, reconstruct=reconstruct)
        figures = {}
        for end, depth in ("", 4.0), ("_2", 9.0):
            is_near = np.abs(frame[f"depth{end}"] - depth) < 3 * SIGMA_M
            figures[f"depth{end} valid and right"] = np.mean(is_near & (frame[f"valid{end}"] == 1))
        yield f"--returns 2{' --reconstruct' * reconstruct}", figures


def pooling(seed) -> Rows:
    scene = landscape()
    counts = watch(scene, PERIODS, seed, RIG.replace(shape=(128, 128)))
    for radius in range(4):
        yield f"--pool {radius}", judge(estimate(counts, pool=radius), scene.depth, SIGMA_M)
    yield "--reconstruct", judge(estimate(counts, reconstruct=True), scene.depth, SIGMA_M)


METHODS = {"alone": {}, "--pool 2": {"pool": 2}, "--reconstruct": {"reconstruct": True}}


def tower(folder: Path) -> Rows:
    counts = read(folder / "tower.mat", tick=1e-12, pulse_sigma=500e-12)
    for name, settings in METHODS.items():
        frame = estimate(counts, **settings)
        delay = frame.depth[frame.valid] / METRES
        figures = {
            "valid": frame.valid.mean(),
            "off the tower's range": np.mean((delay < 5.20e-6) | (delay > 5.26e-6)),
            "open sky valid": frame.valid[:80, :50].mean(),
        }
        yield f"tower.mat, {name}", figures


def face(folder: Path, seed) -> Rows:
    """Against the pixels that are valid alone with all the photons."""
    path, options = folder / "data_face.mat", {"tick": 8e-12, "pulse_sigma": 360e-12}
    full, tenth = estimate(read(path, **options)), read(path, share=0.1, seed=seed, **options)
    for name, settings in METHODS.items():
        frame = estimate(tenth, **settings)
        gap = np.abs(frame.depth - full.depth)[full.valid & frame.valid]
        figures = {
            "valid": frame.valid[full.valid].mean(),
            "wrong": np.mean(gap > 3 * 360e-12 * METRES),
            "median gap, mm": 1000 * np.median(gap),
        }
        yield f"a tenth of data_face.mat, {name}", figures


def picture(seed) -> Rows:
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    scene = room(seed, detailed=True, side=192)
    counts = watch_room(scene, (2, 50), seed)
    alone, frame = estimate(counts), estimate(counts, reconstruct=True)
    images = {"Each pixel alone": alone.depth, "--reconstruct": frame.depth, "Truth": scene.depth}
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    colours = colormaps["turbo"].with_extremes(bad="#d9d9d9", under="#d9d9d9", over="#d9d9d9")
    limits = {"vmin": scene.depth.min() - 0.05, "vmax": scene.depth.max() + 0.05}
    for axes, (title, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
        shown = axes.imshow(image, cmap=colours, interpolation="nearest", **limits)
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown, ax=figure.axes, label="Depth, m (grey: none in this range)", shrink=0.9)
    figure.savefig(ROOT / "docs" / "images" / "reconstruction.png", dpi=130)
    for name, each in ("alone", alone), ("--reconstruct", frame):
        yield name, judge(each, scene.depth, ROOM_RIG.pulse_sigma_s * METRES)


def main() -> None:
    usual = os.environ.get("DED_STREAM_TEST_DATA", ROOT.parent / "shared" / "data")
    simulated = rooms, small, conditions, layers, pooling, picture
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--data", type=Path, default=usual)
    parser.add_argument("parts", nargs="*", help="each function that yields rows")
    asked = parser.parse_args()
    parts = {part.__name__: part(asked.seed) for part in simulated}
    if (folder := asked.data / "lidar").is_dir():
        parts |= {"tower": tower(folder), "face": face(folder, asked.seed)}
    for part in asked.parts or parts:
        print(part)
        for name, figures in parts[part]:
            text = "; ".join(f"{what} {value:.3g}" for what, value in figures.items())
            print(f"  {name}: {text}", flush=True)


if __name__ == "__main__":
    main()
