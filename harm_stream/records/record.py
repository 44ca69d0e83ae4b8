"""One patient's record, what each event does to it, and what it held on an earlier day."""

import math
from collections.abc import Iterable, Iterator, Mapping
from hashlib import blake2b

import msgspec
import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from harm_stream.errors import InputError
from harm_stream.records import limits
from harm_stream.records.counts import Counting, CountTable
from harm_stream.records.encounters import Encounter, Encounters, Recode, is_earlier
from harm_stream.records.events import (
    Cancel,
    Change,
    Condition,
    Death,
    Observed,
    Patient,
    Replace,
    Report,
    Retract,
    Traits,
    condition_key,
)
from harm_stream.records.follow_up import NO_FOLLOW_UP
from harm_stream.records.rows import Numbers, Rows
from harm_stream.records.times import DAYS_PER_YEAR, is_known_on, moment
from harm_stream.records.traits import NO_TRAITS, name_in, number

_LEAP_DAY = 1 / DAYS_PER_YEAR  # allowed, so that an age goes up on the very anniversary of its day
_packed = msgspec.msgpack.Encoder().encode


class Standing(Struct, array_like=True, gc=False):
    """A condition that the patient came with. It is known from its report's time, or always if that has none."""

    encounter: str  # where it was reported, so that a correction there reaches it
    report: Report


