"""The other events that a patient's chart shows: the latest of each code."""

from msgspec import Struct

from harm_stream.model.other_words import DatedRow, result_words
from harm_stream.model.snapshot import Snapshot
from harm_stream.records.events import OtherRow
from harm_stream.records.record import Record
from harm_stream.records.rows import UNDATED, days_of
from harm_stream.records.times import DATE_LENGTH, date_of

_SHOWN_CODES = 100


class ChartEvent(Struct):
    """The latest visit, drug, measurement or procedure that has one code, out of `count`. `words` say it in a line."""

    latest: OtherRow
    count: int
    is_predictor: bool
    words: str


def chart_events(record: Record, snapshot: Snapshot) -> list[ChartEvent]:
    """The latest is first."""
    latest: dict[str, DatedRow] = {}
    for encounter in record.timeline:
        for row in encounter.others:
            event = DatedRow(row, *days_of(row, encounter.time))
            if event.day >= latest.get(row.key, event).day:
                latest[row.key] = event
    counts = record.other_codes()
    displays = {predictor.key: predictor.display for predictor in snapshot.others}
    shown = []
    for event in sorted(latest.values(), key=lambda event: -event.day)[:_SHOWN_CODES]:
        key = event.row.key
        words = f"{_days(event)}: {result_words(event, None, snapshot.other_coding, displays.get(key))}"
        if counts[key] > 1:
            words += f" (the latest of {counts[key]:,})"
        if key not in displays:
            words += ". The model does not use it"
        shown.append(ChartEvent(event.row, counts[key], key in displays, words))
    return shown


def _days(event: DatedRow) -> str:
    """A time is shown as it was sent, since it may be only a month or a year."""
    if event.day == UNDATED:
        return "Undated"
    first = event.row.time[:DATE_LENGTH] if event.row.time else date_of(event.day)
    return f"{first} to {event.row.end[:DATE_LENGTH]}" if event.row.end else first
