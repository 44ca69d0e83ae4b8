"""The orders in a message, each with its results or its drugs. They are in the standard's chapters 4 and 7."""

from dataclasses import dataclass, field

from harm_stream.feeds.hl7.entries import source_in
from harm_stream.feeds.hl7.fields import OBR, ORC
from harm_stream.feeds.hl7.syntax import Segment

_REQUEST_FIRST = ("R22", "R23", "R24")  # the trigger events of OUL in which ORC comes after its OBR
_CANCELLING_CONTROLS = ("CA", "CR", "OC", "UA")  # in table 0119. The last says that the order was not accepted
_CANCELLED_STATUSES = ("CA", "ER")  # in table 0038


@dataclass
class OrderGroup:
    """A segment group: an ORC or an OBR or both, and what follows. What comes before any is a group with neither."""

    orc: Segment | None = None
    obr: Segment | None = None
    details: list[Segment] = field(default_factory=list)

    def all(self, name: str) -> list[Segment]:
        return [segment for segment in self.details if segment.name == name]

    def first(self, name: str) -> Segment | None:
        return next(iter(self.all(name)), None)

    @property
    def control(self) -> str:
        return self.orc.get(ORC.CONTROL).upper() if self.orc else ""

    @property
    def status(self) -> str:
        return self.orc.get(ORC.STATUS).upper() if self.orc else ""

    @property
    def result_status(self) -> str:
        return self.obr.get(OBR.RESULT_STATUS).upper() if self.obr else ""

    @property
    def is_cancellation(self) -> bool:
        """Whether cancelling is what the message is for."""
        return self.control in _CANCELLING_CONTROLS

    @property
    def is_cancelled(self) -> bool:
        return self.is_cancellation or self.status in _CANCELLED_STATUSES

    def placer_source(self, kind: str) -> str | None:
        """From the number that the order's sender gave it."""
        return self._source(kind, OBR.PLACER_NUMBER, ORC.PLACER_NUMBER)

    def filler_source(self, kind: str) -> str | None:
        """From the number that the laboratory or the pharmacy gave it."""
        return self._source(kind, OBR.FILLER_NUMBER, ORC.FILLER_NUMBER)

    def _source(self, kind: str, obr_field: int, orc_field: int) -> str | None:
        in_obr = source_in(self.obr, obr_field, kind) if self.obr else None
        return in_obr or (source_in(self.orc, orc_field, kind) if self.orc else None)


def orders_of(segments: list[Segment], trigger: str) -> list[OrderGroup]:
    is_request_first = trigger in _REQUEST_FIRST
    orders = [OrderGroup()]
    for segment in segments:
        last = orders[-1]
        if segment.name == "ORC":
            if is_request_first and last.obr and not last.orc:
                last.orc = segment
            else:
                orders.append(OrderGroup(orc=segment))
        elif segment.name == "OBR":
            if last.orc and not last.obr:
                last.obr = segment
            else:
                orders.append(OrderGroup(obr=segment))
        else:
            last.details.append(segment)
    return orders
