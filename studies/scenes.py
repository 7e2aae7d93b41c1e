"""Every figure in docs/scenes.md: python -m studies.scenes [--seed N] [--data FOLDER] [PART ...]

Scenes are simulated in continuous time, and go through the counter. The parts that need other
people's recordings are left out if the folder is not there.
"""

import argparse
import json
import os
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.ndimage import maximum_filter

from ded_stream.estimation.checks.misfit import POOR_FIT
from ded_stream.estimation.frames import make_frame, prepare
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.files.options import ReadOptions
from ded_stream.files.reading import open_recording
from ded_stream.model.counts import Counts
from ded_stream.model.frame import Frame
from ded_stream.model.packet import Packet, as_run
from ded_stream.model.rig import Rig
from ded_stream.packets.split_by_time import select_events
from ded_stream.pipeline import count_packets
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene, Surface
from ded_stream.units import METRES_PER_SECOND_OF_DELAY as METRES

ROOT = Path(__file__).parents[1]
RIG = Rig(
    shape=(50, 80),
    period_s=100e-9,
    tick_s=10e-12,
    dead_time_s=50e-9,
    gating="free-running",
    pulse_sigma_s=1e-9,
)
SIGMA_M = 1e-9 * METRES
Figures = dict[str, float]
Rows = Iterator[tuple[str, Figures]]


def count(packets) -> Counts:
    (counts,) = count_packets(as_run(packets, "scene", "run"))
    return counts


def watch(scene: Scene, periods: int, seed, rig: Rig = RIG, *, true_sigma_s=None) -> Counts:
    """`true_sigma_s` is the pulse that is fired, whatever the rig declares."""
    real = rig.replace(pulse_sigma_s=true_sigma_s) if true_sigma_s else rig
    packets = simulate(real, scene, periods=periods, seed=seed)
    return count(packet._replace(rig=rig) for packet in packets)


def estimate(counts: Counts, **settings) -> Frame:
    return make_frame(counts, EstimateSettings(**settings))


def coverage(frame: Frame, name: str, truth, where) -> float:
    """The share of 95 % intervals that hold the truth."""
    return np.mean((np.abs(frame[name] - truth) <= 1.96 * frame[f"{name}_std"])[where])


def two_surfaces(near: float, far: float, gap: float, background: float, periods: int, seed, rig):
    """`gap` is in pulse σ."""
    depth = np.random.default_rng(seed).uniform(3, 6, rig.shape)
    behind = depth + gap * SIGMA_M
    scene = Scene(depth, near, background, (Surface(behind, far),))
    frame = estimate(watch(scene, periods, seed, rig), returns=2)
    both = (frame["valid_2"] == 1) & (np.abs(frame["depth_2"] - behind) < 3 * SIGMA_M)
    both &= np.abs(frame["depth"] - depth) < 3 * SIGMA_M
    return {
        "both found": both.mean(),
        "far reflectivity ÷ truth": frame["reflectivity_2"][both].mean() / far,
        "near depth covered": coverage(frame, "depth", depth, both),
        "far depth covered": coverage(frame, "depth_2", behind, both),
        "far reflectivity covered": coverage(frame, "reflectivity_2", far, both),
    }


def invented(signal: float, background: float, periods: int, seed, rig, true_sigma_s=None):
    depth = np.random.default_rng(seed).uniform(0, 15, rig.shape)
    counts = watch(Scene(depth, signal, background), periods, seed, rig, true_sigma_s=true_sigma_s)
    return {"invented": estimate(counts, returns=2)["valid_2"].mean()}


def returns(seed) -> Rows:
    for case in [
        (1, 1, 20, 3, 300),
        (3, 0.3, 20, 0.5, 2000),
        (3, 0.3, 6, 0.5, 2000),
        (0.5, 0.5, 4, 0.5, 1000),
        (0.5, 0.5, 3.5, 0.5, 1000),
        (0.01, 0.01, 20, 0.01, 1000),
    ]:
        name = "near {}, far {}, {}σ apart, background {}, {} periods".format(*case)
        yield name, two_surfaces(*case, seed, RIG)
    for case in [(1, 3, 300), (1, 3, 50), (10, 1, 1000), (0.05, 0.01, 1000), (0.005, 0.008, 1000)]:
        yield "signal {}, background {}, {} periods".format(*case), invented(*case, seed, RIG)
    for case in [(1, 3, 300), (1, 0.1, 3000)]:
        name = "pulse 30 % wider; signal {}, background {}, {} periods".format(*case)
        yield name, invented(*case, seed, RIG, 1.3e-9)


def haze(depths, signals) -> tuple[Surface, ...]:
    """Light scattered all along the ray, as surfaces too close together to tell apart."""
    return tuple(Surface(depth, signal) for depth, signal in zip(depths, signals, strict=True))


