"""An event as a message states it, before it is checked."""

from typing import Any, NamedTuple

from harm_stream.feeds.context import placed
from harm_stream.feeds.identity import Identifier
from harm_stream.records.events import Event


class UncheckedEvent(NamedTuple):
    kind: str
    patient: Identifier
    fields: dict[str, Any]

    def checked(self, place: str) -> tuple[str, Event]:
        return placed(place, self.kind, self.patient.value, id_authority=self.patient.authority, **self.fields)
