"""An identity provider on loopback: it publishes its keys, signs tokens, and grants them to one client."""

import base64
import json
import threading
import time
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from joserfc import jwk, jwt  # not the library that checks them

ISSUER = "https://login.example"
AUDIENCE = "harm-stream"
CLIENT = ("harm-client", "a-secret-of-the-client")


def new_key(kind="RSA", size=2048):
    return jwk.generate_key(kind, size, parameters={"kid": uuid.uuid4().hex})


class IdentityProvider:
    def __init__(self, issuer=ISSUER, audience=AUDIENCE, key=None):
        self.issuer = issuer
        self.audience = audience
        self.keys = [key or new_key()]
        self.asked = []  # the path of each request
        self.signed = []  # every token, so that a test can look for them where they must not be
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _handler(self))
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        self.flags = ["--jwks", f"{self.url}/keys", "--issuer", issuer, "--audience", audience]

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def key_set(self):
        return {"keys": [key.as_dict(private=False) for key in self.keys]}

    def claims(self, **changes):
        """A claim that is given as None is left out."""
        now = int(time.time())
        usual = {"iss": self.issuer, "aud": self.audience, "sub": "nurse-1", "scope": "harm.read"}
        usual |= {"iat": now, "exp": now + 300, "jti": uuid.uuid4().hex}
        return {name: value for name, value in (usual | changes).items() if value is not None}

    def token(self, key=None, header=None, **changes):
        key = key or self.keys[0]
        algorithm = {"RSA": "RS256", "EC": "ES384", "oct": "HS256"}[key.key_type]
        header = {"alg": algorithm, "kid": key.kid} | (header or {})
        self.signed.append(jwt.encode(header, self.claims(**changes), key, algorithms=[header["alg"]]))
        return self.signed[-1]


def _handler(provider):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            provider.asked.append(self.path)
            if self.path == "/moved":
                self._answer(302, {}, Location="/keys")
            else:
                self._answer(200, provider.key_set())

        def do_POST(self):
            form = self.rfile.read(int(self.headers["Content-Length"]))
            credentials = base64.b64encode(":".join(CLIENT).encode()).decode()
            if self.headers["Authorization"] == f"Basic {credentials}" and b"grant_type=client_credentials" in form:
                self._answer(200, {"access_token": provider.token(sub=CLIENT[0]), "expires_in": 300})
            else:
                self._answer(401, {"error": "invalid_client"})

        def _answer(self, status, body, **headers):
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        def log_message(self, *_):
            pass

    return Handler