_RANGES = np.arange(0.05, 15, 0.15)
_FOG = _RANGES * np.exp(-_RANGES / 2)
FAULTS = {
    "none": {},
    "pulse 30 % wider": {"true_sigma_s": 1.3e-9},
    "pulse with a tail": {"tail_s": 4e-9},
    "sloping background": {"further": haze(_RANGES, (15 - _RANGES) / (15 - _RANGES).sum())},
    "fog": {"further": haze(_RANGES, _FOG / _FOG.sum())},
}


def wrong_model(
    signal, periods, seed, rig, *, further=(), true_sigma_s=None, tail_s=None
) -> Figures:
    """The background is as bright as the signal. Haze is twice as bright, on a tenth of that."""
    depth = np.random.default_rng(seed).uniform(3, 6, rig.shape)
    further = tuple(Surface(each.depth, 2 * signal * each.signal) for each in further)
    scene = Scene(depth, signal, signal * (0.1 if further else 1), further)
    if tail_s:  # Half of the return is delayed, exponentially.
        lags = -tail_s * np.log((np.arange(16) + 0.5) / 16)
        tail = tuple(Surface(depth + lag * METRES, signal / 32) for lag in lags)
        scene = Scene(depth, signal / 2, signal, tail)
    counts = watch(scene, periods, seed, rig, true_sigma_s=true_sigma_s)
    fisher, sandwich = estimate(counts, misfit=True), estimate(counts, sandwich=True)
    valid = fisher["valid"] == 1
    figures = {"flagged": np.mean(fisher["misfit"] > POOR_FIT)}
    for name, truth in ("depth", depth), ("reflectivity", signal):
        errors = ((fisher[name] - truth) / fisher[f"{name}_std"])[valid]
        figures[f"{name} bias, in errors"] = errors.mean()
        figures[f"{name}, Fisher"] = coverage(fisher, name, truth, valid)
        figures[f"{name}, sandwich"] = coverage(sandwich, name, truth, valid)
    return figures


def false_alarms(signal: float, background: float, periods: int, seed, rig) -> Figures:
    depth = np.random.default_rng(seed).uniform(0, 15, rig.shape)
    frame = estimate(watch(Scene(depth, signal, background), periods, seed, rig), misfit=True)
    tested = frame["misfit"][np.isfinite(frame["misfit"])]
    figures = {"photons": frame["photons"].mean(), "tested": len(tested) / rig.pixels}
    return figures | {f"p < {p}": np.mean(tested > -np.log10(p)) for p in (0.5, 0.1, 0.01, 0.001)}


def misfit(seed) -> Rows:
    for case in [
        (0.001, 0.008, 1000),
        (0.01, 0.001, 1000),
        (0.01, 0.01, 1000),
        (0.05, 0.01, 1000),
        (0, 0.1, 1000),
        (1, 3, 50),
        (1, 3, 1000),
        (10, 1, 1000),
    ]:
        yield "signal {}, background {}, {} periods".format(*case), false_alarms(*case, seed, RIG)
    for signal, periods in (0.05, 2000), (1, 1000):
        for name, fault in FAULTS.items():
            figures = wrong_model(signal, periods, seed, RIG, **fault)
            yield f"{name}; signal {signal}, {periods} periods", figures


def starved_scene(side: int = 128) -> Scene:
    """A sloping wall, a ball before it and a block, under empty sky. For 1,000 periods."""
    down, across = np.mgrid[:side, :side] / side
    depth = np.where(down > 0.45 + 0.1 * across, 9 + 3 * across, np.nan)
    depth[(down > 0.15) & (across > 0.62) & (across < 0.88)] = 7.0
    bulge = 0.22**2 - (down - 0.5) ** 2 - (across - 0.3) ** 2
    depth = np.where(bulge > 0, 5 - 2 * np.sqrt(np.abs(bulge)), depth)
    return Scene(depth, 0.001, 0.008)


def judge_pooling(frame: Frame, scene: Scene) -> Figures:
    truth = scene.fields(frame.shape)
    target, valid = np.isfinite(truth["depth"]), frame["valid"] == 1
    right = np.abs(frame["depth"] - truth["depth"]) < 3 * SIGMA_M
    figures = {
        "targets valid": valid[target].mean(),
        "of those, wrong": 1 - right[target & valid].mean(),
        "sky valid": valid[~target].mean(),
    }
    if "pooled" in frame.fields:
        pooled = (frame["pooled"] == 1) & target
        figures["open sky pooled"] = frame["pooled"][~maximum_filter(target, 7)].mean()
        figures["error, σ"] = np.median(np.abs(frame["depth"] - truth["depth"])[pooled]) / SIGMA_M
        for name in "depth", "reflectivity":
            figures[f"{name} covered"] = coverage(frame, name, truth[name], pooled)
    return figures


