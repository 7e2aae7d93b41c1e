"""A picture of depth, reflectivity and the depth's error."""

import math
from collections.abc import Callable

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ded_stream.model.arrays import Array
from ded_stream.model.frame import Frame
from ded_stream.text import printable

_INVALID = "#d9d9d9"  # In none of the colour maps.
_ALARM = "#b00020"
_PANELS = (
    ("depth", "Depth", "turbo"),
    ("depth_2", "Second depth", "turbo"),
    ("reflectivity", "Reflectivity", "magma"),
    ("depth_std", "Depth error (1σ)", "viridis"),
    ("depth_spread", "Depth error (1σ)", "viridis"),
)
_PANEL_INCHES = 3.8


def draw_frame(frame: Frame, new_figure: Callable[..., Figure] = Figure) -> Figure:
    """Images side by side or, for a single pixel, its numbers. Any warnings are in the title."""
    rows, columns = frame.shape
    valid = frame.valid
    figure = _card(frame, new_figure) if valid.size == 1 else _images(frame, valid, new_figure)
    name = "".join(char if char.isprintable() else " " for char in frame.stream[:60])
    share = f", {rows} × {columns} pixels, {valid.mean():.1%} valid" if valid.size > 1 else ""
    title = f"{name}: {int(frame['photons'].sum()):,} photons{share}"
    if codes := sorted({printable(warning["code"]) for warning in frame.warnings}):
        title += f". Warnings: {', '.join(codes)}"
    figure.suptitle(title, parse_math=False, color=_ALARM if codes else "black")
    return figure


def show_frame(frame: Frame) -> Figure:
    """The same as a pyplot figure, which a window or a notebook can show."""
    from matplotlib import pyplot

    figure = draw_frame(frame, pyplot.figure)
    if "inline" in pyplot.get_backend():
        pyplot.close(figure)  # A notebook shows a cell's value, and would show this twice.
    return figure


def _images(frame: Frame, valid: Array, new_figure: Callable[..., Figure]) -> Figure:
    names = frame.fields.keys() - ({"depth_std"} if "depth_spread" in frame.fields else set())
    panels = [panel for panel in _PANELS if panel[0] in names]
    ratio = frame.shape[0] / frame.shape[1]
    height = _PANEL_INCHES * min(max(ratio, 0.4), 1.5) + 1.7
    width = (_PANEL_INCHES + 0.5) * len(panels)
    figure = new_figure(figsize=(width, height), layout="constrained")
    for place, (name, title, colours) in enumerate(panels, start=1):
        axes = figure.add_subplot(1, len(panels), place)
        shown = np.isfinite(frame[name])
        if name == "depth_2":
            shown &= frame.fields.get("valid_2", valid).astype(bool)
        else:
            shown &= valid
        is_distance = name in ("depth", "depth_2")
        limits = _limits(frame[name][shown], from_zero=not is_distance)
        palette = colormaps[colours]
        if is_distance:
            palette = _spread(palette, frame[name][shown], limits)
        image = axes.imshow(
            np.ma.masked_array(frame[name], ~shown),
            cmap=palette.with_extremes(bad=_INVALID),
            aspect="equal" if 0.25 <= ratio <= 4 else "auto",
            interpolation="nearest",
        )
        image.set_clim(limits)
        bar = figure.colorbar(image, location="bottom", ticks=MaxNLocator(5), extend="both")
        bar.set_label(_label(title, frame.units.get(name, "")), parse_math=False)
        bar.ax.ticklabel_format(axis="x", useOffset=False, scilimits=(-3, 6))
        _number_pixels(axes)
    figure.legend(handles=[Patch(color=_INVALID, label="not valid")], frameon=False)
    return figure


def _limits(values: Array, *, from_zero: bool) -> tuple[float, float]:
    """Colour limits that a few wild pixels cannot stretch."""
    low, high = map(float, np.percentile(values, [1, 99])) if len(values) else (0.0, 1.0)
    low = 0.0 if from_zero else low
    return low, max(high, low + 1e-4 * abs(low) + 1e-12)


def _spread(palette: Colormap, depths: Array, limits: tuple[float, float]) -> Colormap:
    """Spend more colours where there are surfaces, so that a far wall leaves some for a face."""
    even = np.linspace(0, 1, 1024)
    share = np.searchsorted(np.sort(depths), np.linspace(*limits, len(even))) / max(len(depths), 1)
    return ListedColormap(palette(0.4 * even + 0.6 * share))


def _number_pixels(axes: Axes) -> None:
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.tick_params(labelsize=8)


def _label(title: str, units: str) -> str:
    return title if units in ("", "1") else f"{title}, {units}"


def _card(frame: Frame, new_figure: Callable[..., Figure]) -> Figure:
    values = {name: image.item() for name, image in frame.fields.items()}
    for name in [name for name in values if name.endswith("_spread")]:
        values[name.replace("_spread", "_std")] = values.pop(name)
    lines = {
        _label(name, frame.units.get(name, "")): _with_error(value, values.get(f"{name}_std"))
        for name, value in values.items()
        if not name.endswith("_std") and name not in ("valid", "photons")
    }
    lines["valid"] = "yes" if values["valid"] else "no: the depth is only a best guess"
    figure = new_figure(figsize=(7.5, 0.9 + 0.4 * len(lines)))
    for place, (label, text) in enumerate(lines.items()):
        height = 1 - (0.9 + 0.4 * place) / figure.get_figheight()
        figure.text(0.48, height, label, ha="right", color="#555555", size=12, parse_math=False)
        figure.text(0.52, height, text, color="black" if values["valid"] else _ALARM, size=12)
    return figure


def _with_error(value: float, error: float | None) -> str:
    """The value to the second digit of its error."""
    if error is None or not 0 < error < math.inf:
        return f"{value:.6g}"
    decimals = max(0, 1 - math.floor(math.log10(error * 1.001)))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
