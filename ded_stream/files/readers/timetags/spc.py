"""Becker & Hickl's FIFO files (SPC-130, 14x, 15x, 16x, 830), with the .set file beside them."""

import math
import re
from contextlib import suppress
from pathlib import Path

from ded_stream.files.readers.timetags.records import read_blocks, records_present, unwrapped
from ded_stream.files.readers.timetags.survey import Image
from ded_stream.files.readers.timetags.tag_source import TagSource, stated
from ded_stream.taggers.raster import Raster
from ded_stream.taggers.records import SPC

_MAX_SETTINGS = 2**20
_LONGEST_TAC_RANGE_S = 1e-3
_PIXEL, _LINE, _FRAME = 1, 2, 3


def source(path: Path) -> TagSource:
    with path.open("rb") as file:
        clock_s = (int.from_bytes(file.read(4), "little") & 0xFFFFFF) / 1e10
    count = records_present(path, 4)
    settings = _settings(path)
    counts_syncs = settings.get("MTCLK") == 1
    divider = max(1.0, settings.get("SYN_FD", 1))
    facts = {"records": f"{count:,}, {SPC.name}"}
    if not settings:
        facts["settings"] = f"no {path.stem}.set lies beside it"
    if counts_syncs:
        facts["period"] = "the header rounds it to 0.1 ns; --period can give it exactly"
    # The TAC's limits are percentages of the ADC's range, which runs backwards.
    low, high = (settings.get(*limit) / 100 for limit in (("TAC_LL", 0), ("TAC_LH", 100)))
    if not 0 <= low < high <= 1:
        low, high = 0, 1
    tac_range = settings.get("TAC_R", 0)
    tac_range_s = tac_range / 1e9 if tac_range > _LONGEST_TAC_RANGE_S else tac_range  # Or in ns.
    return TagSource(
        path=path,
        format="Becker & Hickl SPC",
        tags=lambda: unwrapped(read_blocks(path, 4, count), SPC),
        t3=True,
        tick_s=stated(tac_range_s / max(1.0, settings.get("TAC_G", 1)) / 4096),
        period_s=clock_s / divider if counts_syncs else None,
        count_s=clock_s,
        counts_syncs=counts_syncs,
        reach=(math.ceil((1 - high) * SPC.fine_ticks), math.floor((1 - low) * SPC.fine_ticks)),
        shared=True,
        image=_image(settings),
        facts=facts,
    )


def _image(settings: dict[str, float]) -> Image:
    """The scan that the records hold if they have markers. A shape of 1 × 1 is not known."""
    rows, columns = (int(min(max(settings.get(name, 1), 1), 2**24)) for name in ("IMG_Y", "IMG_X"))
    pixel_s = stated(settings.get("PIX_T")) if settings.get("PIX_CLK") == 0 else None
    raster = Raster(pixel_s=pixel_s or 1.0, line_start=_LINE, frame=_FRAME)
    return Image((rows, columns), raster, timed=pixel_s is not None, pixel_clock=_PIXEL)


def _settings(path: Path) -> dict[str, float]:
    """The numbers in lines such as `#SP [SP_TAC_G,I,5]`."""
    found = {}
    for suffix in (".set", ".SET"):
        if path.with_suffix(suffix).is_file():
            with path.with_suffix(suffix).open("rb") as file:
                text = file.read(_MAX_SETTINGS).decode("latin-1")
            for name, value in re.findall(r"\[SP_(\w{1,20}),[A-Z],([-+.\deE]{1,30})\]", text):
                with suppress(ValueError):
                    found[name] = float(value)
    return found
