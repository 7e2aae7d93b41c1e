"""The dashboard: a page of static files, and the WebSocket that feeds it."""

from functools import partial
from importlib.resources import files
from pathlib import PurePath
from urllib.parse import urlsplit

from aiohttp import web

from ded_stream.service.web.dashboard.viewer import Viewer
from ded_stream.service.worker.latest import Latest

MAX_VIEWERS = 32
"""Each may keep a window's counts in memory, while it is paused or slow."""

# Named here because Windows takes types from its registry, where scripts are often plain text.
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


def add_routes(app: web.Application, latest: Latest) -> None:
    """Serve the page at `/`, its files under `/static/`, and its WebSocket at `/live`."""
    viewers: set[Viewer] = set()

    async def live(request: web.Request) -> web.StreamResponse:
        if not _same_origin(request):
            raise web.HTTPForbidden(text="Only the dashboard's own page may open this WebSocket.")
        if len(viewers) >= MAX_VIEWERS:
            raise web.HTTPServiceUnavailable(text=f"{MAX_VIEWERS} dashboards are open already.")
        viewer = Viewer(request, latest)
        viewers.add(viewer)
        try:
            return await viewer.serve()
        finally:
            viewers.discard(viewer)

    async def hang_up(app: web.Application) -> None:
        for viewer in viewers:
            viewer.hang_up()

    for file in (files(__name__) / "static").iterdir():
        if kind := _TYPES.get(PurePath(file.name).suffix):
            path = "/" if file.name == "index.html" else f"/static/{file.name}"
            app.router.add_get(path, partial(_send_file, file.read_bytes(), kind))
    app.router.add_get("/live", live)
    app.on_shutdown.append(hang_up)


async def _send_file(body: bytes, kind: str, request: web.Request) -> web.Response:
    return web.Response(body=body, content_type=kind, charset="utf-8", headers=_HEADERS)


def _same_origin(request: web.Request) -> bool:
    """A browser lets any page open a WebSocket to any host, but always says which page did."""
    origin = request.headers.get("Origin")
    try:
        return origin is None or urlsplit(origin).netloc.lower() == request.host.lower()
    except ValueError:
        return False
