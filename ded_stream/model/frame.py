"""A frame: the images estimated from one window of one stream."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ded_stream.model.arrays import Array
from ded_stream.model.warnings import FrameWarning

_NUMBER = re.compile(r"_(\d+)")  # As in depth_2 and depth_2_std.


@dataclass(frozen=True)
class Frame:
    """Images of `shape`, by name: `frame["depth"]`. docs/protocol.md lists them."""

    stream: str
    run: str
    span: tuple[int, int]
    """[first period, end period) of the window, from the run's start."""
    shape: tuple[int, int]
    final: bool
    fields: Mapping[str, Array]
    units: Mapping[str, str] = field(default_factory=dict)
    """For each field."""
    period_s: float | None = None
    """Turns `span` into seconds. None where the recording does not tell the time."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    """The rig, the bins and the estimator that made the frame, as values that JSON can hold."""
    warnings: list[FrameWarning] = field(default_factory=list)
    time_s: float | None = None
    fit: Any = field(default=None, repr=False, compare=False)

    def __getitem__(self, name: str) -> Array:
        return self.fields[name]

    @property
    def depth_error(self) -> Array:
        """The error bar to show: `depth_spread` where the frame has it, or else `depth_std`."""
        return self.fields.get("depth_spread", self.fields["depth_std"])

    def surfaces(self) -> list[dict[str, Array]]:
        """The fields of each return in turn, named as the first's are, with those they share."""
        first = {name: image for name, image in self.fields.items() if not _NUMBER.search(name)}
        further: dict[int, dict[str, Array]] = {}
        for name, image in self.fields.items():
            if number := _NUMBER.search(name):
                further.setdefault(int(number[1]), dict(first))[_NUMBER.sub("", name)] = image
        return [first, *(further[number] for number in sorted(further))]
