"""The HTTP server: health, readiness, metrics, the API and the dashboard."""

import asyncio
import logging
import socket
from collections.abc import Callable
from contextlib import suppress
from threading import Event

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Middleware
from prometheus_client import CollectorRegistry, generate_latest

from ded_stream.errors import DedStreamError
from ded_stream.service.control import Control
from ded_stream.service.settings import ServiceSettings
from ded_stream.service.web import api, auth, dashboard
from ded_stream.transport.encryption import is_loopback

log = logging.getLogger(__name__)
# aiohttp quotes a request that it cannot parse, and so perhaps the token.
log.addFilter(lambda entry: not isinstance((entry.exc_info or (0, 0))[1], HttpProcessingError))

_SHORT_TOKEN = 16
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class WebServer:
    """Binds at once. `problem` says why the service is unhealthy, if it is."""

    def __init__(
        self,
        settings: ServiceSettings,
        control: Control,
        registry: CollectorRegistry,
        *,
        ready: Event,
        problem: Callable[[], str | None],
    ) -> None:
        self.socket = _listen(settings.http)
        host, port = self.socket.getsockname()[:2]
        self.url = f"http://{bracketed(host)}:{port}"
        self._registry = registry
        self._ready = ready
        self._problem = problem
        access = _access_rules(settings, host, port)
        self._app = web.Application(
            middlewares=[api.errors_as_json, *access], client_max_size=api.MAX_REQUEST_BYTES
        )
        self._app.router.add_get("/healthz", self._health)
        self._app.router.add_get("/readyz", self._readiness)
        self._app.router.add_get("/metrics", self._metrics)
        api.Api(control, ready, is_writable=bool(access)).add_routes(self._app)
        if control.latest is not None:
            dashboard.add_routes(self._app, control.latest)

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
        if self._ready.is_set() and (problem := self._problem()) is not None:
            return web.Response(status=503, text=f"{problem}\n")
        return web.Response(text="ok\n")

    async def _readiness(self, request: web.Request) -> web.Response:
        if self._ready.is_set():
            return web.Response(text="ready\n")
        return web.Response(status=503, text="not ready\n")

    async def _metrics(self, request: web.Request) -> web.Response:
        body = generate_latest(self._registry)
        return web.Response(body=body, headers={"Content-Type": _METRICS_TYPE})


def bracketed(host: str) -> str:
    """An address as it stands before a port."""
    return f"[{host}]" if ":" in host else host


def _access_rules(settings: ServiceSettings, host: str, port: int) -> list[Middleware]:
    """None, if anyone who can reach the server may read it."""
    if settings.token is not None:
        if len(settings.token) < _SHORT_TOKEN:
            log.warning("A --token under %d characters is easy to guess.", _SHORT_TOKEN)
        return [auth.require_token(settings.token, port)]
    if is_loopback(host):
        return [auth.require_local_name(settings.http.rpartition(":")[0])]
    log.warning(
        "--http %s is open to anyone who can reach it, and so is read-only: add --token.",
        settings.http,
    )
    return []


def _listen(address: str) -> socket.socket:
    host, _, port = address.rpartition(":")
    cause = "it is not HOST:PORT, or [IPV6]:PORT"
    with suppress(ValueError, OverflowError):
        try:
            if host.startswith("["):
                takes_both = host == "[::]" and socket.has_dualstack_ipv6()
                where = socket.getaddrinfo(host.strip("[]"), None, socket.AF_INET6)[0][4]
                return socket.create_server(
                    (where[0], int(port), *where[2:]),  # With the scope of a link-local address.
                    family=socket.AF_INET6,
                    dualstack_ipv6=takes_both,
                )
            if ":" not in host:
                return socket.create_server((host or "127.0.0.1", int(port)))
        except OSError as error:
            cause = (error.strerror or str(error)).partition(" (")[0]
    raise DedStreamError(
        f"cannot serve HTTP on {address!r} ({cause}): give --http another, such as 127.0.0.1:8080"
    )
