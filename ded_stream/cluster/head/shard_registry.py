"""What the head knows of its shards."""

import logging
import math
from collections import deque
from dataclasses import dataclass, field

from ded_stream.cluster.link import SILENCE_S, Message, WindowId
from ded_stream.service.ingest.status import IngestStatus

log = logging.getLogger(__name__)


@dataclass
class ShardState:
    """One shard, as of its latest messages. Times are the head's monotonic clock."""

    index: int
    life: str = ""
    """New each time that it starts. Orders are addressed to it."""
    is_up: bool = False
    up_at: float = -math.inf
    heard_at: float = -math.inf
    restarts: int = 0
    owed: int = 0
    """The round that it is working on."""
    status: IngestStatus | None = None
    newest: list[WindowId] = field(default_factory=list)
    finals: list[WindowId] = field(default_factory=list)
    running: list[tuple[str, str]] = field(default_factory=list)
    """Streams, and their runs."""
    past_lives: deque[str] = field(default_factory=lambda: deque(maxlen=64))

    @property
    def endpoint(self) -> str | None:
        return self.status["listen"] if self.is_up and self.status else None

    def hear(self, message: Message, now: float) -> bool:
        """False if the message is from a life that has been replaced, or has yet to beat."""
        if message["life"] in self.past_lives:
            return False
        if message["kind"] == "beat":
            self._beat(message, now)
        if message["life"] != self.life:
            return False
        self.heard_at = now
        if message["kind"] == "report":
            self.newest = [WindowId(*mark) for mark in message["newest"]]
            self.finals = [WindowId(*mark) for mark in message["finals"]]
            self.running = [(stream, run) for stream, run in message["running"]]
        return True

    def check(self, now: float) -> None:
        if self.is_up and now - self.heard_at > SILENCE_S:
            self.is_up = False
            log.warning("Shard %d is down. Its pixels are missing until it is back.", self.index)

    def _beat(self, message: Message, now: float) -> None:
        self.status = message["status"]
        self.owed = message["owed"]
        if message["life"] != self.life:
            if self.life:
                self.past_lives.append(self.life)
                self.restarts += 1
            self.life = message["life"]
            self.is_up = False
            self.newest = []
            self.finals = []
            self.running = []
        if not self.is_up:
            self.is_up = True
            self.up_at = now
            log.info(
                "Shard %d is up on %s, as process %d", self.index, self.endpoint, message["pid"]
            )


def owners(members: list[ShardState], mark: WindowId) -> list[ShardState]:
    """Those that have some of a window's pixels."""
    return members[: mark.pixels]
