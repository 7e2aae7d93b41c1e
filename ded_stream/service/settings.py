"""The service's sockets and files. Imports nothing heavy: the command line loads it."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.transport.settings import LISTEN, PUBLISH

COUNTS = "tcp://127.0.0.1:5557"
HTTP = "127.0.0.1:8000"
INGEST_HTTP = "127.0.0.1:8001"

EVERY_S = 0.1
IDLE_S = 5.0
CHECKPOINT_EVERY_S = 5.0

# The flags that replace what a live rig declares. The first kind changes how photons are counted.
COUNTING_RIG_FLAGS = ("dead_time", "electronics_dead_time", "range_gate")
PULSE_FLAGS = ("pulse_sigma", "pulse", "jitter")


@dataclass(frozen=True)
class ServiceSettings:
    """Each is named as its flag. Port 0 takes any free port."""

    listen: str = LISTEN
    publish: str = PUBLISH
    counts: str = "inproc://counts"
    http: str = HTTP
    idle: float = IDLE_S
    state: Path | None = None
    checkpoint_every: float = CHECKPOINT_EVERY_S
    record: Path | None = None
    listen_acked: str | None = None
    key: Path | None = None
    allow: Path | None = None
    token: str | None = field(default=None, repr=False)
    rig: ReadOptions = field(default_factory=ReadOptions)
    """Of these, only COUNTING_RIG_FLAGS and PULSE_FLAGS apply to a live rig."""

    def __post_init__(self) -> None:
        if self.listen_acked is not None and self.state is None:
            raise DedStreamError("--listen-acked acknowledges what is stored: add --state DIR")
        if self.allow is not None and self.key is None:
            raise DedStreamError("--allow needs the service's own --key: run `ded-stream keys`")
        if self.rig.pulse is not None and self.rig.pulse_sigma is not None:
            raise DedStreamError("give --pulse-sigma or --pulse, not both")
        if self.token is not None and not re.fullmatch(r"[!-~]+", self.token):
            raise DedStreamError("--token takes letters, digits and punctuation, with no spaces")
