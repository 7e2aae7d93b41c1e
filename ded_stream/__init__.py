"""Depth and reflectivity, with error bars, from a single-photon lidar's timestamps."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ded_stream.api import count as count
    from ded_stream.api import estimate as estimate
    from ded_stream.api import estimate_frames as estimate_frames
    from ded_stream.client.sender import Sender as Sender
    from ded_stream.client.subscriber import Subscriber as Subscriber
    from ded_stream.errors import DedStreamError as DedStreamError
    from ded_stream.estimation.fitting import estimate_from_counts as estimate_from_counts
    from ded_stream.files.results import load as load
    from ded_stream.model.bound import fisher_bound as fisher_bound
    from ded_stream.model.counts import Counts as Counts
    from ded_stream.model.frame import Frame as Frame
    from ded_stream.model.pulse import GaussianPulse as GaussianPulse
    from ded_stream.model.pulse import MeasuredPulse as MeasuredPulse
    from ded_stream.model.rig import Rig as Rig

# Loaded on first use: a rig's sender should not pay for Numba, nor `--help` for NumPy.
_HOMES = {
    "Counts": "model.counts",
    "DedStreamError": "errors",
    "Frame": "model.frame",
    "GaussianPulse": "model.pulse",
    "MeasuredPulse": "model.pulse",
    "Rig": "model.rig",
    "Sender": "client.sender",
    "Subscriber": "client.subscriber",
    "count": "api",
    "estimate": "api",
    "estimate_frames": "api",
    "estimate_from_counts": "estimation.fitting",
    "fisher_bound": "model.bound",
    "load": "files.results",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
