"""The one start-up sequence: of `serve`, `ingest`, `worker`, a cluster's head and each shard."""

import gc
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack
from threading import Event, Thread
from typing import Self

import zmq

from ded_stream.errors import DedStreamError
from ded_stream.service.memory import reuse_freed_memory
from ded_stream.service.settings import ServiceSettings
from ded_stream.transport import sockets
from ded_stream.transport.encryption import Authenticator
from ded_stream.transport.keys import KeyPair

log = logging.getLogger(__name__)

_LAST_JOIN_S = 5.0


class Runner(ABC):
    """Runs roles, each in a thread. Entering it returns once they are ready.

    Leaving it stops and closes everything in reverse order, so that nothing on its way is lost.
    """

    def __init__(self, settings: ServiceSettings) -> None:
        self._settings = settings
        self._stack = ExitStack()
        self._ready = Event()
        self._failed = Event()
        self._failure = ""

    def __enter__(self) -> Self:
        reuse_freed_memory()
        with self._stack:
            self._open()
            self._load()
            gc.freeze()  # A full collection through all that is loaded would delay a frame.
            self._stack.callback(gc.unfreeze)
            self._start_roles()
            self._ready.set()
            self._announce()
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._ready.clear()
        self._stack.close()
        self.wait(0)

    @abstractmethod
    def _open(self) -> None:
        """Bind sockets and open files, so that a mistake shows before anything slow."""

    @abstractmethod
    def _load(self) -> None:
        """Load or compile the kernels."""

    @abstractmethod
    def _start_roles(self) -> None:
        """Start the loops, from the last that a packet reaches to the first."""

    @abstractmethod
    def _announce(self) -> None:
        """Say where the roles can be reached."""

    def wait(self, seconds: float | None = None) -> None:
        """Wait that long, or for ever. Raises DedStreamError if a thread has died."""
        # Windows delivers Ctrl-C only between waits.
        while not self._failed.wait(1.0 if seconds is None else seconds):
            if seconds is not None:
                return
        raise DedStreamError(self._failure)

    def start(self, name: str, loop: Callable[[Event], None]) -> None:
        """Run `loop` in a thread until its event is set. The last started is the first stopped."""

        def run() -> None:
            try:
                loop(stop)
            except BaseException as error:
                self._failure = f"the {name} thread stopped: {error or type(error).__name__}"
                try:
                    if not isinstance(error, DedStreamError):
                        log.exception("The %s thread died", name)
                finally:  # Even if the log cannot be written.
                    self._failed.set()

        def finish() -> None:
            stop.set()
            while thread.is_alive() and not self._failed.is_set():
                thread.join(0.1)
            thread.join(_LAST_JOIN_S)

        stop = Event()
        thread = Thread(target=run, name=name, daemon=True)
        thread.start()
        self._stack.callback(finish)

    def _new_context(self) -> sockets.Context:
        context = zmq.Context()
        self._stack.callback(context.destroy)
        return context

    def _authenticate(self, context: sockets.Context, pair: KeyPair | None = None) -> Authenticator:
        """What binds the context's sockets. `pair` serves where there is no --key."""
        authenticator = Authenticator(context, self._settings.key, self._settings.allow, pair)
        if self._settings.key or pair:
            self.start("authenticator", authenticator.run)
        return authenticator
