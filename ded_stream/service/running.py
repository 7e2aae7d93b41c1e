"""`serve`, `ingest` and `worker`: the roles of one process, and how they are connected."""

import logging
import os
from dataclasses import replace
from functools import partial
from typing import Any

from ded_stream.client.fanout import at_host
from ded_stream.counting.settings import CountSettings
from ded_stream.counting.warm_up import warm_up
from ded_stream.estimation.frames import prepare
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.files.options import ReadOptions
from ded_stream.service.control import Control
from ded_stream.service.ingest.commands import send_command
from ded_stream.service.ingest.role import Ingest
from ded_stream.service.ingest.status import IngestStatus
from ded_stream.service.runner import Runner
from ded_stream.service.settings import ServiceSettings
from ded_stream.service.web.metrics import registry_for
from ded_stream.service.web.server import WebServer
from ded_stream.service.worker.role import Worker
from ded_stream.transport import sockets
from ded_stream.transport.encryption import client_options

log = logging.getLogger(__name__)


class Service(Runner):
    """Ingest if given `counting`, a worker if given `estimation`, and HTTP for either.

    Leaving it publishes each open run's final frame, or, with a state folder, takes a checkpoint
    and leaves the runs open.
    """

    def __init__(
        self,
        settings: ServiceSettings,
        counting: CountSettings | None,
        estimation: EstimateSettings | None,
    ) -> None:
        super().__init__(settings)
        self._counting = counting
        self._estimation = estimation
        self.ingest: Ingest | None = None
        self.worker: Worker | None = None

    def _open(self) -> None:
        settings = self._settings
        context = self._new_context()
        authenticator = self._authenticate(context)
        if self._counting is not None:
            self.ingest = Ingest(context, settings, self._counting, authenticator=authenticator)
            self._stack.callback(self.ingest.close)
            settings = replace(settings, rig=ReadOptions())  # Ingest applies them all.
        if self._estimation is not None:
            self.worker = Worker(
                context,
                settings,
                self._estimation,
                threads=os.cpu_count() or 1,
                authenticator=authenticator,
            )
            self._stack.callback(self.worker.close)
        command = partial(self._command, context)
        status = self.ingest.status if self.ingest else partial(command, {"kind": "status"})
        self.web = WebServer(
            settings,
            Control(status, command, self.worker),
            registry_for(self.ingest, self.worker),
            ready=self._ready,
            problem=lambda: self.ingest.status()["stalled"] if self.ingest else None,
        )
        self.start("web", self.web.run)

    def _load(self) -> None:
        if self._estimation is not None:
            prepare(self._estimation)
        warm_up()

    def _start_roles(self) -> None:
        if self.worker is not None:
            self.start("worker", self.worker.run)
        if self.ingest is not None:
            self.start("ingest", self.ingest.run)

    def _announce(self) -> None:
        if self.ingest is not None:
            log.info("Taking packets on %s", self.ingest.endpoint)
        if self.ingest is not None and self.ingest.acked is not None:
            log.info("Acknowledging packets on %s", self.ingest.acked.endpoint)
        if self.ingest is not None and self.worker is None:
            log.info("Offering counts on %s", self.ingest.queue.endpoint)
        if self.worker is not None:
            log.info("Publishing estimates on %s", self.worker.publisher.endpoint)
        log.info("Ready. %s on %s", "Dashboard" if self.worker else "Metrics", self.web.url)

    def _command(self, context: sockets.Context, command: dict[str, Any]) -> IngestStatus:
        settings = self._settings
        endpoint = self.ingest.queue.endpoint if self.ingest else settings.counts
        keys = client_options(settings.key, settings.key)
        status = send_command(context, at_host(endpoint, "127.0.0.1"), keys, command)
        if self.ingest is None and command["kind"] == "reset":  # Ingest's own log is elsewhere.
            log.info("Stream %r: ingest has reset the counts.", command["stream"])
        return status
