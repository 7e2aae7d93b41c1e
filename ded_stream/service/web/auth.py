"""Who may use the HTTP server."""

import hashlib
import hmac
import ipaddress
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

_OPEN_PATHS = ("/healthz", "/readyz")


def require_token(token: str, port: int) -> Middleware:
    """Takes it as a bearer token, or as `?token=`, which a browser then trades for a cookie."""
    cookie_name = f"ded_stream_{port}"  # A browser sends a host's cookies to all its ports.
    cookie = hmac.new(token.encode(), b"cookie", hashlib.sha256).hexdigest()

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        scheme, _, bearer = request.headers.get("Authorization", "").partition(" ")
        # In a query, a + that was pasted as it stands arrives as a space.
        in_query = _same(request.query.get("token", "").replace(" ", "+"), token)
        if in_query and request.path == "/":
            onward = web.HTTPSeeOther("./")
            onward.set_cookie(cookie_name, cookie, httponly=True, samesite="Lax")
            raise onward
        if (
            in_query
            or request.path in _OPEN_PATHS
            or (scheme.lower() == "bearer" and _same(bearer.strip(), token))
            or _same(request.cookies.get(cookie_name, ""), cookie)
        ):
            return await handler(request)
        raise web.HTTPUnauthorized(
            text="Open /?token=TOKEN, or send Authorization: Bearer TOKEN.\n",
            headers={"WWW-Authenticate": "Bearer"},
        )

    return check


def require_local_name(own_name: str) -> Middleware:
    """A page from elsewhere can point its own name at loopback, but the browser still sends it."""

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host", "localhost").lower()
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        is_local = name in ("localhost", own_name.lower()) or name.endswith(".localhost")
        if is_local or _is_address(name) or request.path in _OPEN_PATHS:
            return await handler(request)
        raise web.HTTPForbidden(text="Open this as localhost, or give the service a --token.\n")

    return check


def is_same_origin(request: web.Request) -> bool:
    """A browser lets any page post, or open a WebSocket, to any host. But it says which page."""
    origin = request.headers.get("Origin")
    if origin is None:
        return request.headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin")
    try:
        return urlsplit(origin).netloc.lower() == request.host.lower()
    except ValueError:
        return False


def _same(given: str, secret: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode())


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
