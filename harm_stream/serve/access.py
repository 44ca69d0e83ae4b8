"""What every network side shares: loopback by default, a bearer token, and TLS."""

import hmac
import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path

from aiohttp import hdrs, web

from harm_stream.errors import UsageError
from harm_stream.fetching import is_loopback

_EVERY_INTERFACE = ("0.0.0.0", "::")


@dataclass(frozen=True)
class Exposure:
    """Where a server listens, and what protects it there."""

    host: str = "127.0.0.1"
    token: str | None = field(default=None, repr=False)
    certificate: Path | None = None
    key: Path | None = None

    def __post_init__(self) -> None:
        if not self.token and not is_loopback(self.host):
            raise UsageError(f"patient data is not served on {self.host} without a token. Set HARM_TOKEN_FILE")

    def tls(self) -> ssl.SSLContext | None:
        if self.certificate is None:
            return None
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        try:
            context.load_cert_chain(self.certificate, self.key, password="")
        except OSError as error:
            raise UsageError(f"{self.certificate}: cannot load the certificate and its key: {error}") from None
        return context

    def bind(self, port: int) -> socket.socket:
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            return socket.create_server((self.host, port), family=family)
        except OSError as error:
            raise OSError(error.errno, error.strerror, f"{self.host}:{port}") from None

    def url(self, listener: socket.socket) -> str:
        """Return the address at which others reach the listener."""
        scheme = "https" if self.certificate else "http"
        host = socket.gethostname() if self.host in _EVERY_INTERFACE else self.host
        if ":" in host:
            host = f"[{host}]"
        _, port, *_ = listener.getsockname()
        return f"{scheme}://{host}:{port}"

    def authorise(self, request: web.Request) -> None:
        """Raise unless this request may touch patient data."""
        if self.token:
            if not _bears_token(request, self.token):
                raise web.HTTPUnauthorized(text="A bearer token is needed.", headers={hdrs.WWW_AUTHENTICATE: "Bearer"})
        elif not is_loopback(request.url.host):
            # A web page can point its own name at 127.0.0.1, and the browser would let it read the answer.
            raise web.HTTPForbidden(text="Without a token, only requests addressed to loopback are served.")


def _bears_token(request: web.Request, token: str) -> bool:
    authorization = request.headers.get(hdrs.AUTHORIZATION, "")
    scheme, _, credentials = authorization.partition(" ")
    given = credentials.strip().encode(errors="replace")
    matches = hmac.compare_digest(given, token.encode())
    return scheme.lower() == "bearer" and matches


@asynccontextmanager
async def serving(app: web.Application, listener: socket.socket, exposure: Exposure) -> AsyncIterator[None]:
    """Serve the app on the listener while the block runs."""
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=5)  # paths hold patient ids
    await runner.setup()
    try:
        await web.SockSite(runner, listener, ssl_context=exposure.tls()).start()
        yield
    finally:
        await runner.cleanup()
