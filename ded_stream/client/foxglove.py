"""Frames as point clouds and images, for Foxglove and other robotics viewers: live, or in MCAP."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

import numpy as np

from ded_stream.bounded_map import BoundedMap
from ded_stream.errors import DedStreamError, import_extra
from ded_stream.files.atomic import saved_as
from ded_stream.model.angles import Angles, assumed_field_of_view
from ded_stream.model.frame import Frame
from ded_stream.model.geometry import points_from_depth

log = logging.getLogger(__name__)

MAX_STREAMS = 64
IMAGES = ("depth", "depth_std", "reflectivity")
_BACKLOG = 128  # Messages kept for a slow viewer. The oldest are dropped.


class Topics:
    """`/<stream>/points`, and `/<stream>/<field>` for each of `IMAGES`."""

    def __init__(self, sdk: Any, context: Any, field_of_view: Angles | None) -> None:
        self.frames = 0
        self._sdk = sdk
        self._context = context
        self._field_of_view = field_of_view
        self._channels: BoundedMap[str, dict[str, Any]] = BoundedMap(MAX_STREAMS, _close_all)

    def add(self, frame: Frame) -> None:
        """A pixel that is not valid has no point, and is NaN in the images."""
        kinds = self._sdk.messages
        channels = self._channels.get(frame.stream) or self._advertise(frame)
        self._channels[frame.stream] = channels
        now = time.time_ns()
        stamp = {"timestamp": kinds.Timestamp(*divmod(now, 10**9)), "frame_id": frame.stream}
        valid = frame["valid"].astype(bool)
        rows, columns = frame.shape
        for name in IMAGES:
            data = np.where(valid, frame[name], np.nan).astype("<f4").tobytes()
            image = kinds.RawImage(
                **stamp, width=columns, height=rows, encoding="32FC1", step=4 * columns, data=data
            )
            channels[name].log(image, log_time=now)

        angles = self._field_of_view or assumed_field_of_view(frame.shape)
        names = [name for name in (*IMAGES, "depth_spread") if name in frame.fields]
        table = np.dstack([points_from_depth(frame["depth"], angles), *(frame[n] for n in names)])
        single = kinds.PackedElementFieldNumericType.Float32
        cloud = kinds.PointCloud(
            **stamp,
            pose=kinds.Pose(position=kinds.Vector3(), orientation=kinds.Quaternion(w=1.0)),
            point_stride=4 * table.shape[-1],
            fields=[
                kinds.PackedElementField(name=name, offset=4 * place, type=single)
                for place, name in enumerate(("x", "y", "z", *names))
            ],
            data=table[valid].astype("<f4").tobytes(),
        )
        channels["points"].log(cloud, log_time=now)
        self.frames += 1

    def _advertise(self, frame: Frame) -> dict[str, Any]:
        if self._field_of_view is None and frame.shape != (1, 1):
            log.warning(
                "The point cloud assumes a view of %.3g x %.3g degrees: set --field-of-view",
                *assumed_field_of_view(frame.shape),
            )
        kinds = dict.fromkeys(IMAGES, self._sdk.channels.RawImageChannel)
        kinds["points"] = self._sdk.channels.PointCloudChannel
        stream = quote(frame.stream, safe="")
        return {
            name: kind(f"/{stream}/{name}", context=self._context) for name, kind in kinds.items()
        }


def _close_all(channels: dict[str, Any]) -> None:
    for channel in channels.values():
        channel.close()


class _NoMessages(Exception):
    pass


@contextmanager
def open_foxglove(
    address: str | None, mcaps: Sequence[Path], field_of_view: Angles | None
) -> Iterator[Topics]:
    """Serve frames at `address` (HOST:PORT), record them in each of `mcaps`, or both.

    However the block ends, the frames already added are saved. With none, an existing file is left
    alone. Raises DedStreamError at once for a bad address or path, or a missing extra.
    """
    sdk = import_extra("foxglove", extra="foxglove", purpose="--foxglove, or an .mcap file,")
    context = sdk.Context()
    topics = Topics(sdk, context, field_of_view)
    failure: BaseException | None = None
    with suppress(_NoMessages), ExitStack() as stack:
        if address is not None:
            stack.callback(_start_server(sdk, context, address).stop)
        for mcap in mcaps:
            draft = stack.enter_context(saved_as(mcap))
            stack.enter_context(sdk.open_mcap(draft, allow_overwrite=True, context=context))
        try:
            yield topics
        except BaseException as error:
            failure = error
        if mcaps and not topics.frames:
            log.warning(
                "%s was not written: there was no frame to save.", ", ".join(map(str, mcaps))
            )
            raise _NoMessages
    if failure is not None:
        raise failure


def _start_server(sdk: Any, context: Any, address: str) -> Any:
    try:
        parts = urlsplit(f"//{address.removeprefix('ws://')}")
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if host is None or port is None:
        raise DedStreamError(f"--foxglove takes HOST:PORT, such as 127.0.0.1:8765, not {address!r}")
    try:
        server = sdk.start_server(
            name="ded-stream", host=host, port=port, context=context, message_backlog_size=_BACKLOG
        )
    except (RuntimeError, OSError) as error:
        raise DedStreamError(
            f"cannot serve at {address}: {error}. Choose another with --foxglove"
        ) from None
    log.info(
        "Foxglove can connect to ws://%s:%d", f"[{host}]" if ":" in host else host, server.port
    )
    return server
