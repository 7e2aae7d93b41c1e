"""What the page may ask for over its WebSocket."""

from typing import Annotated, Literal

from pydantic import BaseModel, Field, FiniteFloat, TypeAdapter

Angle = Annotated[float, Field(ge=1e-3, le=179)]
Nanoseconds = Annotated[FiniteFloat, Field(ge=-1e15, le=1e15)]


class ViewRequest(BaseModel):
    """What the page shows. None leaves a choice to the service."""

    kind: Literal["choose"] = "choose"
    stream: str | None = None
    pixel: Annotated[int, Field(ge=0)] | None = None
    field: str = "depth"
    zoom: tuple[Nanoseconds, Nanoseconds] | None = None
    """The part of the period that the histogram shows."""
    paused: bool = False
    across: Angle | None = None
    down: Angle | None = None


class NextRequest(BaseModel):
    kind: Literal["next"]


class DownloadRequest(BaseModel):
    kind: Literal["download"]
    suffix: Literal[".h5", ".mat", ".npz", ".csv", ".png", ".ply"]


PageRequest = ViewRequest | NextRequest | DownloadRequest
PAGE_REQUEST: TypeAdapter[PageRequest] = TypeAdapter(
    Annotated[PageRequest, Field(discriminator="kind")]
)
