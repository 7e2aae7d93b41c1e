"""What sharding costs: CPU time for each event, over every process, against plain `serve`.

Linux and root only, since Ray runs in a network namespace. docs/cluster.md has the figures.
"""

import os
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import NamedTuple
from uuid import uuid4

import numpy as np

from benchmarks.load import PERIOD_S, Load, array_rig
from ded_stream import Subscriber
from ded_stream.client.packet_socket import PacketSocket
from ded_stream.cluster.parts import join, make_part
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.packet import Packet
from ded_stream.packets.split_by_pixel import Divider
from ded_stream.packets.split_by_time import select_events
from ded_stream.pipeline import count_packets
from ded_stream.wire.frames import decode_frame, encode_frame
from ded_stream.wire.packets import decode_packet
from tests.cluster.nodes import Nodes, shards_of, two_nodes
from tests.processes import Role, final_frame, memory_mb

SIDE = 128
SHARDS = 2
REPEATS = 3
EVENTS = 130_000
PERIODS = 6
PACKETS = 900
PACKETS_PER_FRAME = 300  # At 4e8 events per second, that is ten frames per second.

Rows = list[tuple[str, float, str]]


class Cost(NamedTuple):
    """Nanoseconds of CPU for each event."""

    sender: float
    head: float
    shards: float
    ray: float

    @property
    def service(self) -> float:
        return self.head + self.shards + self.ray


def cpu_s(pids: set[int]) -> float:
    stats = (Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids)
    return sum(int(stat[11]) + int(stat[12]) for stat in stats) / os.sysconf("SC_CLK_TCK")


def _run_of(packets: list[Packet]) -> Iterator[Packet]:
    run = uuid4().hex
    for seq in range(PACKETS):
        span = seq * PERIODS, (seq + 1) * PERIODS
        own = packets[seq % len(packets)]
        yield own._replace(run=run, seq=seq, span=span, end=seq + 1 == PACKETS)


def _cost(packets: list[Packet], service: Role, groups: list[set[int]], delivery: str) -> Cost:
    """The sender waits for each frame, so that neither service skips one."""
    endpoint = service.publish if delivery == "direct" else service.listen
    with (
        Subscriber(service.publish) as frames,
        PacketSocket(endpoint, delivery=delivery) as connection,
    ):
        frames.receive(0.5)  # The last run's.
        before = [time.process_time(), *map(cpu_s, groups)]
        events = 0
        for packet in _run_of(packets):
            connection.send(packet)
            events += packet.events
            if (packet.seq + 1) % PACKETS_PER_FRAME == 0 and not packet.end:
                assert frames.receive(60).span[1] == packet.span[1]
        assert final_frame(frames)["photons"].sum() == events
        after = [time.process_time(), *map(cpu_s, groups)]
    return Cost(*((end - start) / events * 1e9 for start, end in zip(before, after, strict=True)))


def _sharding(nodes: Nodes, packets: list[Packet]) -> Rows:
    flags = "--every", f"{PACKETS_PER_FRAME * PERIODS * PERIOD_S * 1e6:.0f}us"
    with (
        Role("serve", *flags, **nodes.inside) as alone,
        nodes.serve("--shards", SHARDS, *flags, cluster="local", host="127.0.0.1") as cluster,
    ):
        head = {cluster.process.pid}
        shards = {pid for _, pid in shards_of(cluster)}
        groups = [head, shards, nodes.near.pids() - head - shards - {alone.process.pid}]
        resident = [sum(map(memory_mb, group)) for group in groups]
        by_pixel = [select_events(p, np.argsort(p.pixel, kind="stable")) for p in packets]
        rows = []
        for label, load, delivery in (
            ("direct, events in time order", packets, "direct"),
            ("direct, events in pixel order", by_pixel, "direct"),
            ("split at --listen, events in time order", packets, "plain"),
        ):
            pairs = [
                (
                    _cost(load, alone, [{alone.process.pid}, set(), set()], "plain"),
                    _cost(load, cluster, groups, delivery),
                )
                for _ in range(REPEATS)
            ]
            one, many = (Cost(*np.median(costs, axis=0)) for costs in zip(*pairs, strict=True))
            rows += [
                (
                    f"{label}: service ÷ one process",
                    median(b.service / a.service for a, b in pairs),
                    f"head {many.head:.2f} + shards {many.shards:.2f} + Ray {many.ray:.2f} "
                    f"against {one.service:.2f} ns per event",
                ),
                (
                    "  with the sender",
                    median(sum(b) / sum(a) for a, b in pairs),
                    f"sender {many.sender:.2f} against {one.sender:.2f} ns per event",
                ),
            ]
        idle = _idle_cores(groups)
        cluster.stop()
    return [
        *rows,
        ("cores with nothing to do: head, shards and Ray", sum(idle), _listed(idle, ".3f")),
        ("MB resident at the start: head, shards and Ray", sum(resident), _listed(resident, ".0f")),
    ]


def _idle_cores(groups: list[set[int]], seconds: float = 10) -> list[float]:
    before = [cpu_s(group) for group in groups]
    time.sleep(seconds)
    return [(cpu_s(group) - start) / seconds for group, start in zip(groups, before, strict=True)]


def _listed(values: list[float], style: str) -> str:
    return " + ".join(format(value, style) for value in values)


def _timed(work: Callable[[], object], repeats: int) -> float:
    work()
    began = time.thread_time()
    for _ in range(repeats):
        work()
    return (time.thread_time() - began) / repeats


def _parts(packets: list[Packet]) -> Rows:
    """The steps that the sizing table is made of, each alone."""
    rows = []
    for shards in 2, 16, 128:
        divider = Divider(shards)
        seconds = _timed(lambda: [divider.divide(p) for p in packets], 5)  # noqa: B023
        events = sum(packet.events for packet in packets)
        rows.append((f"dividing among {shards} shards: ns per event", seconds / events * 1e9, ""))
    pieces = (Divider(1).divide(packet)[0] for packet in _run_of(packets) if packet.seq < 300)
    (counts,) = count_packets(pieces)
    seconds = _timed(lambda: make_part(counts, EstimateSettings()), 5)
    rows.append(("estimating: µs per pixel", seconds / SIDE**2 * 1e6, f"{counts.bins.count} bins"))

    part = make_part(counts, EstimateSettings())
    rig = array_rig(512)
    parts = [
        encode_frame(replace(part, settings={"rig": piece.rig.as_dict()}))
        for piece in Divider(rig.pixels // SIDE**2).divide(Packet(rig, (0, 0)))
    ]
    seconds = _timed(
        lambda: encode_frame(join([decode_frame(data) for data in parts], mark_missing=True)), 20
    )
    size = f"{sum(map(len, parts)) / rig.pixels:.0f} bytes per pixel"
    return [*rows, ("joining a frame of 512×512: ns per pixel", seconds / rig.pixels * 1e9, size)]


def run() -> Rows:
    load = Load(SIDE, events=EVENTS, periods=PERIODS)
    packets = [decode_packet(message) for message in load.messages(64)]
    with two_nodes() as nodes, nodes.near.entered():
        rows = _sharding(nodes, packets)
    return rows + _parts(packets)
