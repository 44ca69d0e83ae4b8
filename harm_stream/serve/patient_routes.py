"""The worker's HTTP side. Any worker answers for any patient, by asking the one that owns them."""

import logging
import ssl
from collections.abc import AsyncIterator
from functools import partial
from pathlib import Path
from urllib.parse import quote

import aiohttp
import msgspec
from aiohttp import hdrs, web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from yarl import URL

from harm_stream.errors import RefusedError, UsageError
from harm_stream.pages import page
from harm_stream.records import limits
from harm_stream.records.record import Record
from harm_stream.serve.access import Exposure
from harm_stream.serve.cds_hooks import SERVICE, HookRequest
from harm_stream.serve.views import VIEWS, Query, Subject
from harm_stream.stream.state.encoding import DamagedPatientError
from harm_stream.stream.worker.agent import Worker

log = logging.getLogger(__name__)

# This header gains a dot for each look-up of a patient, so that a request cannot circle between workers for ever.
_HOPS = "Harm-Hops"
_MAX_HOPS = 2 * limits.MERGED_IDS  # each merged id may take one look-up to find its owner, and one there
_PEER_SECONDS = 10
_PRIVATE = {hdrs.CACHE_CONTROL: "no-store", "X-Content-Type-Options": "nosniff"}


class Routes:
    """The handlers of a worker's routes. `app` is what to serve."""

    def __init__(self, worker: Worker, exposure: Exposure, peer_ca: Path | None = None) -> None:
        self._peer_trust = _trust(exposure.certificate, peer_ca)
        self._worker = worker
        self._exposure = exposure
        self.app = web.Application()
        self.app.cleanup_ctx.append(self._peer_session)
        self.app.router.add_get("/healthz", self._live)
        self.app.router.add_get("/readyz", self._ready)
        self.app.router.add_get("/metrics", self._metrics)
        self.app.router.add_get("/", self._page)
        self.app.router.add_get("/status", self._status)
        for view in VIEWS:
            self.app.router.add_get(f"/patients/{{id:[^/]+}}/{view}", partial(self._patient, view))
        self.app.router.add_get("/cds-services", self._discovery)
        self.app.router.add_post(f"/cds-services/{SERVICE['id']}", self._patient_view)
        self._html = page("live")

    async def _peer_session(self, _: web.Application) -> AsyncIterator[None]:
        """Keep a client for asking other workers, for as long as the app runs."""
        connector = aiohttp.TCPConnector(ssl=self._peer_trust)
        timeout = aiohttp.ClientTimeout(total=_PEER_SECONDS)
        async with aiohttp.ClientSession(connector=connector, timeout=timeout) as self._peers:
            yield

    async def _live(self, _: web.Request) -> web.Response:
        if cause := self._worker.stalled_by():
            return web.Response(status=503, text=f"stalled: {cause}\n")
        return web.Response(text="alive\n")

    async def _ready(self, _: web.Request) -> web.Response:
        waiting_for = self._worker.waiting_for()
        if waiting_for:
            return web.Response(status=503, text=f"waiting for {waiting_for}\n")
        return web.Response(text="ready\n")

    async def _metrics(self, _: web.Request) -> web.Response:
        body = generate_latest(self._worker.metrics.registry)
        return web.Response(body=body, headers={hdrs.CONTENT_TYPE: CONTENT_TYPE_LATEST})

    async def _page(self, _: web.Request) -> web.Response:
        return web.Response(text=self._html, content_type="text/html", headers=_PRIVATE)

    async def _status(self, _: web.Request) -> web.Response:
        status = self._worker.metrics.status(needs_token=bool(self._exposure.token))
        return _json(status)

    async def _patient(self, view: str, request: web.Request) -> web.Response:
        self._exposure.authorise(request)
        hops = len(request.headers.get(_HOPS, ""))
        return await self._answer(request.match_info["id"], view, _query(request), hops)

    async def _discovery(self, _: web.Request) -> web.Response:
        return _json({"services": [SERVICE]})

    async def _patient_view(self, request: web.Request) -> web.Response:
        self._exposure.authorise(request)
        try:
            call = msgspec.json.decode(await request.read(), type=HookRequest)
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            raise web.HTTPBadRequest(text="This is not a patient-view call with context.patientId.") from None
        patient_id = call.context.patient_id.removeprefix("Patient/")
        try:
            answer = await self._answer(patient_id, "cards", Query(), hops=0)
        except web.HTTPNotFound:
            return _no_cards()
        if answer.status == 404:  # from the worker that would own the patient
            return _no_cards()
        return answer

    async def _answer(self, patient_id: str, view_name: str, query: Query, hops: int) -> web.Response:
        """Render the patient's record here, or ask the worker that owns it. A merged id leads to its survivor."""
        while hops <= _MAX_HOPS and self._worker.can_answer:
            hops += 1
            try:
                patient = self._worker.find(patient_id)
            except DamagedPatientError as error:
                raise web.HTTPInternalServerError(text=f"No answer: {error}.") from None
            if patient is None:
                return await self._ask_owner(patient_id, view_name, query, hops)
            if patient.into is not None:
                patient_id = patient.into
                continue
            if not patient.exists:
                raise web.HTTPNotFound(text="No such patient.")
            return self._render(patient.record, view_name, query)
        raise _try_again()

    def _render(self, record: Record, view_name: str, query: Query) -> web.Response:
        view = VIEWS[view_name]
        try:
            body = view.render(Subject(record, self._worker.recommender, query, self._worker.identity))
        except (UsageError, RefusedError) as error:
            raise web.HTTPBadRequest(text=f"No risks: {error}.", headers=_PRIVATE) from None
        return _json(body, view.content_type)

    async def _ask_owner(self, patient_id: str, view_name: str, query: Query, hops: int) -> web.Response:
        owner = self._worker.owner_url(patient_id)
        if owner is None:
            raise _try_again()
        quoted_id = quote(patient_id, safe="")
        url = URL(f"{owner.rstrip('/')}/patients/{quoted_id}/{view_name}", encoded=True)
        url = url.with_query({name: str(value) for name, value in msgspec.structs.asdict(query).items() if value})
        headers = {_HOPS: "." * hops}
        if self._exposure.token:
            headers["Authorization"] = f"Bearer {self._exposure.token}"
        try:
            async with self._peers.get(url, headers=headers, allow_redirects=False) as reply:
                body = await reply.read()
        except aiohttp.ClientConnectorCertificateError as error:
            log.warning("The worker at %s is not trusted: %s. Pass --tls-ca.", owner, error.certificate_error)
            raise _try_again() from None
        except (aiohttp.ClientError, TimeoutError) as error:
            log.warning("The worker at %s did not answer: %s.", owner, type(error).__name__)  # its text holds the id
            raise _try_again() from None
        return web.Response(status=reply.status, body=body, content_type=reply.content_type, headers=_PRIVATE)


def _trust(own_certificate: Path | None, authority: Path | None) -> ssl.SSLContext:
    """Workers may share one certificate of their own making, or have theirs from a private authority."""
    trust = ssl.create_default_context()
    for path in filter(None, (own_certificate, authority)):
        try:
            trust.load_verify_locations(path)
        except OSError as error:
            raise UsageError(f"{path}: cannot load the certificates: {error}") from None
    return trust


def _query(request: web.Request) -> Query:
    try:
        return msgspec.convert(dict(request.query), Query, strict=False)
    except msgspec.ValidationError:
        raise web.HTTPBadRequest(
            text="days takes a whole number from 1, at a date such as 2024-03-01, and all true or false."
        ) from None


def _json(body: object, content_type: str = "application/json") -> web.Response:
    return web.Response(body=msgspec.json.encode(body), content_type=content_type, headers=_PRIVATE)


def _no_cards() -> web.Response:
    return _json({"cards": []})


def _try_again() -> web.HTTPException:
    return web.HTTPServiceUnavailable(text="The patient's worker is not ready.", headers={hdrs.RETRY_AFTER: "1"})
