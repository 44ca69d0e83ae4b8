"""TLS and SASL to Kafka."""

import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from harm_stream.errors import UsageError
from harm_stream.stream.kafka.oauth import Grant, token_provider


class TlsFiles(NamedTuple):
    """They are kept as paths, so that a Dask worker can load its own copies and no key has to travel."""

    ca: Path | None = None  # None trusts the system's certificates
    certificate: Path | None = None
    key: Path | None = None

    def context(self) -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(cafile=self.ca)
            if self.certificate:
                context.load_cert_chain(self.certificate, self.key, password="")
        except OSError as error:
            raise UsageError(f"cannot load --kafka-ca, --kafka-cert or --kafka-key: {error}") from None
        return context


@dataclass(frozen=True)
class Security:
    """How to secure a connection. `tls` turns on TLS, and `username` turns on SASL."""

    tls: TlsFiles | None = None
    mechanism: str = "PLAIN"
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    grant: Grant | None = None  # for OAUTHBEARER, where the user and password are its client's id and secret

    @property
    def client_options(self) -> dict[str, Any]:
        """The keyword arguments for an aiokafka client."""
        context = self.tls.context() if self.tls else None
        if self.username is None:
            return {"security_protocol": "SSL" if self.tls else "PLAINTEXT", "ssl_context": context}
        return {
            "security_protocol": "SASL_SSL" if self.tls else "SASL_PLAINTEXT",
            "ssl_context": context,
            "sasl_mechanism": self.mechanism,
            "sasl_plain_username": self.username,
            "sasl_plain_password": self.password,
            "sasl_oauth_token_provider": token_provider(self.grant) if self.grant else None,
        }

    @property
    def advice(self) -> str:
        """What to tell a user who cannot connect."""
        if self.tls or self.username:
            return "Check the address, the certificates, and the SASL user and password"
        return "Check the address and whether it needs TLS, or start one with `harm-stream broker`"
