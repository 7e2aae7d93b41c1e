"""PicoQuant's PTU files, and the older HT2, HT3, PT2 and PT3."""

import io
import logging
import math
import struct
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.timetags.records import read_blocks, records_present, unwrapped
from ded_stream.files.readers.timetags.signatures import HYDRAHARP_MAGIC, PTU_MAGIC
from ded_stream.files.readers.timetags.survey import Image
from ded_stream.files.readers.timetags.tag_source import TagSource, stated
from ded_stream.files.recording import doubt
from ded_stream.model.rig import MAX_PIXELS
from ded_stream.taggers.raster import Raster
from ded_stream.taggers.records import Layout, picoquant_layout

log = logging.getLogger(__name__)

_USUAL_HEADER = 2**16
_MAX_HEADER = 2**23
_TAG_BYTES = 48

# ptufile logs each oddity of a header. We report what matters, once.
logging.getLogger("ptufile").addHandler(logging.NullHandler())


class Header(NamedTuple):
    format: str
    tags: Mapping[str, Any]
    """Under their PTU names, whatever the format."""
    offset: int
    """Where the records start."""

    def number(self, name: str) -> float:
        """A tag's value, or the sum of its list, or 0 if it is missing or not a number."""
        value = self.tags.get(name)
        if isinstance(value, list) and all(isinstance(item, int | float) for item in value):
            value = sum(value)
        return value if isinstance(value, int | float) and math.isfinite(value) else 0

    @property
    def records(self) -> int:
        return int(self.number("TTResult_NumberOfRecords"))

    @property
    def start_time_s(self) -> float | None:
        """The header names no time zone, so this machine's is used."""
        created = self.tags.get("File_CreatingTime")
        is_plausible = isinstance(created, datetime) and 1990 < created.year < 2200
        return created.timestamp() if created and is_plausible else None

    @property
    def layout(self) -> Layout:
        return picoquant_layout(int(self.number("TTResultFormat_TTTRRecType")))


def read_header(path: Path, *, size: int = _MAX_HEADER) -> Header:
    """Raises DedStreamError if the header is damaged, or not yet whole."""
    with path.open("rb") as file:
        head = file.read(min(size, _USUAL_HEADER))
        if b"Header_End" not in head[:-_TAG_BYTES]:
            head += file.read(size - len(head))
    try:
        if head.startswith(PTU_MAGIC):
            return _ptu(head)
        return _hydraharp(head) if head.startswith(HYDRAHARP_MAGIC) else _picoharp(head)
    except (ValueError, struct.error, UnboundLocalError):  # The last is ptufile's, on a stub.
        raise DedStreamError(
            f"{path} has no whole header of time tags: it is cut short or damaged"
        ) from None


def source(path: Path, *, growing: bool = False) -> TagSource:
    header = read_header(path)
    try:
        layout = header.layout
        image = _image(header)
    except DedStreamError as error:
        raise DedStreamError(f"{path}: {error}") from None
    count = records_present(path, header.offset)
    doubts = []
    if header.records != count and not growing:
        message = (
            f"The header of {path.name} promises {header.records:,} records, but {count:,} are "
            "there. Those are read."
        )
        doubts.append(doubt(message))
    t3 = layout.fine_ticks > 0
    if t3 and header.number("MeasDesc_Offset"):
        message = f"{path.name} was recorded with a time offset, which depths do not include."
        doubts.append(doubt(message))
    is_whole = header.records == count and not growing
    clock_s = stated(header.number("MeasDesc_GlobalResolution"))
    rate = header.number("TTResult_SyncRate")
    period_s = (clock_s if t3 else None) or stated(1 / rate if rate else None)
    return TagSource(
        path=path,
        format=f"PicoQuant {header.format}",
        tags=lambda: unwrapped(read_blocks(path, header.offset, count), layout),
        t3=t3,
        tick_s=_tidied(header.number("MeasDesc_Resolution") if t3 else clock_s),
        period_s=period_s,
        count_s=period_s,
        reach=(0, layout.fine_ticks),
        sync_divider=max(1, int(header.number("HWSync_Divider"))),
        shared=layout.routed,
        image=image,
        records=count,
        duration_s=header.number("TTResult_StopAfter") / 1e3 if is_whole else 0.0,
        photons_per_second=header.number("TTResult_InputRate"),
        start_time_s=header.start_time_s,
        doubts=doubts,
        facts={"records": f"{count:,}, {layout.name}"},
    )


