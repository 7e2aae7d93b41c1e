"""Depth and reflectivity, with error bars, from a single-photon lidar's timestamps."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ded_stream.errors import DedStreamError
    from ded_stream.model.pulse import GaussianPulse, MeasuredPulse
    from ded_stream.model.rig import Rig

__all__ = ["DedStreamError", "GaussianPulse", "MeasuredPulse", "Rig"]

# Loaded on first use: a rig's sender should not pay for Numba, nor `--help` for NumPy.
_HOMES = {
    "DedStreamError": "errors",
    "GaussianPulse": "model.pulse",
    "MeasuredPulse": "model.pulse",
    "Rig": "model.rig",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
