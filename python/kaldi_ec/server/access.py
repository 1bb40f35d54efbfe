"""Who may use the HTTP port.

Any site that is open in the user's browser can send requests to this machine. ``Origin`` and
``Sec-Fetch-Site`` give such a request away. If the site has pointed its own name at this machine (DNS
rebinding) they look right, and then ``Host`` does.
"""

import hmac
import ipaddress
import socket

from aiohttp import web
from yarl import URL

from kaldi_ec.server.settings import Settings

_COOKIE_SECONDS = 365 * 24 * 3600


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    address = _address(host)
    return address.is_loopback if address else host.lower() == "localhost"


def _host_name(header: str) -> str:
    """Without the port. Empty if the header is anything but a host and a port."""
    try:
        return "" if set(header) & set("@/\\?#") else (URL(f"http://{header}").host or "")
    except ValueError:
        return ""


class Access:
    """Each check raises an HTTP error. Without a ``token``, the page needs none."""

    def __init__(self, settings: Settings, token: str | None) -> None:
        self._token = token
        self._is_loopback = is_loopback(settings.host)
        self._origins = {each.rstrip("/").lower() for each in settings.allow_origin}
        names = [settings.host, *settings.allow_host]
        if not self._is_loopback:
            names += [socket.gethostname(), f"{socket.gethostname().partition('.')[0]}.local"]
        self._names = {each.lower() for each in names}
        self._cookie = f"kaldi-ec-{settings.port}"

    def check_protocol(self, request: web.Request) -> None:
        """For vosk-server's protocol, which has no login. Only a browser has to send ``Origin``."""
        origin = request.headers.get("Origin")
        if self._is_loopback or origin is not None:
            self._check_host(request)
        if origin is not None and origin.lower() not in self._origins:
            self._check_origin(request)

    def check_page(self, request: web.Request) -> None:
        """For the page, and all that it asks for."""
        self._check_host(request)
        self._check_origin(request)
        is_link = request.path == "/" and request.headers.get("Sec-Fetch-Dest") == "document"
        if request.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin") and not is_link:
            raise web.HTTPForbidden(text="Another site may not use this server.")
        if self._token is not None:
            self._check_token(request, self._token)

    def _check_host(self, request: web.Request) -> None:
        name = _host_name(request.headers.get("Host", ""))
        is_own_address = not self._is_loopback and _address(name) is not None
        if not (is_loopback(name) or is_own_address or name in self._names):
            raise web.HTTPForbidden(
                text="The server has no such name. Use its address, or start it with --allow-host NAME."
            )

    def _check_origin(self, request: web.Request) -> None:
        """The scheme may be either, since a proxy may have taken off TLS."""
        host = request.headers.get("Host", "")
        if request.headers.get("Origin") not in (None, f"http://{host}", f"https://{host}"):
            raise web.HTTPForbidden(text="Another site may not use this server.")

    def _check_token(self, request: web.Request, token: str) -> None:
        def is_right(given: str) -> bool:
            return hmac.compare_digest(given.encode("utf-8", "replace"), token.encode("utf-8", "replace"))

        if request.path == "/" and is_right(request.query.get("token", "")):
            redirect = web.HTTPSeeOther("/")  # takes the token out of the address bar
            redirect.set_cookie(
                self._cookie,
                token,
                max_age=_COOKIE_SECONDS,
                httponly=True,
                samesite="Lax",
                secure=request.secure,
            )
            raise redirect
        bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
        if not (is_right(request.cookies.get(self._cookie, "")) or is_right(bearer)):
            raise web.HTTPUnauthorized(
                text="This page needs its token. Open the whole address that kaldi-ec serve printed.",
                headers={"WWW-Authenticate": "Bearer"},
            )
