"""How to estimate. Imports nothing heavy: the command line loads it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ded_stream.errors import DedStreamError

if TYPE_CHECKING:
    from ded_stream.model.background import BackgroundShape
    from ded_stream.model.corrections import Corrections

MAX_RETURNS, MAX_POOL = 8, 8


@dataclass(frozen=True)
class EstimateSettings:
    """Each is named as its flag in docs/commands.md. Raises DedStreamError."""

    estimator: str = "default"
    corrections: "Corrections | None" = None
    returns: int = 1
    """The most surfaces to find in a pixel."""
    pool: int = 0
    """How far a pixel that cannot decide may borrow, in pixels."""
    exclude: tuple[tuple[float, float], ...] = ()
    """Parts of the period to ignore: (from, to) in seconds, before any correction."""
    misfit: bool = False
    sandwich: bool = False
    background: "BackgroundShape | None" = None
    reconstruct: bool = False

    def __post_init__(self) -> None:
        for name, least, most in ("returns", 1, MAX_RETURNS), ("pool", 0, MAX_POOL):
            if getattr(self, name) not in range(least, most + 1):
                raise DedStreamError(f"--{name} must be a whole number from {least} to {most}")
            object.__setattr__(self, name, int(getattr(self, name)))
        try:
            intervals = tuple((float(start), float(end)) for start, end in self.exclude)
        except (TypeError, ValueError):
            raise DedStreamError("--exclude takes a list of (from, to) times") from None
        if not all(-float("inf") < start < end < float("inf") for start, end in intervals):
            raise DedStreamError("each --exclude must be two rising times, such as 0ns:2ns")
        object.__setattr__(self, "exclude", intervals)
        if self.pool and self.reconstruct:
            raise DedStreamError(
                "--reconstruct already uses every pixel's neighbours: leave out --pool"
            )

    def beyond_default(self) -> dict[str, Any]:
        """Those in use of the settings for real scenes, as values that JSON can hold."""
        values = {
            "returns": self.returns if self.returns > 1 else None,
            "pool": self.pool,
            "exclude_s": [list(interval) for interval in self.exclude],
            "misfit": bool(self.misfit),
            "sandwich": bool(self.sandwich),
            "background": self.background is not None,
            "reconstruct": bool(self.reconstruct),
        }
        return {name: value for name, value in values.items() if value}
