"""What the readers of one patient's other events in one message share."""

from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from typing import Any

from harm_stream.errors import InputError
from harm_stream.feeds import source_ids
from harm_stream.feeds.context import Context
from harm_stream.feeds.hl7.entries import codings_of
from harm_stream.feeds.hl7.fields import MSH
from harm_stream.feeds.hl7.syntax import Segment
from harm_stream.feeds.hl7.unchecked import UncheckedEvent
from harm_stream.feeds.identity import Identifier
from harm_stream.feeds.joining.sent import SentIndex, SentRow
from harm_stream.feeds.values.codings import InputCoding, chosen
from harm_stream.feeds.values.other_codes import other_coding
from harm_stream.records.codes import CPT, CVX, LOINC, NDC, RXNORM, other_system_uri
from harm_stream.records.times import DATE_LENGTH, moment

_BEST_SYSTEMS = (LOINC, RXNORM, CVX, NDC, CPT)
_LONGEST_SPACED_CODE = 20  # the length of a coded element's identifier, in version 2.5


class MessageScope:
    def __init__(
        self,
        context: Context,
        sent: SentIndex,
        patient: Identifier,
        header: Segment,
        trigger: str,
        occurred: str | None,
    ) -> None:
        self.context = context
        self.sent = sent
        self.patient = patient
        self.message_type = header.get(MSH.MESSAGE_TYPE)
        self.trigger = trigger
        self.occurred = occurred  # the time of the trigger event
        self._header = header
        self._uses: Counter[str] = Counter()  # of each source id
        self._bad_times: set[tuple[Segment | None, int]] = set()  # so that each is counted once

    @cached_property
    def created(self) -> str | None:
        """When the message was made."""
        return self.time(self._header, MSH.TIME) or self.occurred

    def skip(self, reason: str) -> None:
        self.context.skipped[reason] += 1

    def time(self, segment: Segment | None, field: int, component: int = 1) -> str | None:
        """A time that names a day. One that does not is passed over, so that the next best can serve."""
        try:
            time = segment.time(field, component) if segment else None
        except InputError:
            if (segment, field) not in self._bad_times:
                self._bad_times.add((segment, field))
                self.skip("times of other events that could not be read")
            return None
        return time if time and len(time) >= DATE_LENGTH else None

    def is_planned(self, time: str | None) -> bool:
        """Whether it falls on a later day than the message."""
        now = latest_of(self.created, self.occurred)
        return bool(time and now and moment(time).day > moment(now).day)

    def coding(self, kind: str, segment: Segment, field: int, system: str = "") -> InputCoding | None:
        """The coding in a standard system, else the first. `system` is for a coding that names none."""
        choices = self.context.choices
        sent = codings_of(segment, field, choices, system)
        codings = [one._replace(system=other_system_uri(one.system) if one.system else None) for one in sent]
        coding = chosen([one for one in codings if not _is_free_text(one)], choices, _BEST_SYSTEMS)
        if coding is None:
            self.skip("other events without a code")
            return None
        spelled = other_coding(kind, coding.system, coding.code, self.context)
        return spelled._replace(display=coding.display) if spelled else None

    def is_used(self, source_id: str) -> bool:
        return source_id in self._uses

    def unique(self, source_id: str) -> str:
        """The id, with a number if this message has already given it to a row, which would else be displaced."""
        self._uses[source_id] += 1
        return source_ids.of_paired_code(source_id, self._uses[source_id])

    def held(self, source_id: str) -> SentRow | None:
        """The row that has this id, if it is known and still stands."""
        row = self.sent.row_with(self.patient.value, source_id)
        return None if row is None or row.is_withdrawn else row

    def held_rows(self, source: str) -> list[SentRow]:
        """Those of this patient, under any of their ids."""
        survivor = self.sent.survivors(self.patient.value)[-1]
        rows = [row for row in self.sent.rows_of(source) if not row.is_withdrawn]
        return [row for row in rows if self.sent.survivors(row.patient_id)[-1] == survivor]

    def event(self, kind: str, coding: InputCoding, **fields: Any) -> UncheckedEvent:
        return UncheckedEvent(kind, self.patient, coding._asdict() | fields)

    def retraction(self, source_id: str | None) -> UncheckedEvent:
        return UncheckedEvent("retract", self.patient, {"source_id": source_id})

    def valid(self, events: Iterable[UncheckedEvent]) -> list[UncheckedEvent]:
        """One odd segment is no cause to lose the message's diagnoses. An undated row would count on every day."""
        valid = []
        for event in events:
            try:
                event.checked("")
            except InputError:
                self.skip("other events that are not valid")
                continue
            if event.kind == "retract" or event.fields["time"]:
                valid.append(event)
            else:
                self.skip("other events without a date")
        return valid


def is_before(first: str, second: str) -> bool:
    """If either has no clock, only their days are compared.

    >>> is_before("2024-03-01T08:00", "2024-03-01T09:00"), is_before("2024-03-01", "2024-03-01T09:00")
    (True, False)
    """
    if min(len(first), len(second)) <= DATE_LENGTH:
        return moment(first).day < moment(second).day
    return moment(first).instant < moment(second).instant


def latest_of(*times: str | None) -> str | None:
    return max(filter(None, times), key=moment, default=None)


def _is_free_text(coding: InputCoding) -> bool:
    """Only a short code in a local system may hold a space."""
    is_local = coding.system is not None and ":" not in coding.system
    return " " in coding.code and not (is_local and len(coding.code) <= _LONGEST_SPACED_CODE)
