"""How to estimate. Imports nothing heavy: the command line loads it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ded_stream.model.corrections import Corrections


@dataclass(frozen=True)
class EstimateSettings:
    """Each is named as its flag."""

    estimator: str = "default"
    corrections: "Corrections | None" = None
