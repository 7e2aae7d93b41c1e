"""The HTTP server: health, readiness, metrics and the dashboard."""

import asyncio
import logging
import socket
from contextlib import suppress
from threading import Event

from aiohttp import web
from aiohttp.http import HttpProcessingError
from prometheus_client import CollectorRegistry, generate_latest

from ded_stream.errors import DedStreamError
from ded_stream.service.web import auth, dashboard
from ded_stream.service.worker.latest import Latest
from ded_stream.transport.encryption import is_loopback

log = logging.getLogger(__name__)
# aiohttp quotes a request that it cannot parse, and so perhaps the token.
log.addFilter(lambda entry: not isinstance((entry.exc_info or (0, 0))[1], HttpProcessingError))

_SHORT_TOKEN = 16
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class WebServer:
    """Binds at once. Without `latest`, there is no dashboard."""

    def __init__(
        self,
        address: str,
        registry: CollectorRegistry,
        ready: Event,
        latest: Latest | None,
        *,
        token: str | None = None,
    ) -> None:
        self.socket = _listen(address)
        host, port = self.socket.getsockname()[:2]
        self.url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        self._registry, self._ready = registry, ready
        self._app = web.Application()
        if token is not None:
            self._app.middlewares.append(auth.require_token(token, port))
            if len(token) < _SHORT_TOKEN:
                log.warning("A --token under %d characters is easy to guess.", _SHORT_TOKEN)
        elif is_loopback(host):
            self._app.middlewares.append(auth.require_local_name(address.rpartition(":")[0]))
        else:
            log.warning("--http %s is open to anyone who can reach it: add --token.", address)
        self._app.router.add_get("/healthz", self._health)
        self._app.router.add_get("/readyz", self._readiness)
        self._app.router.add_get("/metrics", self._metrics)
        if latest is not None:
            dashboard.add_routes(self._app, latest)

    def run(self, stop: Event) -> None:
        asyncio.run(self._serve(stop))

    async def _serve(self, stop: Event) -> None:
        runner = web.AppRunner(self._app, logger=log, access_log=None, shutdown_timeout=0.5)
        await runner.setup()
        try:
            await web.SockSite(runner, self.socket).start()
            await asyncio.to_thread(stop.wait)
        finally:
            await runner.cleanup()

    async def _health(self, request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def _readiness(self, request: web.Request) -> web.Response:
        if self._ready.is_set():
            return web.Response(text="ready\n")
        return web.Response(status=503, text="not ready\n")

    async def _metrics(self, request: web.Request) -> web.Response:
        body = generate_latest(self._registry)
        return web.Response(body=body, headers={"Content-Type": _METRICS_TYPE})


def _listen(address: str) -> socket.socket:
    host, _, port = address.rpartition(":")
    cause = "it is not HOST:PORT"
    with suppress(ValueError, OverflowError):
        try:
            family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
            return socket.create_server((host.strip("[]") or "127.0.0.1", int(port)), family=family)
        except OSError as error:
            cause = (error.strerror or str(error)).partition(" (")[0]
    raise DedStreamError(
        f"cannot serve HTTP on {address!r} ({cause}): give --http another, such as 127.0.0.1:8080"
    )
