"""The day that a patient's risks start from."""

from harm_stream.records.events import Cancel, Condition, Death, Event, Observed, Patient, Replace, Retract
from harm_stream.records.record import Record
from harm_stream.records.times import moment


def time_of(event: Event) -> str | None:
    """The time from which an event can have been known, if it has one."""
    match event:
        case Condition() | Retract() | Cancel() | Death():
            return event.time
        case Replace():
            return event.first_time
        case Observed():
            return event.start
        case Patient():
            return event.age_at
    return None


def day_of_event(event: Event, record: Record) -> int | None:
    """The event's own day, or else the record's latest. No clock is read, so a replay gives the same."""
    time = time_of(event)
    # These two tell of a time that may be long past.
    looks_back = isinstance(event, Observed) or (isinstance(event, Condition) and event.standing)
    return moment(time).day if time and not looks_back else latest_day(record)


def day_of_request(record: Record, today: int) -> int:
    """Today, unless the patient's observation has ended: after that, the lack of reports means nothing."""
    end = record.follow_up.end
    if end is None:
        return today
    return min(today, max(end, latest_day(record) or end))


def latest_day(record: Record) -> int | None:
    """The last day on which anything is known to have happened. The end of a period may lie in the future."""
    follow_up = record.follow_up
    days = [follow_up.open_since, follow_up.age_at, *(first for first, _ in follow_up.periods[-1:])]
    for encounter in reversed(record.timeline):
        if encounter.time and encounter.reports:
            days += [moment(report.time or encounter.time).day for report in encounter.reports]
            break
    return max(filter(None, days), default=None)
