"""A cluster's head: it divides packets among the shards, and joins their parts of frames."""

import logging
from abc import abstractmethod
from dataclasses import replace

import zmq

from ded_stream.client.fanout import Fanout, at_host
from ded_stream.cluster.head.combined_status import CombinedStatus
from ded_stream.cluster.head.frame_collector import FrameCollector
from ded_stream.cluster.head.remote_counts import quality_of_parts
from ded_stream.cluster.head.shard_control import ShardControl
from ded_stream.cluster.head.shard_rpc import ShardRpc
from ded_stream.cluster.head.splitter import Splitter
from ded_stream.cluster.parts import refuse_neighbours
from ded_stream.cluster.protection import Protection
from ded_stream.cluster.shard.actor import ShardPlan, state_name
from ded_stream.counting.settings import CountSettings
from ded_stream.errors import DedStreamError
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.packets import split_by_pixel
from ded_stream.service.control import Control
from ded_stream.service.ingest.listener import Listener
from ded_stream.service.memory import check_window
from ded_stream.service.rig_overrides import RigOverrides
from ded_stream.service.runner import Runner
from ded_stream.service.settings import ServiceSettings
from ded_stream.service.web.metrics import registry_for
from ded_stream.service.web.server import WebServer
from ded_stream.service.worker.publisher import Publisher
from ded_stream.service.worker.stats import WorkerStats

log = logging.getLogger(__name__)


class Head(Runner):
    """The roles that join a service's shards. A subclass says where those run."""

    def __init__(
        self, settings: ServiceSettings, counting: CountSettings, estimation: EstimateSettings
    ) -> None:
        refuse_neighbours(estimation)
        for flag, given in ("--record", settings.record), ("--listen-acked", settings.listen_acked):
            if given is not None:
                raise DedStreamError(
                    f"{flag} needs every packet in one process: leave out {flag} or --cluster"
                )
        check_window(counting)
        super().__init__(settings)
        self._counting = counting
        self._estimation = estimation

    @abstractmethod
    def _join_cluster(self) -> tuple[int, str]:
        """Returns the number of shards, and the address at which they reach this node."""

    def _open(self) -> None:
        settings = self._settings
        self._overrides = RigOverrides(settings.rig)
        context = self._new_context()
        authenticator = self._authenticate(context)
        stats = WorkerStats(quality_of_parts)
        self.publisher = Publisher(context, settings.publish, stats, authenticator)
        self.listener = Listener(context, zmq.PULL, settings.listen, "--listen", authenticator)
        shards, node = self._join_cluster()
        _check_state(settings, shards)

        protection = Protection.choose(settings, self.listener.endpoint, node)
        link = self._new_context()
        rpc = ShardRpc(link, node, self._authenticate(link, protection.link_pair), shards)
        self.members = rpc.members
        self.plan = ShardPlan(
            shards,
            rpc.endpoint,
            protection,
            _for_shards(settings),
            self._counting,
            self._estimation,
        )
        control = ShardControl(rpc, self._counting)
        self._combined = CombinedStatus(
            self.members, control, self.listener.endpoint, offer_layout=not protection.input_pair
        )
        status = self._combined.status
        self.collector = FrameCollector(
            rpc, control, self.publisher, status, self._estimation, settings.idle
        )
        registry = registry_for(self._combined, self.collector)
        registry.register(self._combined)
        self.web = WebServer(
            settings,
            Control(status, control.command, self.collector),
            registry,
            ready=self._ready,
            problem=lambda: status()["stalled"],
        )
        self.start("web", self.web.run)
        self.start("collector", self.collector.run)

    def _load(self) -> None:
        split_by_pixel.warm_up()

    def _start_roles(self) -> None:
        self._stack.callback(self.collector.endings.hurry)
        fanout = Fanout(
            self._new_context(),  # Ending it waits until the shards have been handed everything.
            lambda: [m.endpoint and at_host(m.endpoint, "127.0.0.1") for m in self.members],
            self.plan.protection.input_keys(self._settings),
        )
        self.start("splitter", Splitter(self.listener, fanout, self._overrides, self._combined).run)

    def _announce(self) -> None:
        if self._settings.state is None:
            log.info("With no --state, a shard that is restarted counts afresh.")
        log.info("Taking packets on %s", self.listener.endpoint)
        log.info("Publishing estimates on %s", self.publisher.endpoint)
        log.info("Ready. Dashboard on %s", self.web.url)


def _for_shards(service: ServiceSettings) -> ServiceSettings:
    """Shards have another working folder, and no use for the token."""
    state, key, allow, pulse = (
        path and path.absolute()
        for path in (service.state, service.key, service.allow, service.rig.pulse)
    )
    rig = replace(service.rig, pulse=pulse)
    return replace(service, state=state, key=key, allow=allow, token=None, rig=rig)


def _check_state(service: ServiceSettings, shards: int) -> None:
    if service.state is None:
        return
    others = [path.parent.name for path in service.state.glob(f"{state_name('*', '*')}/checkpoint")]
    counts = {name.rpartition("-")[2] for name in others} - {str(shards)}
    if counts or (service.state / "checkpoint").exists():
        before = f"--shards {counts.pop()}" if counts else "no --cluster"
        raise DedStreamError(
            f"the checkpoints in {service.state} were made with {before}: "
            "start as it was, or give --state another folder"
        )
