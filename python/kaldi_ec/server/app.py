"""Puts the server together, and runs it until it is told to stop."""

import asyncio
import errno
import logging
import secrets
import signal
import ssl
from collections.abc import Awaitable, Iterator
from contextlib import AsyncExitStack, contextmanager
from pathlib import Path
from socket import gethostname
from typing import Any

from aiohttp import WSCloseCode, web
from aiohttp.typedefs import Handler
from yarl import URL

from kaldi_ec.errors import KaldiEcError, bad_file
from kaldi_ec.server.access import Access, is_loopback
from kaldi_ec.server.engine import Engine
from kaldi_ec.server.home import Home
from kaldi_ec.server.page_api import HomeApi, basic_state
from kaldi_ec.server.recordings import NoSuchRecordingError, Recordings
from kaldi_ec.server.settings import Settings
from kaldi_ec.server.sockets import PageConversation, VoskConversation, converse
from kaldi_ec.server.wyoming_protocol import WyomingService

log = logging.getLogger(__name__)

_PAGE = Path(__file__).with_name("page")
_PAGE_SOCKET = "/api/listen"
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; media-src 'self' blob:; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_SHUTDOWN_SECONDS = 2.0


def _page_route(path: Path) -> web.RouteDef:
    """Each file has a route of its own, so no part of a request becomes a path."""
    content = path.read_bytes()

    async def send(_: web.Request) -> web.Response:
        return web.Response(body=content, content_type=_TYPES[path.suffix], charset="utf-8")

    return web.get("/" if path.name == "index.html" else f"/{path.name}", send)


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)


async def _with_plain_errors(response: Awaitable[web.StreamResponse]) -> web.StreamResponse:
    try:
        return await response
    except NoSuchRecordingError as error:
        raise web.HTTPNotFound(text=str(error)) from None
    except KaldiEcError as error:
        raise web.HTTPBadRequest(text=str(error).encode("utf-8", "replace").decode()) from None
    except (ConnectionError, web.RequestPayloadError):
        raise web.HTTPBadRequest(text="The request broke off. Send it again.") from None
    except OSError as error:
        log.error("%s", error)
        fix = "Check that the disk has room, and that the home folder can be written"
        raise web.HTTPInsufficientStorage(text=f"{error.strerror}. {fix}.") from None


def _application(settings: Settings, access: Access, engine: Engine, api: HomeApi | None) -> web.Application:
    sockets: set[web.WebSocketResponse] = set()

    @web.middleware
    async def dispatch(request: web.Request, handler: Handler) -> web.StreamResponse:
        """A websocket at any path but the page's own speaks vosk-server's protocol."""
        is_socket = request.headers.get("Upgrade", "").lower() == "websocket"
        if is_socket and request.path != _PAGE_SOCKET:
            access.check_protocol(request)
            return await converse(request, engine, VoskConversation, sockets)
        access.check_page(request)
        if is_socket:
            return await converse(request, engine, PageConversation, sockets)
        return await _with_plain_errors(handler(request))

    async def state(_: web.Request) -> web.Response:
        return web.json_response(basic_state(settings))

    async def close_sockets(_: web.Application) -> None:
        closing = [asyncio.create_task(each.close(code=WSCloseCode.GOING_AWAY)) for each in sockets]
        if closing:
            await asyncio.wait(closing, timeout=_SHUTDOWN_SECONDS)

    app = web.Application(middlewares=[dispatch])
    app.add_routes(_page_route(path) for path in _PAGE.iterdir() if path.suffix in _TYPES)
    app.add_routes(api.routes() if api else [web.get("/api/state", state)])
    app.on_response_prepare.append(_add_headers)
    app.on_shutdown.append(close_sockets)
    return app