class Record:
    """Traits, standing conditions, encounters and follow-up. An event that is refused changes nothing.

    >>> from harm_stream.records.times import day_of
    >>> record = Record("p1")
    >>> record.apply(Condition(patient_id="p1", code="cough", time="2024-03-01"))
    >>> record.apply(Condition(patient_id="p1", code="fever", time="2024-01"))
    >>> [encounter.name for encounter in record.timeline]
    ['2024-01', '2024-03-01']
    >>> [encounter.name for encounter in record.as_of(day_of("2024-02-29")).timeline]
    ['2024-01']
    """

    # All but `visits` are replaced when they change, and never changed in place. So copies may share them.
    __slots__ = (
        "aliases",
        "authority",
        "event_ids",
        "follow_up",
        "merged_into",
        "patient_id",
        "standing",
        "trait_history",
        "visits",
    )

    def __init__(self, patient_id: str, encounters: Iterable[Encounter] = ()) -> None:
        self.patient_id = patient_id
        self.authority: str | None = None  # as in an event's `id_authority`
        self.merged_into: str | None = None  # the survivor, once this id is merged away
        self.clear(encounters)

    def clear(self, encounters: Iterable[Encounter] = ()) -> None:
        """Forget all but whose id this is."""
        self.trait_history = NO_TRAITS
        self.standing: dict[str, Standing] = {}
        self.visits = Encounters(encounters)
        self.follow_up = NO_FOLLOW_UP
        self.aliases: list[str] = []  # ids merged into this one
        self.event_ids: list[int] = []  # digests of the recent ones

    @property
    def traits(self) -> Traits:
        """As they were last stated. The age among them may be an old one, so ask `age_on` for a day's."""
        return self.trait_history.current

    @property
    def encounters(self) -> list[Encounter]:
        """In order of arrival."""
        return self.visits.by_arrival

    @property
    def timeline(self) -> list[Encounter]:
        """The same, in order of time."""
        return self.visits.timeline

    @property
    def is_empty(self) -> bool:
        return not (self.traits or self.standing or self.latest() is not None or self.follow_up != NO_FOLLOW_UP)

    def as_of(self, day: int) -> "Record":
        """What was known at the end of a day: the record without the rows that are dated later.

        It may share its encounters with this record, so take a `copy` of it before changing it.
        """
        known = self._with(self.visits.as_of(day))
        known.trait_history = self.trait_history.as_of(day)
        known.standing = self.standing_on(day)
        known.follow_up = self.follow_up.as_of(day)
        return known

    def standing_on(self, day: int) -> dict[str, Standing]:
        return {key: entry for key, entry in self.standing.items() if is_known_on(day, entry.report.time)}

    def age_on(self, day: int) -> float | None:
        """In years, or None if no age was stated. Before any of the patient's dated rows, no pin is known yet."""
        history = self.trait_history
        has_begun = (self.follow_up.start or math.inf) <= day or (self.first_day() or math.inf) <= day
        return (history if has_begun else replace(history, observed_pin=None, reported_pin=None)).age_on(day)

    def traits_shown_on(self, day: int | None) -> Traits:
        """The traits for a person to read, with the age in whole years on the day."""
        name = name_in(self.traits, "age")
        age = self.age_on(day) if day else None
        if name is None or age is None or age == number(self.traits[name]):
            return self.traits
        return self.traits | {name: max(0, math.floor(age + _LEAP_DAY))}

    def copy(self, encounters: Iterable[Encounter] | None = None) -> "Record":
        """A record that holds all that this one does, and changes apart from it. It may be given other encounters."""
        given = self.encounters if encounters is None else encounters
        return self._with(Encounters(Encounter(one.name, one.time, one.reports) for one in given))

    def _with(self, visits: Encounters) -> "Record":
        other = Record.__new__(Record)
        for name in self.__slots__:
            setattr(other, name, getattr(self, name))
        other.visits = visits
        return other

    def codes(self) -> Mapping[str, int]:
        """How many reports there are of each code, by its key. A standing condition is one report."""
        codes = self.visits.codes()
        return {**codes, **{key: codes[key] + 1 for key in self.standing}} if self.standing else codes

    def recoded(self, recode: Recode) -> "Record":
        """The record under other codes, to be read and not changed."""
        recoded = self._with(self.visits.recoded(recode))
        recoded.standing = {}
        for entry in self.standing.values():
            if report := recode(entry.report):
                recoded.standing = _with_standing(recoded.standing, entry.encounter, report)
        return recoded

    def counts(self, counting: Counting) -> CountTable:
        return self.visits.counts(counting)

    def rows(self, numbering: Numbers) -> Rows:
        """Every report, and then the standing conditions."""
        writer = self.visits.rows(numbering)
        reported = len(writer.days)
        writer.push([entry.report for entry in self.standing.values()], None)
        rows = Rows(np.array(writer.days), np.array(writer.numbers), np.arange(len(writer.days)) >= reported)
        writer.rewind(writer.pushed - 1)
        return rows

    def with_reports(self) -> list[Encounter]:
        """The encounters that hold a condition, in order of time."""
        return [encounter for encounter in self.timeline if encounter.reports]

    def first_day(self) -> int | None:
        """The day of the earliest condition in the first encounter that has a dated one."""
        return next((min(days) for encounter in self.timeline if (days := encounter.days())), None)

    def latest(self) -> int | None:
        """The place in `timeline` of the last encounter that holds a condition."""
        timeline = self.timeline
        for place in reversed(range(len(timeline))):
            if timeline[place].reports:
                return place
        return None

    def reports_in(self, name: str) -> list[Report]:
        """The conditions of the encounter with this name. There are none if it is unknown."""
        encounter = self.visits.get(name)
        return encounter.reports if encounter else []

    def apply(self, event: Change) -> None:
        """Change the record as the event says, unless its id was seen recently."""
        digest = _digest(event.event_id) if event.event_id else None
        if digest is not None and digest in self.event_ids:
            return
        match event:
            case Condition():
                self._add(event.encounter, event.time, event.report())
                self._pin_age_to(event.encounter)
            case Patient():
                self.trait_history = self.trait_history.stated(event)
                if name_in(event.traits, "age"):
                    self.pin_age()
            case Retract():
                self._retract(event)
            case Replace():
                self._replace(event.encounter, event.first_time, event.conditions)
                self._pin_age_to(event.encounter)
            case Cancel():
                self._replace(event.encounter, None, [])
            case Observed():
                self.follow_up = self.follow_up.observed(event)
                self.trait_history = self.trait_history.pinned(observed=moment(event.start).day)
            case Death():
                self.follow_up = replace(self.follow_up, died=moment(event.time).day)
        if digest is not None:
            self.event_ids = [*self.event_ids, digest][-limits.RECENT_EVENT_IDS :]

    def pin_age(self) -> None:
        """Pin an age that has just arrived to the days that the record already has."""
        self.trait_history = self.trait_history.pinned(observed=self.follow_up.start, reported=self.first_day())

    def _pin_age_to(self, name: str) -> None:
        """An age that came before any dated condition is pinned to the first of the patient's own to arrive."""
        if self.trait_history.reported_pin is None and (encounter := self.visits.get(name)) and encounter.time:
            self.trait_history = self.trait_history.pinned(reported=min(encounter.days(), default=None))

    def handover(self, into: str) -> Iterator[Change]:
        """The record as parts for the patient it merges into, who takes them with `inherit`."""
        yield from reversed(list(self.trait_history.events(into)))
        for entry in self.standing.values():
            yield entry.report.as_event(into, entry.encounter)
        for encounter in self.with_reports():
            dated = [replace(report, time=report.time or encounter.time) for report in encounter.reports]
            yield Replace(patient_id=into, encounter_id=encounter.name or None, time=encounter.time, conditions=dated)
        yield from self.follow_up.events(into)

    def inherit(self, part: Change) -> None:
        """Add part of a merged record. The survivor's own traits win, and so does their own day of death."""
        match part:
            case Patient():
                self.trait_history = self.trait_history.inherited(part)
            case Condition():
                self._add(part.encounter, part.time, part.report())
            case Replace():
                for report in part.conditions:
                    self._add(part.encounter, part.time, report)
            case Observed():
                joined = self.follow_up.observed(part)
                # The end of another record's period does not close the survivor's own.
                self.follow_up = replace(joined, open_since=self.follow_up.open_since) if part.end else joined
            case Death() if self.follow_up.died is None:
                self.apply(part)

    def _add(self, name: str, time: str | None, report: Report) -> None:
        """A condition that the record holds already is kept once, with the earlier of its two days."""
        if report.standing:
            self.standing = _within_limits(_with_standing(self.standing, name, report))
            return
        reports = self.reports_in(name)
        for place, other in enumerate(reports):
            if other.code == report.code and other.system == report.system:
                if report.time and other.time and is_earlier(report.time, other.time):
                    self._write(name, time, [*reports[:place], replace(other, time=report.time), *reports[place + 1 :]])
                return
        self._write(name, time, [*reports, report])

    def _retract(self, event: Retract) -> None:
        key = condition_key(event.system, event.code)
        name = event.encounter
        # A retraction that names no encounter reaches a standing condition wherever that was reported.
        if key in self.standing and name in ("", self.standing[key].encounter):
            self.standing = {other: entry for other, entry in self.standing.items() if other != key}
        remaining = [report for report in self.reports_in(name) if report.key != key]
        if remaining != self.reports_in(name):
            self._write(name, None, remaining)

    def _replace(self, name: str, time: str | None, stated: list[Report]) -> None:
        reports: dict[str, Report] = {}
        standing = {key: entry for key, entry in self.standing.items() if entry.encounter != name}
        for report in stated:
            if report.standing:
                standing.setdefault(report.key, Standing(name, replace(report, time=report.time or time)))
            else:
                reports.setdefault(report.key, report)
        standing = _within_limits(standing)
        replacement = list(reports.values())
        if replacement != self.reports_in(name):
            self._write(name, time, replacement)
        self.standing = standing

    def _write(self, name: str, time: str | None, reports: list[Report]) -> None:
        _check_size("the encounter is", reports)
        if len(self.encounters) >= limits.ENCOUNTERS and self.visits.get(name) is None:
            raise InputError(f"the patient is past the limit of {limits.ENCOUNTERS:,} encounters")
        self.visits.write(name, time, reports)


def _with_standing(standing: dict[str, Standing], name: str, report: Report) -> dict[str, Standing]:
    held = standing.get(report.key)
    if held is None:
        return standing | {report.key: Standing(name, report)}
    if is_earlier(report.time, held.report.time):
        return standing | {report.key: Standing(held.encounter, replace(held.report, time=report.time))}
    return standing


def _digest(event_id: str) -> int:
    digest = blake2b(event_id.encode(), digest_size=8).digest()
    return int.from_bytes(digest)


def _check_size(subject: str, entries: list[Report] | list[Standing]) -> None:
    if len(entries) > limits.CONDITIONS_PER_ENCOUNTER:
        raise InputError(f"{subject} past the limit of {limits.CONDITIONS_PER_ENCOUNTER} conditions")
    if len(_packed(entries)) > limits.ENCOUNTER_BYTES:
        raise InputError(f"{subject} past the limit of {limits.ENCOUNTER_BYTES:,} bytes")


def _within_limits(standing: dict[str, Standing]) -> dict[str, Standing]:
    _check_size("the standing conditions are", list(standing.values()))
    return standing
