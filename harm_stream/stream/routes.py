"""The worker's HTTP side."""

import ssl
from collections.abc import AsyncIterator, Callable
from urllib.parse import quote

import aiohttp
from aiohttp import hdrs, web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from yarl import URL

from harm_stream.model import limits
from harm_stream.model.record import Record
from harm_stream.stream.server import Exposure
from harm_stream.stream.worker import Worker

_HOPS = "Harm-Hops"
_PRIVATE = {hdrs.CACHE_CONTROL: "no-store", "X-Content-Type-Options": "nosniff"}


class Routes:
    def __init__(self, worker: Worker, exposure: Exposure) -> None:
        self._worker, self._exposure = worker, exposure
        self.app = web.Application()
        self.app.cleanup_ctx.append(self._peer_session)
        self.app.router.add_get("/healthz", self._live)
        self.app.router.add_get("/readyz", self._ready)
        self.app.router.add_get("/metrics", self._metrics)
        self.app.router.add_get("/patients/{id:[^/]+}/prediction", self._prediction)

    async def _peer_session(self, _: web.Application) -> AsyncIterator[None]:
        trust = ssl.create_default_context()
        if self._exposure.certificate:
            trust.load_verify_locations(self._exposure.certificate)  # workers may share one of their own making
        connector, timeout = aiohttp.TCPConnector(ssl=trust), aiohttp.ClientTimeout(total=10)
        async with aiohttp.ClientSession(connector=connector, timeout=timeout) as self._peers:
            yield

    async def _live(self, _: web.Request) -> web.Response:
        return web.Response(text="alive\n")

    async def _ready(self, _: web.Request) -> web.Response:
        waiting_for = self._worker.waiting_for()
        return (
            web.Response(status=503, text=f"waiting for {waiting_for}\n")
            if waiting_for
            else web.Response(text="ready\n")
        )

    async def _metrics(self, _: web.Request) -> web.Response:
        body = generate_latest(self._worker.metrics.registry)
        return web.Response(body=body, headers={hdrs.CONTENT_TYPE: CONTENT_TYPE_LATEST})

    async def _prediction(self, request: web.Request) -> web.Response:
        self._exposure.authorise(request)
        return await self._answer(request, "prediction", lambda record: self._worker.predict(record).to_json())

    async def _answer(self, request: web.Request, view: str, render: Callable[[Record], bytes]) -> web.Response:
        """Render the patient's record here, or ask the worker that owns it. A merged id leads to its survivor."""
        patient_id, hops = request.match_info["id"], request.headers.get(_HOPS, "")
        while len(hops) <= 2 * limits.MERGED_IDS and not self._worker.waiting_for():
            hops += "."
            patient = self._worker.find(patient_id)
            if patient is None:
                return await self._ask_owner(patient_id, view, hops)
            if patient.into is None:
                if not patient.exists:
                    raise web.HTTPNotFound(text="No such patient.")
                return web.Response(body=render(patient.record), content_type="application/json", headers=_PRIVATE)
            patient_id = patient.into
        raise _try_again()

    async def _ask_owner(self, patient_id: str, view: str, hops: str) -> web.Response:
        owner = self._worker.owner_url(patient_id)
        if owner is None:
            raise _try_again()
        url = URL(f"{owner.rstrip('/')}/patients/{quote(patient_id, safe='')}/{view}", encoded=True)
        token = {"Authorization": f"Bearer {self._exposure.token}"} if self._exposure.token else {}
        try:
            async with self._peers.get(url, headers={_HOPS: hops, **token}, allow_redirects=False) as reply:
                body = await reply.read()
        except (aiohttp.ClientError, TimeoutError):
            raise _try_again() from None
        return web.Response(status=reply.status, body=body, content_type=reply.content_type, headers=_PRIVATE)


def _try_again() -> web.HTTPException:
    return web.HTTPServiceUnavailable(text="The patient's worker is not ready.", headers={hdrs.RETRY_AFTER: "1"})
