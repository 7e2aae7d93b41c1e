"""The routes under /api. docs/http-api.md explains them, and `openapi` describes them."""

import asyncio
import json
from collections.abc import Callable
from concurrent.futures import Future
from threading import Event, Thread
from typing import Any, TypeVar
from urllib.parse import quote

from aiohttp import web
from aiohttp.typedefs import Handler

from ded_stream.errors import DedStreamError
from ded_stream.files.results import SUFFIXES
from ded_stream.options.output import parse_field_of_view
from ded_stream.service.control import Control, UnknownStream
from ded_stream.service.web import auth, exports, openapi

Value = TypeVar("Value")

MAX_REQUEST_BYTES = 2**14

_THREADS_FOR_EACH_KIND = 2
_PATIENCE_S = 60.0
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_STREAM = r"/api/streams/{name:[\s\S]+}"  # A name may hold any character.


class Api:
    """If it is not `is_writable`, it refuses every change."""

    def __init__(self, control: Control, ready: Event, *, is_writable: bool) -> None:
        self._control = control
        self._ready = ready
        self._is_writable = is_writable
        # Apart, so that a reset waits for neither a download nor a compiler.
        self._turns = {
            kind: asyncio.Semaphore(_THREADS_FOR_EACH_KIND)
            for kind in ("status", "frame", "reset", "change")
        }

    def add_routes(self, app: web.Application) -> None:
        app.router.add_get("/api/openapi.json", self._description)
        app.router.add_get("/api/streams", self._streams)
        app.router.add_get(f"{_STREAM}/frame", self._frame)
        app.router.add_post(f"{_STREAM}/reset", self._reset)
        app.router.add_get("/api/settings", self._settings)
        app.router.add_patch("/api/settings", self._change)

    async def _description(self, request: web.Request) -> web.Response:
        return _json(openapi.description())

    async def _streams(self, request: web.Request) -> web.Response:
        return _json(await self._call("status", self._control.streams))

    async def _frame(self, request: web.Request) -> web.Response:
        name = request.match_info["name"]
        suffix = _suffix(request.query.get("format", "json"))
        angles = request.query.get("field_of_view")
        view = None if angles is None else parse_field_of_view(angles)
        if self._control.latest is None:
            raise web.HTTPNotFound(text="ingest has no frames: ask the worker's --http")
        if (result := self._control.latest.get(name)) is None:
            raise web.HTTPNotFound(text=f"there is no frame of a stream {name!r}")
        if suffix == ".json":
            body = await self._call("frame", exports.frame_json, result.frame)
            return web.Response(body=body, content_type="application/json", headers=_HEADERS)
        if view is None and suffix in (".ply", ".las"):
            raise DedStreamError("a point cloud needs its angles: add &field_of_view=30x20")
        file_name, body = await self._call("frame", exports.frame_file, result.frame, suffix, view)
        saving = {"Content-Disposition": f"attachment; filename*=UTF-8''{quote(file_name)}"}
        kind = "image/png" if suffix == ".png" else "application/octet-stream"
        return web.Response(body=body, content_type=kind, headers=_HEADERS | saving)

    async def _reset(self, request: web.Request) -> web.Response:
        await self._admit_change(request)
        try:
            return _json(await self._call("reset", self._control.reset, request.match_info["name"]))
        except UnknownStream as error:
            raise web.HTTPNotFound(text=str(error)) from None
        except DedStreamError as error:
            raise web.HTTPConflict(text=str(error)) from None

    async def _settings(self, request: web.Request) -> web.Response:
        response = _json(await self._call("status", self._control.settings))
        response.headers["Allow"] = "GET, PATCH" if self._is_writable else "GET"
        return response

    async def _change(self, request: web.Request) -> web.Response:
        keywords = _json_object(await self._admit_change(request))
        return _json(await self._call("change", self._control.change, keywords))

    async def _admit_change(self, request: web.Request) -> bytes:
        """Returns the request's body."""
        if not self._is_writable:
            raise web.HTTPForbidden(
                text="this service is read-only, since --http is not on loopback: "
                "give it a --token to allow changes"
            )
        if not auth.is_same_origin(request):
            raise web.HTTPForbidden(text="a page from another origin may not change this service")
        return await request.read()

    async def _call(self, kind: str, function: Callable[..., Value], *arguments: Any) -> Value:
        """In a daemon thread: a pool's would make the service's exit wait for a compiler."""
        if not self._ready.is_set():
            raise web.HTTPServiceUnavailable(text="the service is starting or stopping")
        future: Future[Value] = Future()

        def run() -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(function(*arguments))
                except Exception as error:
                    future.set_exception(error)

        async with asyncio.timeout(None if kind == "change" else _PATIENCE_S), self._turns[kind]:
            Thread(target=run, name=f"api-{kind}", daemon=True).start()
            return await asyncio.wrap_future(future)


@web.middleware
async def errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Every refusal under /api is {"error": text}."""
    if not request.path.startswith("/api/"):
        return await handler(request)
    try:
        return await handler(request)
    except web.HTTPError as refusal:
        response = _json({"error": (refusal.text or refusal.reason).strip()}, refusal.status)
        for name in {"Allow", "WWW-Authenticate"} & {*map(str, refusal.headers)}:
            response.headers[name] = refusal.headers[name]
        return response
    except DedStreamError as error:
        return _json({"error": str(error)}, 400)
    except OSError as error:  # Such as a timeout, or no room for a temporary file.
        return _json({"error": str(error) or "there was no answer in time"}, 503)


def _json(value: Any, status: int = 200) -> web.Response:
    return web.json_response(value, status=status, headers=_HEADERS, dumps=exports.to_json)


def _json_object(body: bytes) -> dict[str, Any]:
    try:
        value = json.loads(body)
    except (ValueError, RecursionError):
        value = None
    if not isinstance(value, dict):
        raise DedStreamError('send the settings as a JSON object, such as {"window": "1s"}')
    return value


def _suffix(name: str) -> str:
    suffix = "." + name.lower().removeprefix(".")
    if suffix not in (".json", *SUFFIXES):
        known = ", ".join(each[1:] for each in SUFFIXES)
        raise DedStreamError(f"there is no format {name!r}: use json, {known}")
    return suffix
