"""A frame: the images estimated from one window of one stream."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ded_stream.errors import import_extra
from ded_stream.model.arrays import Array, Floats
from ded_stream.model.geometry import points_from_depth
from ded_stream.model.warnings import FrameWarning
from ded_stream.text import printable

if TYPE_CHECKING:
    import xarray
    from _typeshed import StrPath
    from matplotlib.figure import Figure

_NUMBER = re.compile(r"_(\d+)")  # As in depth_2 and depth_2_std.
_MASKS = ("valid", "pooled", "missing")


@dataclass(frozen=True, repr=False)
class Frame:
    """The estimates for one window of time: an image of `shape` for each field.

    Each field is an attribute, so `frame.depth[frame.valid]` gives the depths that can be trusted,
    in metres, and `frame.depth_spread` their error bars. As attributes, masks such as `valid` are
    boolean. By name, as `frame["valid"]`, they are uint8, as they are in messages and files.

    Attributes:
        stream: The name of the stream, or of the file.
        run: The name of the acquisition.
        span: The window's first period and the one after its last, from the run's start.
        shape: (rows, columns).
        final: Whether this is the run's last frame.
        fields: The images by name, each shaped (rows, columns).
        units: The unit of each field.
        period_s: Turns `span` into seconds. None where the recording does not tell the time.
        settings: The rig, the bins and the estimator that made the frame, as plain values.
        warnings: Reasons to distrust the numbers, each a dictionary of `code` and `message`.
        time_s: The Unix time of the window's end. None for a file with no date.
    """

    stream: str
    run: str
    span: tuple[int, int]
    shape: tuple[int, int]
    final: bool
    fields: Mapping[str, Array]
    units: Mapping[str, str] = field(default_factory=dict)
    period_s: float | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    warnings: list[FrameWarning] = field(default_factory=list)
    time_s: float | None = None
    fit: Any = field(default=None, compare=False)
    """Internal: the fit in the model's units. Messages and files leave it out."""

    def __getitem__(self, name: str) -> Array:
        return self.fields[name]

    def __getattr__(self, name: str) -> Array:
        fields = vars(self).get("fields", {})  # Absent while the frame is being copied.
        if name not in fields:
            raise AttributeError(f"this frame has no {name!r}. Its fields: {', '.join(fields)}")
        return np.asarray(fields[name], bool if name.startswith(_MASKS) else None)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.fields]

    def __repr__(self) -> str:
        lines = [
            self.summary(),
            f"fields: {', '.join(self.fields)}",
            *(f"warning ({each['code']}): {each['message']}" for each in self.warnings),
        ]
        return "<Frame " + "\n  ".join(map(printable, lines)) + ">"

    @property
    def depth_error(self) -> Array:
        """The error bar in metres: `depth_spread`, or `depth_std` in older results without it."""
        return self.fields.get("depth_spread", self.fields["depth_std"])

    def summary(self) -> str:
        """Return one line: the span, the photons, and medians over the valid pixels."""
        rig = self.settings.get("rig") or {}
        is_nominal = bool(rig.get("nominal_dwell"))  # Its periods are not real ones.
        parts = [] if is_nominal else [f"periods {self.span[0]:,} to {self.span[1]:,}"]
        if "photons" in self.fields:
            parts.append(f"{int(self['photons'].sum()):,} photons")
        if "valid" in self.fields:
            parts.append(f"{self.valid.mean():.1%} of {self.shape[0]}×{self.shape[1]} valid")
        if {"valid", "depth", "depth_std", "reflectivity"} <= set(self.fields) and self.valid.any():
            depth, error, reflectivity = (
                np.median(image[self.valid])
                for image in (self.depth, self.depth_error, self.reflectivity)
            )
            median = "median " if self.valid.size > 1 else ""
            parts += [
                f"{median}depth {depth:.4f} ± {error:.2g} m",
                f"reflectivity {reflectivity:.3g} {self.units.get('reflectivity', '')}",
            ]
        return printable(f"{self.stream}{' (final)' * self.final}: {', '.join(parts)}")

    def surfaces(self) -> list[dict[str, Array]]:
        """Return the fields of each surface, nearest first, all named as the first's are.

        Fields that the surfaces share, such as `background`, are in each dictionary.
        """
        first = {name: image for name, image in self.fields.items() if not _NUMBER.search(name)}
        further: dict[int, dict[str, Array]] = {}
        for name, image in self.fields.items():
            if number := _NUMBER.search(name):
                further.setdefault(int(number[1]), dict(first))[_NUMBER.sub("", name)] = image
        return [first, *(further[number] for number in sorted(further))]

    def points(self, field_of_view: tuple[float, float]) -> Floats:
        """Return the valid surfaces as a point cloud.

        Args:
            field_of_view: The image's (width, height) in degrees, from edge to edge.

        Returns:
            Positions in metres, shaped (n, 3): x ahead, y to the left, z up. The first surfaces
            come first, row by row, and then any further ones.

        Raises:
            DedStreamError: If an angle is not between 0 and 180 degrees.
        """
        return np.concatenate(
            [
                points_from_depth(surface["depth"], field_of_view)[is_point(surface)]
                for surface in self.surfaces()
            ]
        )

    def save(self, path: "StrPath", *, field_of_view: tuple[float, float] | None = None) -> None:
        """Save the frame. A different file of that name is kept, under a backup name.

        Args:
            path: Its suffix picks the format: .h5, .mat, .npz, .csv, .png, .ply or .las.
            field_of_view: The image's (width, height) in degrees. Point clouds need it.

        Raises:
            DedStreamError: If the suffix is unknown, or the folder cannot be written.
        """
        from ded_stream.files.results import open_results

        with open_results(path, field_of_view=field_of_view) as results:
            results.add(self)

    def plot(self) -> "Figure":
        """Return a matplotlib figure of the depth, the reflectivity and the depth's error.

        It is a pyplot figure, so a notebook shows it, and so does `matplotlib.pyplot.show()`.
        """
        from ded_stream.plots.frame import show_frame

        return show_frame(self)

    def to_xarray(self) -> "xarray.Dataset":
        """Return the fields as variables of (row, column), each with its `units`.

        Raises:
            DedStreamError: If xarray is not installed.
        """
        from ded_stream.files.results import description

        xarray = import_extra("xarray", extra="xarray", purpose="Frame.to_xarray")
        variables = {
            name: (("row", "column"), getattr(self, name), {"units": self.units.get(name, "")})
            for name in self.fields
        }
        pixels = {"row": np.arange(self.shape[0]), "column": np.arange(self.shape[1])}
        times = {"span": list(self.span), "time_s": np.nan if self.time_s is None else self.time_s}
        return xarray.Dataset(variables, pixels, description(self) | times)


def is_point(surface: Mapping[str, Array]) -> Array:
    """Return which pixels of one of `Frame.surfaces` belong in a point cloud."""
    return np.asarray(surface["valid"].astype(bool) & np.isfinite(surface["depth"]))