def pooling(seed) -> Rows:
    scene, rig = starved_scene(), RIG.replace(shape=(128, 128))
    counts = watch(scene, 1000, seed, rig)
    frames = {radius: estimate(counts, pool=radius) for radius in (0, 1, 2, 3)}
    for radius, frame in frames.items():
        yield f"radius {radius}", judge_pooling(frame, scene)
    draw_pooling(scene, frames[0], frames[2])
    random = np.random.default_rng(seed)
    rough = Scene(scene.depth + random.normal(0, SIGMA_M / 2, rig.shape), 0.001, 0.008)
    counts = watch(rough, 1000, seed, rig)
    for sandwich in False, True:
        frame = estimate(counts, pool=2, sandwich=sandwich)
        yield f"radius 2, rough by σ/2{', sandwich' * sandwich}", judge_pooling(frame, rough)
    wall = np.where(np.arange(12) < 6, 5.0, np.nan)
    for glare in 1, 4, 10:
        edge = Scene(wall, 0.002, np.where(np.isnan(wall), glare * 0.004, 0.004))
        valid = estimate(watch(edge, 1000, seed, RIG.replace(shape=(1000, 12))), pool=2)["valid"]
        figures = {"last of wall valid": valid[:, 5].mean(), "first of sky": valid[:, 6].mean()}
        yield f"radius 2, a wall's edge, with {glare} × its background in the sky", figures


def draw_pooling(scene: Scene, alone: Frame, pooled: Frame) -> None:
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    images = {"The scene": scene.depth}
    for title, frame in ("Each pixel alone", alone), ("--pool 2", pooled):
        images[title] = np.where(frame["valid"] == 1, frame["depth"], np.nan)
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    colours = colormaps["turbo"].with_extremes(bad="#d9d9d9")
    for axes, (title, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
        shown = axes.imshow(image, cmap=colours, vmin=4, vmax=12.5, interpolation="nearest")
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown, ax=figure.axes, label="Depth, m (grey: not valid)", shrink=0.9)
    figure.savefig(ROOT / "docs" / "images" / "scenes-pooling.png", dpi=100)


def cost(seed) -> Rows:
    layers = Scene(4.0, 1, 3, (Surface(7.0, 1),))
    nominal, layered = (watch(each, 300, seed) for each in (Scene(4.0, 1, 3), layers))
    dim = watch(Scene(4.0, 0.001, 0.008), 1000, seed)
    for name, counts, settings in [
        ("default", nominal, {}),
        ("--exclude", nominal, {"exclude": [(0, 2e-9)]}),
        ("--misfit", nominal, {"misfit": True}),
        ("--sandwich", nominal, {"sandwich": True}),
        ("--returns 2, one surface", nominal, {"returns": 2}),
        ("--returns 2, two surfaces", layered, {"returns": 2}),
        ("--pool 2, no pixel starved", nominal, {"pool": 2}),
        ("--pool 2, all starved", dim, {"pool": 2}),
    ]:
        prepare(EstimateSettings(**settings))
        spent = []
        for _ in range(3):
            began = time.thread_time()
            estimate(counts, **settings)
            spent.append(time.thread_time() - began)
        yield name, {"µs a pixel": min(spent) / RIG.pixels * 1e6}


def read(path: Path, *, share: float = 1.0, seed=0, **options) -> Counts:
    """A recording's counts, from a random `share` of its photons."""
    random, packets = (
        np.random.default_rng(seed),
        open_recording(path, ReadOptions(**options)).packets(),
    )
    return count(select_events(each, random.random(len(each.tick)) < share) for each in packets)


def two_layer(folder: Path, pool: int = 0) -> Figures:
    """The layer is at 4,330 ticks and the scene at 5,950 to 6,400. Each may be 3σ out."""
    counts = read(folder / "two_layer.mat", tick=8e-12, pulse_sigma=280e-12, pulses=1000)
    frame = estimate(counts, returns=2, pool=pool)
    near, far = (frame[name] / METRES / 8e-12 for name in ("depth", "depth_2"))
    both = (frame["valid_2"] == 1) & (np.abs(near - 4330) < 105) & (far > 5845) & (far < 6505)
    return {"two valid": frame["valid_2"].mean(), "the layer and what is behind": both.mean()}