def _tls(settings: Settings) -> ssl.SSLContext | None:
    if settings.certificate is None:
        if settings.key is not None:
            raise KaldiEcError("--key is the key of a certificate. Give --certificate too.")
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(settings.certificate, settings.key)
    except OSError:
        fix = "Give a PEM certificate, with its key in the same file or in --key"
        raise bad_file(settings.certificate, "cannot be used for HTTPS", fix) from None
    return context


def _token(settings: Settings, home: Home | None) -> str | None:
    if settings.token or is_loopback(settings.host):
        return settings.token or None
    return home.token() if home else secrets.token_urlsafe(24)


@contextmanager
def _explained(host: str, option: str, port: int) -> Iterator[None]:
    """Turns a failure to listen into advice."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.EADDRINUSE, errno.EACCES):
            raise KaldiEcError(f"Port {port} is taken or not allowed. Give another with {option}.") from None
        raise KaldiEcError(f"Cannot listen on {host}. Give --host an address of this machine.") from None


def _announce(settings: Settings, token: str | None, port: int, wyoming_port: int | None) -> None:
    host = gethostname() if settings.host in ("", "0.0.0.0", "::") else settings.host
    page = URL.build(scheme="https" if settings.certificate else "http", host=host, port=port, path="/")
    lines = [
        f"The page:     {page.with_query(token=token) if token else page}",
        f"Vosk clients: {page.with_scheme('wss' if settings.certificate else 'ws')}",
    ]
    if wyoming_port is not None:
        lines.append(f"Wyoming:      {URL.build(scheme='tcp', host=host, port=wyoming_port)}")
    if not is_loopback(settings.host):
        log.warning("Vosk and Wyoming clients need no login: whoever reaches this machine can use them")
    print("\n".join([*lines, "Ctrl-C stops it."]), flush=True)


def _is_own_fault(record: logging.LogRecord) -> bool:
    """False for aiohttp's traceback of a request that was not HTTP."""
    error: Any = record.exc_info[1] if record.exc_info else None
    return not type(error).__module__.startswith("aiohttp.http_exceptions")


async def _serve(
    settings: Settings, home: Home | None, recordings: Recordings | None, engine: Engine
) -> None:
    token = _token(settings, home)
    api = HomeApi(settings, home, recordings, engine) if home and recordings else None
    app = _application(settings, Access(settings, token), engine, api)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=_SHUTDOWN_SECONDS, auto_decompress=False)
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with AsyncExitStack() as stack:
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        site = web.TCPSite(runner, settings.host, settings.port, ssl_context=_tls(settings))
        with _explained(settings.host, "--port", settings.port):
            await site.start()
        wyoming_port = None
        if settings.wyoming is not None:
            service = WyomingService(engine, settings.language)
            with _explained(settings.host, "--wyoming", settings.wyoming):
                server = await asyncio.start_server(service.handle, settings.host, settings.wyoming)
            stack.callback(service.disconnect_all)
            stack.callback(server.close)
            wyoming_port = server.sockets[0].getsockname()[1]
        if api:
            stack.push_async_callback(api.learning.cancel)
        stack.callback(asyncio.create_task(engine.watch()).cancel)
        _announce(settings, token, runner.addresses[0][1], wyoming_port)
        await stop.wait()


def serve(settings: Settings) -> None:
    """Returns after SIGINT or SIGTERM."""
    logging.getLogger("aiohttp.server").addFilter(_is_own_fault)
    if not settings.am.exists():
        raise bad_file(
            settings.am, "does not exist", "Give a Vosk model, a profile, or a model dir with --lang"
        )
    home = Home(settings.home) if settings.home else None
    if home and any(settings.am.resolve().is_relative_to(each) for each in (home.profile, home.previous)):
        fix = "Give the model that it was learned from; the home's profile is used all the same"
        raise bad_file(settings.am, "is replaced when the page learns", fix)
    recordings = Recordings(home, settings.speaker) if home else None
    engine = Engine(settings, home, recordings.speaker if recordings else settings.speaker)
    asyncio.run(_serve(settings, home, recordings, engine))
