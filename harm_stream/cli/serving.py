"""Flags for being reached, and for who may. Each can also come from a HARM_… variable."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from harm_stream.cli.deployment import secret
from harm_stream.errors import UsageError

if TYPE_CHECKING:
    from ssl import SSLContext

    from harm_stream.serve.cds.clients import CdsClients
    from harm_stream.serve.security.exposure import Exposure
    from harm_stream.serve.security.signed import Issuer

_ORIGIN = re.compile(r"https?://[^/*\s]+")


@Parameter(name="*", group="Serving")
@dataclass(frozen=True, kw_only=True)
class ServerOptions:
    host: Annotated[str, Parameter(env_var="HARM_HOST")] = "127.0.0.1"
    """The address to listen on. Any but loopback needs --jwks, or HARM_TOKEN or HARM_WRITE_TOKEN or their _FILE."""
    tls_cert: Annotated[Path | None, Parameter(env_var="HARM_TLS_CERT")] = None
    """Serve TLS with this PEM certificate."""
    tls_key: Annotated[Path | None, Parameter(env_var="HARM_TLS_KEY")] = None
    """Its key, if that is not in the same file."""
    tls_ca: Annotated[Path | None, Parameter(env_var="HARM_TLS_CA")] = None
    """The PEM certificates that other workers and key servers are trusted by, besides the system's."""
    jwks: Annotated[str | None, Parameter(env_var="HARM_JWKS")] = None
    """Take bearer tokens that are signed by the keys in this file, or at this address."""
    issuer: Annotated[str | None, Parameter(env_var="HARM_ISSUER")] = None
    """The `iss` that they must have."""
    audience: Annotated[str | None, Parameter(env_var="HARM_AUDIENCE")] = None
    """The `aud` that they must have."""

    def exposure(self, *, has_other_door: bool) -> "Exposure":
        from harm_stream.serve.security.exposure import Exposure
        from harm_stream.serve.security.guard import Guard

        if self.tls_key and not self.tls_cert:
            raise UsageError("--tls-key needs --tls-cert")
        guard = Guard(secret("HARM_TOKEN"), secret("HARM_WRITE_TOKEN"), self._issuer(), has_other_door)
        return Exposure(self.host, guard, self.tls_cert, self.tls_key)

    def trust(self) -> "SSLContext":
        """Workers may share one certificate of their own making, or have theirs from a private authority."""
        from harm_stream.fetching import trusting

        return trusting(self.tls_cert, self.tls_ca)

    def _issuer(self) -> "Issuer | None":
        from harm_stream.serve.security.keys import KeySet
        from harm_stream.serve.security.signed import Issuer

        if not (self.jwks or self.issuer or self.audience):
            return None
        if not (self.jwks and self.issuer and self.audience):
            raise UsageError("--jwks, --issuer and --audience go together")
        return Issuer(self.issuer, self.audience, KeySet("--jwks", self.jwks, self.trust()))


@Parameter(name="*", group="CDS Hooks")
@dataclass(frozen=True, kw_only=True)
class CdsOptions:
    cds_issuer: Annotated[tuple[str, ...], Parameter(env_var="HARM_CDS_ISSUER", show_default=False)] = ()
    """The `iss` of an EHR whose signed calls are taken. Repeat this flag and the next for more."""
    cds_jwks: Annotated[tuple[str, ...], Parameter(env_var="HARM_CDS_JWKS", show_default=False)] = ()
    """The file or address that has that EHR's keys."""
    cds_url: Annotated[str | None, Parameter(env_var="HARM_CDS_URL")] = None
    """The address that EHRs know this service by, up to /cds-services. Their `aud` must be the service's there."""
    cors_origin: Annotated[tuple[str, ...], Parameter(env_var="HARM_CORS_ORIGIN", show_default=False)] = ()
    """An origin whose pages may call the service from a browser. Repeat the flag for more."""

    def clients(self, trust: "SSLContext") -> "CdsClients":
        from harm_stream.serve.cds.calls import SERVICE_PATH
        from harm_stream.serve.cds.clients import CdsClients
        from harm_stream.serve.security.keys import KeySet
        from harm_stream.serve.security.signed import Issuer

        if len(self.cds_issuer) != len(self.cds_jwks) or bool(self.cds_issuer) != bool(self.cds_url):
            raise UsageError("each --cds-issuer needs its own --cds-jwks, and they need --cds-url")
        if not all(_ORIGIN.fullmatch(origin) for origin in self.cors_origin):
            raise UsageError("--cors-origin takes one origin with no path, such as https://ehr.example")
        audience = (self.cds_url or "").rstrip("/").removesuffix("/cds-services") + SERVICE_PATH
        issuers = {
            name: Issuer(name, audience, KeySet("--cds-jwks", source, trust))
            for name, source in zip(self.cds_issuer, self.cds_jwks, strict=True)
        }
        return CdsClients(issuers, self.cors_origin)


# What each group holds when none of its flags is given.
CDS = CdsOptions()
SERVER = ServerOptions()
