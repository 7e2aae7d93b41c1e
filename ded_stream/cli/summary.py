"""A frame in one line."""

import math
from typing import TYPE_CHECKING, Any

from ded_stream.cli.console import printable

if TYPE_CHECKING:
    from ded_stream.model.frame import Frame

_MEDIANS = ("depth", "depth_std", "reflectivity", "reflectivity_std", "background")


def as_values(frame: "Frame") -> dict[str, Any]:
    """Values that JSON can hold. The estimates are medians over the valid pixels, or None."""
    import numpy as np

    valid = frame["valid"] == 1
    medians = {
        name: np.median(frame[name][valid]) if valid.any() else math.nan for name in _MEDIANS
    }
    return {
        "stream": frame.stream,
        "run": frame.run,
        "span": frame.span,
        "shape": frame.shape,
        "final": frame.final,
        "photons": int(frame["photons"].sum()),
        "valid": float(valid.mean()),
    } | {name: float(value) if math.isfinite(value) else None for name, value in medians.items()}


def as_text(frame: "Frame") -> str:
    import numpy as np

    values = as_values(frame)
    parts = [
        f"periods {frame.span[0]:,} to {frame.span[1]:,}",
        f"{values['photons']:,} photons",
        f"{values['valid']:.1%} of {frame.shape[0]}×{frame.shape[1]} valid",
    ]
    if None not in values.values():
        error = np.median(frame.depth_error[frame["valid"] == 1])
        median = "median " if frame["valid"].size > 1 else ""
        parts += [
            f"{median}depth {values['depth']:.4f} ± {error:.2g} m",
            f"reflectivity {values['reflectivity']:.3g} {frame.units['reflectivity']}",
        ]
    return printable(f"{frame.stream}{' (final)' * frame.final}: {', '.join(parts)}")
