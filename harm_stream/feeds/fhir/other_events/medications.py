"""The Medication that a reference names. One that is not contained is noted, and looked up once all has been read."""

from uuid import uuid4

from harm_stream.feeds.context import Context
from harm_stream.feeds.fhir import resources as r4
from harm_stream.feeds.fhir.other_events.concepts import coding_of
from harm_stream.feeds.fhir.other_events.resources import MedicationResource
from harm_stream.feeds.fhir.parsing import parse
from harm_stream.feeds.fhir.references import by_identifier, by_reference, by_url, contained_in
from harm_stream.feeds.joining.notes import Notes
from harm_stream.feeds.joining.other_findings import note_medication, noted_medication
from harm_stream.feeds.values.codings import InputCoding

_TYPE = "Medication"


class Medications:
    """Each Bundle may number its own Medications from 1, so a reference looks in its own Bundle first."""

    def __init__(self, context: Context, notes: Notes) -> None:
        self._context = context
        self._notes = notes
        self._reading = uuid4().hex  # in `listen`, the notes outlast a request, and all requests have the same places

    def note(self, place: str, medication: MedicationResource, url: str | None, *, is_update: bool) -> None:
        coding = self._coding(medication)
        referents = [by_url(url, _TYPE), *(by_identifier(one, _TYPE) for one in medication.identifier)]
        names = {referent.alias or referent.id for referent in referents if referent}
        if medication.id:
            names |= {medication.id, f"{_TYPE} urn:uuid:{medication.id}"}
            self._warn_if_reused(place, medication.id, coding, is_update=is_update)
        for name in names:
            for key in self._keys(place, name):
                note_medication(self._notes, key, coding, medication.version)

    def contained(self, place: str, holder: r4.Resource, reference: r4.Reference | None) -> InputCoding | None:
        text = contained_in(place, holder, reference, _TYPE)
        return self._coding(parse(place, text, MedicationResource)) if text else None

    def keys_of(self, place: str, reference: r4.Reference | None) -> tuple[str, ...]:
        """Under which its Medication may be noted, with the best first."""
        referent = by_reference(reference, _TYPE)
        return self._keys(place, referent.alias or referent.id) if referent else ()

    def _keys(self, place: str, name: str) -> tuple[str, ...]:
        bundle = _bundle_of(place)
        return (f"{self._reading} {bundle} {name}", name) if bundle else (name,)

    def _coding(self, medication: MedicationResource) -> InputCoding | None:
        is_error = medication.status == "entered-in-error"
        return None if is_error else coding_of("drug", medication.code, self._context.choices)

    def _warn_if_reused(self, place: str, name: str, coding: InputCoding | None, *, is_update: bool) -> None:
        earlier = None if is_update or _bundle_of(place) else noted_medication(self._notes, (name,))
        if earlier and coding and earlier.code != coding.code:
            self._context.warn(
                "one Medication id has several codes, and the last counts. Read each server's files apart"
            )


def _bundle_of(place: str) -> str:
    bundle, _, _ = place.rpartition(", entry ")
    return bundle