def pyramid(folder: Path, returns: int) -> Figures:
    """Each capture has its own measured pulse. The chip's depths are in mm, from its own zero."""
    ours, chips, crosstalk = [], [], (12 * 89e-12, 15 * 89e-12)
    for capture in json.loads((folder / "pyramid.json").read_text()):
        pulse = np.maximum(np.array(capture["reference_hist"]) - 3.0, 0)
        rig = Rig(
            shape=(3, 3),
            period_s=None,
            period_index=False,
            range_gate_s=(0, 128 * 89e-12),
            tick_s=89e-12,
            dead_time_s=0,
            gating="free-running",
            pulse={"step_s": 89e-12, "values": pulse.tolist()},
        )
        histograms = np.array(capture["hists"], np.uint64)
        counts = count([Packet(rig, (0, 10**9), detected=histograms)])
        frame = estimate(counts, returns=returns, exclude=[crosstalk])
        zero = 13.5 * 89e-12 * METRES
        second = np.where(frame["valid_2"] == 1, frame["depth_2"], np.nan)
        ours.append((np.stack([frame["depth"], second]).reshape(2, 9) - zero) * 1000)
        chips.append([capture["distances"][0][key] for key in ("depths_1", "depths_2", "confs_2")])
    (near, far), (chip_near, chip_far, chip_confidence) = np.hstack(ours), np.hstack(chips)
    found, reported = np.isfinite(far), chip_confidence > 127
    figures = {"chip sees two": reported.mean(), "of those, we do": found[reported].mean()}
    figures["of the rest, we do"] = found[~reported].mean()
    for name, gaps in ("first", near - chip_near), ("second", (far - chip_far)[found & reported]):
        figures[f"{name}: median gap, mm"] = np.median(gaps)
        figures[f"{name}: within 2 bins"] = np.mean(np.abs(gaps) < 2 * 89e-12 * METRES * 1000)
    return figures


def reflection(folder: Path) -> Rows:
    """The file gives no unit of time: any will do."""
    path, options = folder / "objects.mat", ReadOptions(tick=1e-9, pulse_sigma=1e-9)
    counts = count(open_recording(path, options).packets())
    for name, exclude in ("objects.mat", ()), ("without bins 0 to 3", [(0, 4e-9)]):
        frame = estimate(counts, exclude=exclude)
        valid, bins = frame["valid"] == 1, frame["depth"] / METRES / 1e-9
        yield name, {"valid": valid.mean(), "of those, on the reflection": np.mean(bins[valid] < 5)}


def tower(folder: Path) -> Rows:
    counts = read(folder / "tower.mat", tick=1e-12, pulse_sigma=500e-12)
    for radius in 0, 2:
        frame = estimate(counts, pool=radius)
        valid, delay = frame["valid"] == 1, frame["depth"] / METRES
        astray = np.mean((delay[valid] < 5.20e-6) | (delay[valid] > 5.26e-6))
        figures = {"valid": valid.mean(), "of those, off the tower's range": astray}
        figures["open sky valid"] = valid[:80, :50].mean()
        yield f"tower.mat, radius {radius}", figures


def face(folder: Path, seed) -> Rows:
    path, options = folder / "data_face.mat", {"tick": 8e-12, "pulse_sigma": 360e-12}
    full, tenth = estimate(read(path, **options)), read(path, share=0.1, seed=seed, **options)
    known = full["valid"] == 1
    for radius in 0, 2:
        frame = estimate(tenth, pool=radius)
        valid, gap = known & (frame["valid"] == 1), np.abs(frame["depth"] - full["depth"])
        figures = {
            "valid": valid.sum() / known.sum(),
            "of those, over 3σ out": np.mean(gap[valid] > 3 * 360e-12 * METRES),
            "median gap, mm": 1000 * np.median(gap[valid]),
            "covered": np.mean(
                (gap < 1.96 * np.hypot(frame["depth_std"], full["depth_std"]))[valid]
            ),
        }
        yield f"a tenth of data_face.mat, radius {radius}", figures


def recordings(folder: Path, seed) -> Rows:
    yield "two_layer.mat", two_layer(folder)
    yield "two_layer.mat, radius 1", two_layer(folder, 1)
    for most in 2, 3:
        yield f"pyramid.json, {most} returns", pyramid(folder, most)
    yield from reflection(folder)
    yield from tower(folder)
    yield from face(folder, seed)


def main() -> None:
    usual = os.environ.get("DED_STREAM_TEST_DATA", ROOT.parent / "shared" / "data")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--data", type=Path, default=usual)
    parser.add_argument("parts", nargs="*", help="returns, misfit, pooling, cost, recordings")
    asked = parser.parse_args()
    parts = {part.__name__: part(asked.seed) for part in (returns, misfit, pooling, cost)}
    if (asked.data / "lidar").is_dir():
        parts["recordings"] = recordings(asked.data / "lidar", asked.seed)
    for part in asked.parts or parts:
        if part not in parts:
            parser.error(f"choose from {', '.join(parts)}; recordings needs --data")
        print(f"\n{part}")
        for name, figures in parts[part]:
            values = "; ".join(f"{key} {value:.4g}" for key, value in figures.items())
            print(f"  {name}: {values}", flush=True)


if __name__ == "__main__":
    main()