def _tidied(seconds: float | None) -> float | None:
    """Resolutions pass through single precision, which turns 16 ps into 15.99999994 ps."""
    return stated(float(f"{seconds or 0:.6e}"))


def _image(header: Header) -> Image | None:
    number = header.number
    if number("Measurement_SubMode") != 3 and number("ImgHdr_Dimensions") != 3:
        return None
    rows, columns = int(number("ImgHdr_PixY")), int(number("ImgHdr_PixX"))
    if rows < 1 or columns < 1 or not number("ImgHdr_LineStart"):
        log.warning("The header speaks of an image, but does not describe it: it is one pixel.")
        return None
    if rows * columns > MAX_PIXELS:
        raise DedStreamError(
            f"an image of {rows:,} × {columns:,} is over the limit: is it damaged?"
        )
    pixel_s = stated(number("ImgHdr_TimePerPixel") / 1e3)
    raster = Raster(
        pixel_s=pixel_s or 1.0,
        line_start=int(number("ImgHdr_LineStart")),
        line_stop=int(number("ImgHdr_LineStop")) or None,
        frame=int(number("ImgHdr_Frame")) or None,
        two_way=bool(number("ImgHdr_BiDirect")),
        sine=number("ImgHdr_SinCorrection") / 100,
    )
    return Image((rows, columns), raster, timed=pixel_s is not None)


def _ptu(head: bytes) -> Header:
    from ptufile import PtuFile

    with PtuFile(io.BytesIO(head)) as file:
        tags, offset = file.tags, file.record_offset
    if not head[offset - _TAG_BYTES :].startswith(b"Header_End"):
        raise ValueError("ptufile stopped at a tag that it does not know")
    return Header("PTU", tags, offset)


def _file_time(head: bytes) -> datetime | None:
    try:
        return datetime.strptime(head[52:69].decode(), "%d/%m/%y %H:%M:%S")
    except ValueError:
        return None


def _hydraharp(head: bytes) -> Header:
    mode, submode, _, picoseconds, offset = struct.unpack_from("<3idi", head, 340)
    inputs, divider = struct.unpack_from("<I12xi", head, 664)
    end = 696 + 20 * inputs  # Each input has four settings and a count rate.
    rate, stopped_ms, image_words, records = struct.unpack_from("<2i4xIq", head, end)
    if mode not in (2, 3) or end + 24 + 4 * image_words > len(head):
        raise ValueError("not time tags")
    tags = {
        "TTResultFormat_TTTRRecType": (head[16:17] != b"1") << 24 | 0x10004 | mode << 8,
        "TTResult_NumberOfRecords": records,
        "TTResult_SyncRate": rate,
        "HWSync_Divider": divider,
        "Measurement_SubMode": submode,
        "MeasDesc_Offset": offset,
        "TTResult_StopAfter": stopped_ms,
        "File_CreatingTime": _file_time(head),
        "MeasDesc_Resolution": picoseconds * 1e-12,
        "MeasDesc_GlobalResolution": 1e-12 if mode == 2 else None,
    }
    return Header(f"HT{mode}", tags, end + 24 + 4 * image_words)


def _picoharp(head: bytes) -> Header:
    boards, mode, submode, offset = struct.unpack_from("<i4x2i4xi", head, 340)
    divider, nanoseconds = struct.unpack_from("<i16xf", head, 564)
    rate, stopped_ms, records, image_words = struct.unpack_from("<i4xi4xiI", head, 704)
    if boards != 1 or mode not in (2, 3) or 728 + 4 * image_words > len(head):
        raise ValueError("not time tags")
    tags = {
        "TTResultFormat_TTTRRecType": 0x10003 | mode << 8,
        "TTResult_NumberOfRecords": records,
        "TTResult_SyncRate": rate,
        "HWSync_Divider": divider,
        "Measurement_SubMode": submode,
        "MeasDesc_Offset": offset,
        "TTResult_StopAfter": stopped_ms,
        "File_CreatingTime": _file_time(head),
        "MeasDesc_Resolution": nanoseconds * 1e-9,
        "MeasDesc_GlobalResolution": 4e-12 if mode == 2 else None,
    }
    return Header(f"PT{mode}", tags, 728 + 4 * image_words)
