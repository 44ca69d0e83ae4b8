"""The routes under `/patients/{id}`. Any worker answers for any patient, by asking the one that owns them."""

from collections.abc import Callable
from urllib.parse import quote, unquote

import msgspec
from aiohttp import web

from harm_stream.errors import RefusedError, UsageError
from harm_stream.records import limits
from harm_stream.records.record import Record
from harm_stream.serve.answers import json_answer, try_again
from harm_stream.serve.peers import Peers
from harm_stream.serve.reads import Read, ReadAuditor
from harm_stream.serve.security.guard import Guard, Scope
from harm_stream.serve.views import VIEWS, Query, Subject
from harm_stream.stream.state.encoding import DamagedPatientError
from harm_stream.stream.worker.agent import Worker

_SURVIVOR = "Harm-Survivor"  # the id that another worker has followed merges to


class PatientRoutes:
    def __init__(self, worker: Worker, guard: Guard, peers: Peers, auditor: ReadAuditor) -> None:
        self._worker = worker
        self._guard = guard
        self._peers = peers
        self._auditor = auditor

    async def view(self, view_name: str, request: web.Request) -> web.Response:
        patient_id = request.match_info["id"]
        read = Read(request, f"/patients/{{id}}/{view_name}", asked_for=patient_id, patient_id=patient_id)
        return await self._auditor.recorded(read, self._view(read, patient_id, view_name))

    async def _view(self, read: Read, patient_id: str, view_name: str) -> web.Response:
        read.caller = await self._guard.admit_request(read.request, Scope.READ)
        query = _query(read.request)
        found = await self.find(read, patient_id)
        if found is None:
            raise web.HTTPNotFound(text="No such patient.")
        return self.render(found, view_name, query) if isinstance(found, Record) else found

    async def find(
        self, read: Read, given_id: str, is_meant: Callable[[Record], bool] = lambda _: True
    ) -> Record | web.Response | None:
        """Return the record if it is here, or else its owner's answer. A merged id leads to its survivor.

        `is_meant` is asked of the record that has the given id itself.
        """
        patient_id = unquote(read.request.headers.get(_SURVIVOR, "")) or given_id
        for _ in range(limits.MERGED_IDS + 1):
            read.patient_id = patient_id
            if not self._worker.can_answer:
                break
            try:
                patient = self._worker.find(patient_id)
            except DamagedPatientError as error:
                raise web.HTTPInternalServerError(text=f"No answer: {error}.") from None
            if patient is None:
                survivor = {_SURVIVOR: quote(patient_id)} if patient_id != given_id else {}
                return await self._peers.forward(read.request, patient_id, headers=survivor)
            if patient_id == given_id and not is_meant(patient.record):
                return None
            if patient.record.merged_into is None:
                return patient.record if patient.exists else None
            patient_id = patient.record.merged_into
        raise try_again()

    def render(self, record: Record, view_name: str, query: Query) -> web.Response:
        view = VIEWS[view_name]
        try:
            body = view.render(Subject.of(record, self._worker.recommender, query, self._worker.identity))
        except (UsageError, RefusedError) as error:
            raise web.HTTPBadRequest(text=f"No risks: {error}.") from None
        return json_answer(body, view.content_type)


def _query(request: web.Request) -> Query:
    try:
        return msgspec.convert(dict(request.query), Query, strict=False)
    except msgspec.ValidationError:
        raise web.HTTPBadRequest(
            text="days takes a whole number from 1, at a date such as 2024-03-01, and all true or false."
        ) from None
