"""One browser's connection. It is sent a frame only when it has drawn the last, so none queue."""

import asyncio
import logging
import time
from contextlib import suppress
from typing import NamedTuple

from aiohttp import WSCloseCode, WSMsgType, web
from pydantic import ValidationError

from ded_stream.errors import DedStreamError
from ded_stream.model.frame import Frame
from ded_stream.service.web.dashboard import messages
from ded_stream.service.web.dashboard.page_requests import (
    PAGE_REQUEST,
    DownloadRequest,
    ViewRequest,
)
from ded_stream.service.worker.latest import Latest, Result

log = logging.getLogger(__name__)

STATUS_EVERY_S = 0.5
ENDED_RUN_SHOWN_S = 10.0
_HEARTBEAT_S = 60.0
_LARGE_BYTES = 2**16


class _Shown(NamedTuple):
    result: Result
    view: ViewRequest
    earlier: Frame | None
    """The frame that the page showed before this one."""


class Viewer:
    def __init__(self, request: web.Request, latest: Latest) -> None:
        self._request = request
        self._latest = latest
        self._socket = web.WebSocketResponse(
            heartbeat=_HEARTBEAT_S, compress=False, max_msg_size=2**16
        )
        self._changed = asyncio.Event()
        self._view: ViewRequest | None = None
        self._ready = True
        self._download: str | None = None
        self._shown: _Shown | None = None

    async def serve(self) -> web.WebSocketResponse:
        await self._socket.prepare(self._request)
        loop = asyncio.get_running_loop()

        def wake(*_: object) -> None:
            with suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(self._changed.set)

        stop_listening = self._latest.listen(wake)
        sending = asyncio.create_task(self._send_updates())
        try:
            await self._receive_requests()
        finally:
            stop_listening()
            sending.cancel()
        return self._socket

    def disconnect(self) -> None:
        """Without a closing handshake, for which a stalled browser would keep us waiting."""
        if self._request.transport is not None:
            self._request.transport.abort()

    async def _receive_requests(self) -> None:
        async for message in self._socket:
            try:
                request = PAGE_REQUEST.validate_json(
                    message.data if message.type == WSMsgType.TEXT else ""
                )
            except ValidationError:
                await self._socket.close(code=WSCloseCode.UNSUPPORTED_DATA)
                return
            if isinstance(request, ViewRequest):
                self._view = request
            elif isinstance(request, DownloadRequest):
                self._download = request.suffix
            else:
                self._ready = True
            self._changed.set()

    async def _send_updates(self) -> None:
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
        self.disconnect()

    def _result(self) -> Result | None:
        """What the page should be showing."""
        view = self._view or ViewRequest()
        shown = self._shown and self._shown.result
        if shown and view.paused and view.stream in (None, shown.frame.stream):
            return shown
        chosen = None if view.stream is None else self._latest.get(view.stream)
        return chosen or newest(self._latest.results())

    async def _send_frame(self, result: Result | None) -> None:
        view = self._view
        last = self._shown
        if not (self._ready and result and view):
            return
        if last and last.result is result and last.view == view:
            return
        earlier = last.result.frame if last else None
        if last and last.result.frame.span == result.frame.span:
            earlier = last.earlier
        self._ready = False
        self._shown = _Shown(result, view, earlier)
        await self._send(await asyncio.to_thread(messages.frame, result, view, earlier))

    async def _send_download(self) -> None:
        suffix = self._download
        self._download = None
        if not (suffix and self._shown):
            return
        result, view, _ = self._shown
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


def newest(results: list[Result]) -> Result | None:
    """Of results in the order in which their runs began, the one to follow.

    That is the last, unless it has ended and another stream has gone on well beyond its end.
    """
    since = max((result.made_at for result in results), default=0.0) - ENDED_RUN_SHOWN_S
    current = [result for result in results if not result.frame.final or result.made_at >= since]
    return current[-1] if current else None
