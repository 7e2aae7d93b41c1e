"""What --state and --record cost: `python -m benchmarks storage`. Times are CPU times."""

import tempfile
import time
from pathlib import Path

from ded_stream.counting.counter import PhotonCounter
from ded_stream.counting.saved_state import save_counter
from ded_stream.counting.settings import CountSettings
from ded_stream.counting.warm_up import warm_up
from ded_stream.files.packet_log import PacketLog
from ded_stream.model.packet import as_run
from ded_stream.model.rig import Rig
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene
from ded_stream.wire.packets import encode_packet

RIG = Rig(
    shape=(128, 128),
    period_s=100e-9,
    tick_s=100e-12,
    dead_time_s=50e-9,
    gating="free-running",
    pulse_sigma_s=1e-9,
)


def run() -> list[tuple[str, float, str]]:
    """Rows of (what, ratio, detail)."""
    warm_up()
    made = simulate(RIG, Scene(5.0, 1.0, 3.0), periods=200, seed=0, packet_periods=4)
    packets, streams = list(as_run(made, "rig", "one"))[:-1], PhotonCounter(CountSettings())
    events, messages = sum(p.events for p in packets), list(map(encode_packet, packets))

    def count() -> None:
        for packet in packets:
            list(streams.add(packet))

    counting_s = _cpu_s(count)
    copy_s = min(_cpu_s(lambda: save_counter(streams)) for _ in range(3))
    frame_s = _cpu_s(lambda: list(streams.close("rig")))
    with tempfile.TemporaryDirectory() as folder:
        log = PacketLog(Path(folder, "run.ded"))
        recording_s = _cpu_s(lambda: log.add(messages))
        log.close()
    return [
        ("checkpoint's pause / a frame's", copy_s / frame_s, f"{1e3 * copy_s:.0f} ms"),
        ("recording / counting", recording_s / counting_s, f"{events / recording_s:.2g} events/s"),
        ("recording's size / wire", log.size / events / 12, f"{log.size / events:.1f} B an event"),
    ]


def _cpu_s(work) -> float:
    began = time.thread_time()
    work()
    return time.thread_time() - began
