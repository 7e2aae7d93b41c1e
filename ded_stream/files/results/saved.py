"""A frame as it comes back from a result file."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ded_stream.errors import DedStreamError
from ded_stream.files.results.writer import FORMAT, FORMAT_VERSION
from ded_stream.model.arrays import Array
from ded_stream.model.frame import Frame
from ded_stream.model.warnings import read_warnings


class SavedFrame(NamedTuple):
    about: Mapping[str, Any]
    """As `description` gives it. The first release wrote no run, final or warnings."""
    fields: dict[str, Array]
    units: dict[str, str]
    span: tuple[int, int]
    time_s: float

    def as_frame(self) -> Frame:
        rows, columns = self.fields["depth"].shape
        return Frame(
            stream=str(self.about["stream"]),
            run=str(self.about.get("run", "")),
            span=(int(self.span[0]), int(self.span[1])),
            shape=(rows, columns),
            final=bool(self.about.get("final", False)),
            fields=self.fields,
            units=self.units,
            period_s=_known(self.about["period_s"]),
            settings=json.loads(self.about["settings"]),
            warnings=read_warnings(json.loads(self.about.get("warnings", "[]"))),
            time_s=_known(self.time_s),
        )


def check_format(path: Path, about: Mapping[str, Any]) -> None:
    if str(about.get("format")) != FORMAT:
        raise DedStreamError(f"{path} is not a ded-stream result. For a recording, use `estimate`")
    if (version := int(about["format_version"])) > FORMAT_VERSION:
        raise DedStreamError(f"{path} is a result of version {version}: upgrade ded-stream")


def _known(value: float) -> float | None:
    return None if math.isnan(value) else float(value)
