"""Starting the roles, each in a thread, and stopping them in the order that loses nothing."""

import gc
import logging
import os
from collections.abc import Callable
from contextlib import ExitStack
from threading import Event, Thread
from typing import Self

import zmq

from ded_stream.counting.settings import CountSettings
from ded_stream.counting.warm_up import warm_up
from ded_stream.errors import DedStreamError
from ded_stream.estimation.frames import prepare
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.service.ingest.role import Ingest
from ded_stream.service.memory import reuse_freed_memory
from ded_stream.service.settings import ServiceSettings
from ded_stream.service.web.metrics import registry_for
from ded_stream.service.web.server import WebServer
from ded_stream.service.worker.role import Worker
from ded_stream.transport.encryption import Authenticator

log = logging.getLogger(__name__)


class Service:
    """Ingest if given `counting`, a worker if given `estimation`, and HTTP for either.

    Entering it returns once it is ready. Leaving it publishes each open run's final frame, or,
    with a state folder, takes a checkpoint and leaves the runs open.
    """

    def __init__(
        self,
        settings: ServiceSettings,
        counting: CountSettings | None,
        estimation: EstimateSettings | None,
    ) -> None:
        self._settings, self._counting, self._estimation = settings, counting, estimation
        self.ingest: Ingest | None = None
        self.worker: Worker | None = None
        self._ready, self._failed = Event(), Event()
        self._failure = ""

    def __enter__(self) -> Self:
        reuse_freed_memory()
        with ExitStack() as stack:
            context = zmq.Context()
            stack.callback(context.destroy)
            authenticator = Authenticator(context, self._settings.key, self._settings.allow)
            if self._settings.key is not None:
                self.start("guard", authenticator.run, stack)
            if self._counting is not None:
                self.ingest = Ingest(
                    context, self._settings, self._counting, authenticator=authenticator
                )
                stack.callback(self.ingest.close)
            if self._estimation is not None:
                cores = os.cpu_count() or 1
                self.worker = Worker(
                    context,
                    self._settings,
                    self._estimation,
                    threads=cores,
                    authenticator=authenticator,
                )
                stack.callback(self.worker.close)
            latest = self.worker.latest if self.worker else None
            registry = registry_for(self.ingest, self.worker)
            self.web = WebServer(
                self._settings.http, registry, self._ready, latest, token=self._settings.token
            )
            self.start("web", self.web.run, stack)
            if self._estimation is not None:
                prepare(self._estimation)
            warm_up()
            gc.freeze()  # A full collection through all that is loaded would hold up a frame.
            stack.callback(gc.unfreeze)
            if self.worker is not None:
                self.start("worker", self.worker.run, stack)
            if self.ingest is not None:
                self.start("ingest", self.ingest.run, stack)
            self._ready.set()
            self._announce()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._ready.clear()
        self._stack.close()
        self.wait(0)

    def wait(self, seconds: float | None = None) -> None:
        """Wait that long, or for ever. Raises DedStreamError if a thread has died."""
        # Windows delivers Ctrl-C only between waits.
        while not self._failed.wait(1.0 if seconds is None else seconds):
            if seconds is not None:
                return
        raise DedStreamError(self._failure)

    def start(
        self, name: str, loop: Callable[[Event], None], stack: ExitStack | None = None
    ) -> None:
        """Run `loop` in a thread until its event is set. The last started is the first stopped."""

        def guarded() -> None:
            try:
                loop(stop)
            except BaseException as error:
                if not isinstance(error, DedStreamError):
                    log.exception("The %s thread died", name)
                self._failure = f"the {name} thread stopped: {error or type(error).__name__}"
                self._failed.set()

        def finish() -> None:
            stop.set()
            while thread.is_alive() and not self._failed.is_set():
                thread.join(0.1)
            thread.join(5.0)

        stop, thread = Event(), Thread(target=guarded, name=name, daemon=True)
        thread.start()
        (stack or self._stack).callback(finish)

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
