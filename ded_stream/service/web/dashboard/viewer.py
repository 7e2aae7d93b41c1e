"""One browser's connection. It is sent a frame only when it has drawn the last, so none queue."""

import asyncio
import logging
import time
from contextlib import suppress
from typing import Annotated, Literal

from aiohttp import WSCloseCode, WSMsgType, web
from pydantic import BaseModel, Field, TypeAdapter, ValidationError

from ded_stream.errors import DedStreamError
from ded_stream.model.angles import assumed_field_of_view
from ded_stream.service.web.dashboard import messages
from ded_stream.service.worker.latest import Latest, Result

log = logging.getLogger(__name__)

STATUS_EVERY_S = 0.5
_HEARTBEAT_S = 60.0
_LARGE_BYTES = 2**16

Angle = Annotated[float, Field(ge=1e-3, le=179)]


class ViewRequest(BaseModel):
    """What the page shows. None leaves a choice to the service."""

    kind: Literal["choose"] = "choose"
    stream: str | None = None
    pixel: Annotated[int, Field(ge=0)] | None = None
    paused: bool = False
    across: Angle | None = None
    down: Angle | None = None


class Next(BaseModel):
    kind: Literal["next"]


class Download(BaseModel):
    kind: Literal["download"]
    suffix: Literal[".h5", ".mat", ".npz", ".csv", ".png", ".ply"]


_REQUEST: TypeAdapter[ViewRequest | Next | Download] = TypeAdapter(
    Annotated[ViewRequest | Next | Download, Field(discriminator="kind")]
)


class Viewer:
    def __init__(self, request: web.Request, latest: Latest) -> None:
        self._request, self._latest = request, latest
        self._socket = web.WebSocketResponse(
            heartbeat=_HEARTBEAT_S, compress=False, max_msg_size=2**16
        )
        self._changed = asyncio.Event()
        self._choice: ViewRequest | None = None
        self._ready = True
        self._download: str | None = None
        self._shown: tuple[Result, ViewRequest] | None = None

    async def serve(self) -> web.WebSocketResponse:
        await self._socket.prepare(self._request)
        loop = asyncio.get_running_loop()

        def wake(*_: object) -> None:
            with suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(self._changed.set)

        stop_listening = self._latest.listen(wake)
        speaker = asyncio.create_task(self._speak())
        try:
            await self._listen()
        finally:
            stop_listening()
            speaker.cancel()
        return self._socket

    def hang_up(self) -> None:
        """Without a closing handshake, for which a stalled browser would keep us waiting."""
        if self._request.transport is not None:
            self._request.transport.abort()

    async def _listen(self) -> None:
        async for message in self._socket:
            try:
                request = _REQUEST.validate_json(
                    message.data if message.type == WSMsgType.TEXT else ""
                )
            except ValidationError:
                await self._socket.close(code=WSCloseCode.UNSUPPORTED_DATA)
                return
            if isinstance(request, ViewRequest):
                self._choice = request
            elif isinstance(request, Download):
                self._download = request.suffix
            else:
                self._ready = True
            self._changed.set()

    async def _speak(self) -> None:
        status_due = 0.0
        try:
            while True:
                self._changed.clear()
                result = self._result()
                if time.monotonic() >= status_due:
                    status_due = time.monotonic() + STATUS_EVERY_S
                    await self._socket.send_str(messages.status(self._latest, result))
                await self._send_download()
                await self._send_frame(result)
                with suppress(TimeoutError):
                    async with asyncio.timeout(status_due - time.monotonic()):
                        await self._changed.wait()
        except ConnectionError:
            pass
        except Exception:
            log.exception("A dashboard's connection failed")
        self.hang_up()

    def _result(self) -> Result | None:
        """What the page should be showing."""
        choice, shown = self._choice or ViewRequest(), self._shown and self._shown[0]
        stream = choice.stream or (shown.frame.stream if shown else None)
        if shown and choice.paused and stream == shown.frame.stream:
            return shown
        results = (self._latest.get(name) for name in [stream or "", *self._latest.streams()])
        return next((result for result in results if result is not None), None)

    async def _send_frame(self, result: Result | None) -> None:
        choice, shown = self._choice, self._shown
        if not (self._ready and result and choice):
            return
        if shown and shown[0] is result and shown[1] == choice:
            return
        self._ready, self._shown = False, (result, choice)
        view = assumed_field_of_view(result.frame.shape, choice.across, choice.down)
        await self._send(await asyncio.to_thread(messages.frame, result, choice.pixel, view))

    async def _send_download(self) -> None:
        suffix, self._download = self._download, None
        if not (suffix and self._shown):
            return
        result, choice = self._shown
        view = assumed_field_of_view(result.frame.shape, choice.across, choice.down)
        saving = asyncio.create_task(asyncio.to_thread(messages.file, result.frame, suffix, view))
        while not (await asyncio.wait([saving], timeout=STATUS_EVERY_S))[0]:
            await self._socket.send_str(messages.status(self._latest, result))
        try:
            message = saving.result()
        except (DedStreamError, OSError) as error:
            text = f"The frame was not saved: {error}"
            await self._socket.send_json({"kind": "problem", "text": text})
        else:
            await self._send(message)

    async def _send(self, message: bytes) -> None:
        if len(message) > _LARGE_BYTES:
            await self._socket.send_json({"kind": "sending", "bytes": len(message)})
        await self._socket.send_bytes(message)
