"""Simulated recordings, as MAT v5 files in the layout of the paper's data.

The paper's variables, all doubles. The columns have a row for each event, in order of period:

    detTime          ns within the period: the tick times `binRes`, reversed if the rig's ticks are
    frameNum         the period, from 0
    tr, binRes       the period and the tick, in s
    T_holdoff        ns: the detector's dead time less 2 ns, as in that data

And ours, which settle everything that those leave open:

    dedStreamFormat  the version of this layout: 1
    rig              JSON text: `Rig(**json.loads(rig))` is the exact rig
    numPeriods       periods [0, numPeriods) were observed
    pixelNum         uint32 column, row-major from 0. Only with several pixels, scanned or not
    channelNum       uint32 column, from 0. Only with several channels
    dwells           uint64 rows of (pixel, first period, end period). Only in a scan
    truth            a struct of images (rows, columns), named as a frame's fields are
    truthSpans       only for a moving scene: rows of (first period, end period). Each image of
                     `truth` then has a third axis, with a page for each of these rows
"""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.atomic import saved_as
from ded_stream.model.arrays import Array
from ded_stream.model.packet import Packet
from ded_stream.model.rig import Rig
from ded_stream.simulation.scenes import MovingScene, Scene

FORMAT_VERSION = 1
MAX_EVENTS = 250_000_000  # A MAT v5 variable holds 2 GB.
_HOLDOFF_SHORTFALL_NS = 2.0


def write_recording(
    path: Path, packets: Iterable[Packet], truth: Scene | MovingScene | None = None
) -> None:
    """Save one unbroken run of time-tagged events, as `simulate` gives, and the scene it saw.

    The run is held in memory, at about 50 bytes per event. Raises DedStreamError for packets that
    the layout cannot hold, and then leaves `path` as it was.
    """
    from scipy.io import savemat

    with saved_as(path) as draft:
        run = _whole_run(packets)
        variables = _settings(run[0].rig, run[-1].span[1]) | _events(run)
        if truth is not None:
            variables |= _truth(run, truth)
        savemat(str(draft), variables, appendmat=False)


def _whole_run(packets: Iterable[Packet]) -> list[Packet]:
    run: list[Packet] = []
    events = 0
    for packet in packets:
        if packet.span[0] != (run[-1].span[1] if run else 0):
            raise DedStreamError("a .mat recording must cover every period from 0, in order")
        if not packet.rig.period_index or packet.gates is not None or packet.detected is not None:
            raise DedStreamError("a .mat recording holds time tags, not gates or histograms")
        events += packet.events
        if events > MAX_EVENTS:
            raise DedStreamError(
                f"a .mat recording holds at most {MAX_EVENTS:,} events: "
                "lower --pulses or --duration"
            )
        run.append(packet)
    if not run:
        raise DedStreamError("there are no packets to record")
    return run


def _settings(rig: Rig, periods: int) -> dict[str, Any]:
    return {
        "dedStreamFormat": float(FORMAT_VERSION),
        "tr": rig.cycle_s,
        "binRes": rig.tick_s,
        "T_holdoff": rig.dead_time_s * 1e9 - _HOLDOFF_SHORTFALL_NS,
        "rig": json.dumps(rig.as_dict()),
        "numPeriods": float(periods),
    }


def _events(run: list[Packet]) -> dict[str, Array]:
    parts = [_columns(packet) for packet in run]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _columns(packet: Packet) -> dict[str, Array]:
    rig = packet.rig
    first = packet.span[0]
    columns: dict[str, Array] = {
        "detTime": packet.tick * (rig.tick_s * 1e9),
        "frameNum": packet.period + float(first),
    }
    if rig.pixels > 1 and packet.dwells is not None:
        dwell = np.searchsorted(packet.dwells[:, 2], packet.period, side="right")
        columns["pixelNum"] = packet.dwells[dwell, 0].astype(np.uint32)
    elif rig.pixels > 1:
        columns["pixelNum"] = packet.pixel
    if rig.channels > 1:
        columns["channelNum"] = packet.channel
    order = np.argsort(packet.period, kind="stable")
    columns = {name: column[order, None] for name, column in columns.items()}
    if packet.dwells is not None:
        columns["dwells"] = packet.dwells + np.array([0, first, first], np.uint64)
    return columns


def _truth(run: list[Packet], scene: Scene | MovingScene) -> dict[str, Any]:
    rig = run[0].rig
    if isinstance(scene, Scene):
        return {"truth": scene.fields(rig.shape)}
    spans = np.array([packet.span for packet in run], np.float64)
    pages = [scene(middle * rig.cycle_s).fields(rig.shape) for middle in spans.mean(axis=1)]
    images = {name: np.stack([page[name] for page in pages], axis=-1) for name in pages[0]}
    return {"truth": images, "truthSpans": spans}
