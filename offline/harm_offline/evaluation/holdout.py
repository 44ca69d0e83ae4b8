"""Setting reports aside, and the one loop that asks for each of them and then reveals it.

This is progressive validation (Blum, Kalai and Langford 1999). The blend's training, `evaluate`, the refit's gate and
the demo all use it.
"""

from collections.abc import Iterable, Iterator
from datetime import date
from statistics import fmean
from typing import NamedTuple

import numpy as np

from harm_stream.records.encounter import Encounter
from harm_stream.records.encounters import Encounters
from harm_stream.records.events import VISIT, OtherRow
from harm_stream.records.follow_up import NO_FOLLOW_UP
from harm_stream.records.record import Record
from harm_stream.records.rows import UNDATED
from harm_stream.records.times import day_of, moment

_ANY_DAY = date.max.toordinal()


class Split(NamedTuple):
    """One patient. The reports that the whole record holds, and the past does not, are held out."""

    past: Record  # what a fit may see
    whole: Record

    def held_out(self, encounter: Encounter) -> set[str]:
        """The keys of those in one of the whole record's encounters."""
        seen = self.past.reports_in(encounter.name)
        if seen is encounter.reports:
            return set()
        return {report.key for report in encounter.reports} - {report.key for report in seen}

    def count_held_out(self) -> int:
        return sum(len(self.held_out(encounter)) for encounter in self.whole.timeline)


class Cut(NamedTuple):
    """A point in a record, just before one of its encounters."""

    encounters: int  # how many with a condition come before it
    day: int  # as of which standing conditions and traits are known, and before which other events are

    @classmethod
    def after(cls, record: Record, keep: int) -> "Cut":
        later_days = (day_of(encounter.time) for encounter in record.with_reports()[keep:])
        return cls(keep, next(filter(None, later_days), _ANY_DAY))

    def past(self, record: Record) -> Record:
        """It has no follow-up, since a cut by encounters does not say until when the patient was observed."""
        earlier = []
        with_conditions = 0
        for encounter in record.timeline:
            with_conditions += bool(encounter.reports)
            if with_conditions > self.encounters:
                break
            earlier.append(_known_before(self.day, encounter))
        past = record.copy(encounter for encounter in earlier if not encounter.is_empty)
        _know_context(past, record, self.day)
        past.follow_up = NO_FOLLOW_UP
        return past


class Question(NamedTuple):
    """A held-out condition to predict."""

    record: Record  # as it stood just before
    key: str  # the right answer
    opens: bool  # whether nothing has opened its encounter, so that the list for the next one must answer
    encounter: str = ""  # its name


def cut(record: Record, keep: int) -> Split:
    """Split after the first `keep` encounters that hold a condition."""
    return Split(Cut.after(record, keep).past(record), record)


def cut_at_random(records: Iterable[Record], rng: np.random.Generator) -> list[Split]:
    """Let each patient keep from none to all of their encounters, uniformly, as the paper does."""
    return [cut(record, keep=int(rng.integers(len(record.with_reports()) + 1))) for record in records]


def replay(split: Split) -> Iterator[Question]:
    """Go through the record in order of time. Ask for each held-out condition, unless it is standing, and reveal it.

    The questions share one record, which grows between them. It never holds an encounter that comes later. Of the
    other events, it holds the visits up to the encounter's day, and the rest up to the day before.
    """
    known = split.whole.copy(encounters=[])
    waiting: list[Encounter] = []  # the earlier encounters that it does not yet hold in full
    day = _ANY_DAY  # of the last dated encounter with a condition
    today = UNDATED  # of the last dated one of any sort
    for encounter in split.whole.timeline:
        name = encounter.name
        today = day_of(encounter.time) or today
        if encounter.reports and encounter.time:
            day = today
        if encounter.reports and (held_out := split.held_out(encounter)):
            _know_context(known, split.whole, day)
            waiting = _reveal(known, waiting, today)
            visits = tuple(row for row in _known_before(today, encounter).others if row.type == VISIT)
            for position, report in enumerate(encounter.reports):
                if report.key in held_out and report.key not in known.standing:
                    known.visits.put(Encounter(name, encounter.time, encounter.reports[:position], others=visits))
                    yield Question(known, report.key, opens=position == 0 and not visits, encounter=name)
        if not encounter.is_empty:
            waiting.append(encounter)


def _reveal(known: Record, encounters: list[Encounter], day: int) -> list[Encounter]:
    """Add what these held before the day to the record, and return those that hold more."""
    parts = [_known_before(day, encounter) for encounter in encounters]
    if known.encounters:
        for part in parts:
            known.visits.put(part)
    else:
        known.visits = Encounters(parts)  # which is much quicker
    return [whole for whole, part in zip(encounters, parts, strict=True) if len(part.others) < len(whole.others)]


def _known_before(day: int, encounter: Encounter) -> Encounter:
    """A copy with all of its conditions, and only those other events that may inform an encounter on the day."""
    others = encounter.others
    if others and any(_day(time or encounter.time) >= day for time in {row.time for row in others}):
        others = tuple(row for row in others if _informs(row, _day(row.time or encounter.time), day))
    return Encounter(encounter.name, encounter.time, encounter.reports, others=others)


def _day(time: str | None) -> int:
    return moment(time).day if time else UNDATED


def _informs(row: OtherRow, own_day: int, day: int) -> bool:
    return own_day == UNDATED or own_day < day or (own_day == day and row.type == VISIT)


def _know_context(known: Record, whole: Record, day: int) -> None:
    known.standing = whole.standing_on(day)
    known.trait_history = whole.trait_history.as_of(day)


def hit_rate(by_patient: Iterable[list[bool]]) -> float | None:
    """Return the mean over patients of their share of hits, or None if nothing was predicted.

    >>> hit_rate([[True], [True, False, False, False], []])
    0.625
    """
    shares = [fmean(found) for found in by_patient if found]
    return fmean(shares) if shares else None
