"""The HTTP side of `listen`: FHIR in, an OperationOutcome out."""

import asyncio
import codecs
import logging

from aiohttp import hdrs, web

from harm_stream.errors import BrokerError, InputError
from harm_stream.serve.intake import Intake
from harm_stream.serve.security.guard import DeniedError, Guard, Scope

log = logging.getLogger(__name__)

REQUEST_BYTES = 16 * 2**20
_CONCURRENT_REQUESTS = 16
_BODY_SECONDS = 60
_METHODS = ("POST", "PUT", "DELETE")

_FHIR_JSON = "application/fhir+json"
_FHIR_NDJSON = "application/fhir+ndjson"
# A browser asks first before it posts any of these to another site, so no web page can.
_JSON_TYPES = (_FHIR_JSON, "application/json", "application/json+fhir")
_NDJSON_TYPES = (_FHIR_NDJSON, "application/ndjson", "application/x-ndjson")

# FHIR's issue type for each HTTP status.
_ISSUE_TYPES = {
    200: "informational",
    400: "invalid",
    401: "login",
    403: "forbidden",
    404: "not-found",
    405: "not-supported",
    408: "timeout",
    413: "too-long",
    415: "not-supported",
    429: "throttled",
    503: "transient",
}


def fhir_app(intake: Intake, guard: Guard) -> web.Application:
    """Build the app that takes FHIR at any path."""
    endpoint = _Endpoint(intake, guard)
    app = web.Application(client_max_size=REQUEST_BYTES)
    app.router.add_get("/healthz", _alive)
    app.router.add_route("*", "/{path:.*}", endpoint.answer)
    return app


async def _alive(_: web.Request) -> web.Response:
    return web.Response(text="alive\n")


class _Endpoint:
    def __init__(self, intake: Intake, guard: Guard) -> None:
        self._intake = intake
        self._guard = guard
        self._requests_in_hand = 0

    async def answer(self, request: web.Request) -> web.Response:
        """Take the request, and turn any failure into an OperationOutcome."""
        self._requests_in_hand += 1
        try:
            return await self._take(request)
        except DeniedError as denial:
            return _outcome(denial.status, str(denial), denial.headers)
        except web.HTTPException as error:
            return _outcome(error.status, error.text or "")
        except (InputError, web.RequestPayloadError) as error:
            return _outcome(400, f"{error}. Nothing was taken.")
        except TimeoutError:
            return _outcome(408, "The body did not arrive within a minute.")
        except BrokerError as error:
            return _outcome(503, f"{error}. Send it again.", {hdrs.RETRY_AFTER: "5"})
        finally:
            self._requests_in_hand -= 1

    async def _take(self, request: web.Request) -> web.Response:
        await self._guard.admit_request(request, Scope.WRITE)
        if request.method not in _METHODS:
            return _outcome(
                405, "Resources can only be posted, put or deleted here.", {hdrs.ALLOW: ", ".join(_METHODS)}
            )
        if self._requests_in_hand > _CONCURRENT_REQUESTS:
            return _outcome(429, f"There are already {_CONCURRENT_REQUESTS} requests in hand.", {hdrs.RETRY_AFTER: "1"})
        if request.method == "DELETE":
            return _outcome(200, await self._intake.delete(request.raw_path))
        is_ndjson = request.content_type in _NDJSON_TYPES
        if not is_ndjson and request.content_type not in _JSON_TYPES:
            return _outcome(415, f"The Content-Type must be {_FHIR_JSON} or {_FHIR_NDJSON}.")
        declared_bytes = request.content_length or 0
        if declared_bytes > REQUEST_BYTES:
            raise web.HTTPRequestEntityTooLarge(REQUEST_BYTES, declared_bytes)

        body = await asyncio.wait_for(request.read(), _BODY_SECONDS)
        body = body.removeprefix(codecs.BOM_UTF8)
        summary = await self._intake.fhir(body, is_ndjson=is_ndjson, is_update=request.method == "PUT")
        return _outcome(200, summary)


def _outcome(status: int, text: str, headers: dict[str, str] | None = None) -> web.Response:
    refused = status != 200
    if refused:
        log.warning("Refused a FHIR request with %d: %s", status, text)
    issue = {
        "severity": "error" if refused else "information",
        "code": _ISSUE_TYPES.get(status, "exception"),
        "diagnostics": text,
    }
    body = {"resourceType": "OperationOutcome", "issue": [issue]}
    return web.json_response(body, status=status, content_type=_FHIR_JSON, headers=headers)
