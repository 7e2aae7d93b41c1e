"""Figures for docs/scenes.md: python -m studies.scenes [--seed N] [--data FOLDER] [PART ...]

Scenes are simulated in continuous time, and go through the counter. The parts that need other
people's recordings are left out if the folder is not there.
"""

import argparse
import json
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ded_stream.estimation.checks.misfit import POOR_FIT
from ded_stream.estimation.frames import make_frame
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


def read(path: Path, *, share: float = 1.0, seed=0, **options) -> Counts:
    """A recording's counts, from a random `share` of its photons."""
    random = np.random.default_rng(seed)
    packets = open_recording(path, ReadOptions(**options)).packets()
    return count(select_events(each, random.random(len(each.tick)) < share) for each in packets)


def two_layer(folder: Path, **settings) -> Figures:
    """The layer is at 4,330 ticks and the scene at 5,950 to 6,400. Each may be 3σ out."""
    counts = read(folder / "two_layer.mat", tick=8e-12, pulse_sigma=280e-12, pulses=1000)
    frame = estimate(counts, returns=2, **settings)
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


def recordings(folder: Path) -> Rows:
    yield "two_layer.mat", two_layer(folder)
    yield "two_layer.mat, --reconstruct", two_layer(folder, reconstruct=True)
    for most in 2, 3:
        yield f"pyramid.json, {most} returns", pyramid(folder, most)
    yield from reflection(folder)


def main() -> None:
    usual = os.environ.get("DED_STREAM_TEST_DATA", ROOT.parent / "shared" / "data")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--data", type=Path, default=usual)
    parser.add_argument("parts", nargs="*", help="returns, misfit, recordings")
    asked = parser.parse_args()
    parts = {part.__name__: part(asked.seed) for part in (returns, misfit)}
    if (asked.data / "lidar").is_dir():
        parts["recordings"] = recordings(asked.data / "lidar")
    for part in asked.parts or parts:
        if part not in parts:
            parser.error(f"choose from {', '.join(parts)}; recordings needs --data")
        print(f"\n{part}")
        for name, figures in parts[part]:
            values = "; ".join(f"{key} {value:.4g}" for key, value in figures.items())
            print(f"  {name}: {values}", flush=True)


if __name__ == "__main__":
    main()
