"""Tails a PicoQuant file while the vendor's software writes it."""

import logging
import time
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers.timetags import picoquant
from ded_stream.files.readers.timetags.records import read_blocks, records_present, unwrapped
from ded_stream.files.readers.timetags.signatures import PTU_MAGIC
from ded_stream.files.readers.timetags.source import contents_of
from ded_stream.files.recording import Recording, stream_name
from ded_stream.files.rig_settings import rig_of
from ded_stream.model.arrays import Column
from ded_stream.model.packet import Packet, nothing_at
from ded_stream.taggers.values import INPUTS

log = logging.getLogger(__name__)

_POLL_S = 0.05
_SURVEY_PHOTONS = 2000  # Enough to show which channels are in use.
_SURVEY_S = 2.0  # The longest wait for them, after the first.


def growing_recording(path: Path, options: ReadOptions, idle_s: float) -> Recording:
    _wait_for_photons(path, idle_s)
    header = picoquant.read_header(path)
    source = picoquant.source(path, growing=True)
    contents = contents_of(
        source, options, later=lambda: unwrapped(_tail(path, header.offset, idle_s), header.layout)
    )
    rig = contents.review(rig_of(path, contents, options))

    def packets() -> Iterator[Packet]:
        # Holding each packet back to see if it is the last would delay it: end with an empty one.
        name = stream_name(path)
        run = uuid.uuid4().hex
        seq = end = 0
        for packet in contents.packets(rig):
            yield packet._replace(stream=name, run=run, seq=seq)
            seq += 1
            end = packet.span[1]
        yield nothing_at(end, rig)._replace(stream=name, run=run, seq=seq, end=True)

    return Recording(rig, packets, None)


def _changes(path: Path, idle_s: float) -> Iterator[None]:
    """Yield at each poll, until the file has kept its size for `idle_s`."""
    size = -1
    since = time.monotonic()
    while True:
        now = path.stat().st_size
        if now < size:
            raise DedStreamError("the file has shrunk: has a new measurement replaced it?")
        if now > size:
            size = now
            since = time.monotonic()
        elif time.monotonic() - since > idle_s:
            return
        yield
        time.sleep(_POLL_S)


def _is_finished(header: picoquant.Header, records: int) -> bool:
    return 0 < header.records <= records


def _wait_for_photons(path: Path, idle_s: float) -> None:
    first_seen = None
    for _ in _changes(path, idle_s):
        with path.open("rb") as file:
            if not PTU_MAGIC.startswith(file.read(len(PTU_MAGIC))):
                raise DedStreamError(f"{path} is not a PTU file, and only those can be followed")
        try:
            header = picoquant.read_header(path)
        except DedStreamError:  # Not yet whole.
            continue
        present = records_present(path, header.offset)
        photons = 0
        for tags in unwrapped(read_blocks(path, header.offset, present), header.layout):
            if (photons := photons + int((tags.kind < INPUTS).sum())) >= _SURVEY_PHOTONS:
                return
        if photons and first_seen is None:
            first_seen = time.monotonic()
        if _is_finished(header, present) or (
            first_seen is not None and time.monotonic() - first_seen > _SURVEY_S
        ):
            return


def _tail(path: Path, offset: int, idle_s: float) -> Iterator[Column]:
    done = 0
    for _ in _changes(path, idle_s):
        finished = False
        present = records_present(path, offset)
        with suppress(DedStreamError):  # The header may be in the middle of its last update.
            finished = _is_finished(picoquant.read_header(path, size=offset), present)
        for block in read_blocks(path, offset + 4 * done, present - done):
            done += len(block)
            yield block
        if finished and done >= records_present(path, offset):
            return
    log.warning("%s has not grown for %g s, so its run ends here.", path, idle_s)
