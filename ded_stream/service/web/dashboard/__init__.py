"""The dashboard: a page of static files, and the WebSocket that feeds it."""

from functools import partial
from importlib.resources import files
from pathlib import PurePath

from aiohttp import web

from ded_stream.service.web.auth import is_same_origin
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
        if not is_same_origin(request):
            raise web.HTTPForbidden(text="Only the dashboard's own page may open this WebSocket.")
        if len(viewers) >= MAX_VIEWERS:
            raise web.HTTPServiceUnavailable(text=f"{MAX_VIEWERS} dashboards are open already.")
        viewer = Viewer(request, latest)
        viewers.add(viewer)
        try:
            return await viewer.serve()
        finally:
            viewers.discard(viewer)

    async def disconnect_all(app: web.Application) -> None:
        for viewer in viewers:
            viewer.disconnect()

    for file in (files(__name__) / "static").iterdir():
        if kind := _TYPES.get(PurePath(file.name).suffix):
            path = "/" if file.name == "index.html" else f"/static/{file.name}"
            app.router.add_get(path, partial(_send_file, file.read_bytes(), kind))
    app.router.add_get("/live", live)
    app.on_shutdown.append(disconnect_all)


async def _send_file(body: bytes, kind: str, request: web.Request) -> web.Response:
    return web.Response(body=body, content_type=kind, charset="utf-8", headers=_HEADERS)
