"""One patient's record, and what each event does to it."""

from collections.abc import Iterable, Iterator, Mapping
from hashlib import blake2b
from itertools import count

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from harm_stream.errors import InputError
from harm_stream.records import limits
from harm_stream.records.authorities import check_same
from harm_stream.records.counts import Counting, CountTable
from harm_stream.records.diary import Diary
from harm_stream.records.events import (
    Cancel,
    Change,
    Condition,
    Death,
    Fragment,
    Observed,
    Patient,
    Replace,
    Report,
    Retract,
    Traits,
    condition_key,
)
from harm_stream.records.follow_up import NO_FOLLOW_UP
from harm_stream.records.times import are_in_order, date_of, moment

_MANY_ENCOUNTERS = 16  # from here on, it is quicker to count them all at once
_packed = msgspec.msgpack.Encoder().encode


class Encounter(Struct, array_like=True, gc=False):
    """One visit, and the conditions reported at it, in the order reported."""

    name: str
    time: str | None  # as first seen
    reports: list[Report]

    def events(self, patient_id: str) -> list[Condition]:
        return [report.as_event(patient_id, self.name, self.time) for report in self.reports]


class Standing(Struct, array_like=True, gc=False):
    """A condition that the patient came with."""

    encounter: str  # where it was reported, so that a correction there reaches it
    report: Report


class Record:
    """Traits, standing conditions, encounters and follow-up. An event that is refused changes nothing.

    An encounter that is emptied keeps its place, so a feed sent twice ends in the same order.

    >>> record = Record("p1")
    >>> record.apply(Condition(patient_id="p1", code="cough", time="2024-03-01"))
    >>> record.apply(Condition(patient_id="p1", code="fever", time="2024-01"))
    >>> [encounter.name for encounter in record.timeline]
    ['2024-01', '2024-03-01']
    """

    __slots__ = (
        "_arrival",
        "_counts",
        "_diary",
        "_latest_instant",
        "aliases",
        "authority",
        "changed",
        "encounters",
        "event_ids",
        "follow_up",
        "patient_id",
        "standing",
        "timeline",
        "traits",
    )

    def __init__(self, patient_id: str, encounters: Iterable[Encounter] = ()) -> None:
        self.patient_id = patient_id
        self.traits: Traits = {}
        self.standing: dict[str, Standing] = {}
        self.follow_up = NO_FOLLOW_UP
        self.authority: str | None = None  # as in an event's `id_authority`
        self.aliases: list[str] = []  # ids merged into this one
        self.event_ids: list[int] = []  # digests of the recent ones
        self.encounters: list[Encounter] = []  # in order of arrival, which never shifts
        self.timeline: list[Encounter] = []
        self.changed: set[int] = set()  # indices into `encounters`, for whoever stores the record
        self._arrival: dict[str, int] = {}  # each encounter's index in `encounters`, by its name
        self._latest_instant = float("-inf")
        self._counts: CountTable | None = None
        self._diary: Diary | None = None
        self._place_all(list(encounters))

    def apply(self, event: Change) -> None:
        """Change the record as the event says, unless its id was seen recently."""
        digest = _digest(event.event_id) if event.event_id else None
        if digest is not None and digest in self.event_ids:
            return
        match event:
            case Condition():
                self._add(event)
            case Patient():
                self._set_traits(self.traits | event.traits)
                self._date_age(event)
            case Retract():
                self._retract(event)
            case Replace():
                self._replace(event.encounter, event.first_time, event.conditions)
            case Cancel():
                self._replace(event.encounter, None, [])
            case Observed():
                self.follow_up = self.follow_up.observed(event)
            case Death():
                self.follow_up = replace(self.follow_up, died=moment(event.time).day)
        if digest is not None:
            self.event_ids.append(digest)
            del self.event_ids[: -limits.RECENT_EVENT_IDS]

    def claim(self, authority: str | None) -> None:
        """Note who gave out this patient's id. Raises `InputError` if another authority did."""
        check_same(self.authority, authority)
        if authority is not None:
            self.authority = self.authority or authority

    def handover(self, into: str) -> Iterator[Fragment]:
        """The record as events for the patient it merges into, who takes them with `inherit`."""
        age_at = self.follow_up.age_at
        yield Patient(patient_id=into, traits=self.traits, age_at=date_of(age_at) if age_at else None)
        for entry in self.standing.values():
            yield entry.report.as_event(into, entry.encounter)
        for encounter in self.timeline:
            yield from encounter.events(into)
        yield from self.follow_up.events(into)

    def inherit(self, event: Fragment) -> None:
        """Apply part of a merged record. The survivor's own traits win, and so does their own day of death."""
        match event:
            case Patient():
                had_age = _has_age(self.traits)
                self._set_traits(event.traits | self.traits)
                if not had_age:
                    self._date_age(event)
            case Death() if self.follow_up.died is not None:
                pass
            case Observed() if event.end:
                # The end of another record's period does not close the survivor's own.
                self.follow_up = replace(self.follow_up.observed(event), open_since=self.follow_up.open_since)
            case _:
                self.apply(event)

    def add_aliases(self, ids: Iterable[str]) -> None:
        """Remember the ids of patients who were merged into this one."""
        distinct = dict.fromkeys([*self.aliases, *ids])
        aliases = [alias for alias in distinct if alias != self.patient_id]
        if len(aliases) > limits.MERGED_IDS:
            raise InputError(f"the patient is past the limit of {limits.MERGED_IDS} merged ids")
        self.aliases = aliases

    def counts(self, counting: Counting) -> CountTable:
        """The count table, brought up to date from the earliest encounter that changed."""
        table = self._counts
        if table is None or table.counting is not counting:
            table = CountTable(counting)
            self._counts = table
        if len(self.timeline) - table.pushed > _MANY_ENCOUNTERS and not counting.repeat_window:
            table.push_all([encounter.reports for encounter in self.timeline[table.pushed :]])
        for encounter in self.timeline[table.pushed :]:
            if counting.repeat_window:
                table.push((report.key, _day(report.time or encounter.time)) for report in encounter.reports)
            else:  # only a repeat window needs the days
                table.push((report.key, None) for report in encounter.reports)
        return table

    def diary(self, numbers: Mapping[str, int]) -> Diary:
        """The day and the number of each report, brought up to date in the same way."""
        diary = self._diary
        if diary is None or diary.numbers is not numbers:
            diary = Diary(numbers)
            self._diary = diary
        for encounter in self.timeline[diary.pushed :]:
            diary.push(encounter.reports, encounter.time)
        return diary

    def first_day(self) -> int | None:
        """The day of the earliest condition in the first encounter that has a dated one."""
        for encounter in self.timeline:
            days = [_day(report.time or encounter.time) for report in encounter.reports]
            if first := min(filter(None, days), default=None):
                return first
        return None

    def latest(self) -> int | None:
        """The place in `timeline` of the last encounter that holds a condition."""
        for place in reversed(range(len(self.timeline))):
            if self.timeline[place].reports:
                return place
        return None

    def reports_in(self, name: str) -> list[Report]:
        """The conditions of the encounter with this name. There are none if it is unknown."""
        index = self._arrival.get(name)
        return [] if index is None else self.encounters[index].reports

    def _set_traits(self, stated: Traits) -> None:
        traits: Traits = {name: value for name, value in stated.items() if value is not None and value != ""}
        if len(traits) > limits.TRAITS or len(_packed(traits)) > limits.TRAIT_BYTES:
            raise InputError(
                f"the patient is past the limit of {limits.TRAITS} traits or {limits.TRAIT_BYTES:,} bytes of them"
            )
        self.traits = traits

    def _date_age(self, event: Patient) -> None:
        if _has_age(event.traits):
            self.follow_up = replace(self.follow_up, age_at=_day(event.age_at))

    def _add(self, event: Condition) -> None:
        report = event.report()
        name = event.encounter
        if report.standing:
            if report.key not in self.standing:
                self.standing = _within_limits(self.standing | {report.key: Standing(name, report)})
            return
        reports = self.reports_in(name)
        for other in reports:
            if other.code == report.code and other.system == report.system:
                return
        self._write(name, event.time, [*reports, report])  # a new list, since another record may share the old one

    def _retract(self, event: Retract) -> None:
        key = condition_key(event.system, event.code)
        name = event.encounter
        # A retraction that names no encounter reaches a standing condition wherever that was reported.
        if key in self.standing and name in ("", self.standing[key].encounter):
            del self.standing[key]
        remaining = [report for report in self.reports_in(name) if report.key != key]
        if remaining != self.reports_in(name):
            self._write(name, None, remaining)

    def _replace(self, name: str, time: str | None, stated: list[Report]) -> None:
        reports: dict[str, Report] = {}
        standing = {key: entry for key, entry in self.standing.items() if entry.encounter != name}
        for report in stated:
            if report.standing:
                standing.setdefault(report.key, Standing(name, report))
            else:
                reports.setdefault(report.key, report)
        standing = _within_limits(standing)
        replacement = list(reports.values())
        if replacement != self.reports_in(name):
            self._write(name, time, replacement)
        self.standing = standing

    def _write(self, name: str, time: str | None, reports: list[Report]) -> None:
        """Change an encounter's conditions. An encounter that is new takes the time."""
        _check_size("the encounter is", reports)
        if name not in self._arrival:
            if len(self.encounters) >= limits.ENCOUNTERS:
                raise InputError(f"the patient is past the limit of {limits.ENCOUNTERS:,} encounters")
            self._place(Encounter(name, time or None, []))
        index = self._arrival[name]
        encounter = self.encounters[index]
        encounter.reports = reports
        self.changed.add(index)
        if self._counts is not None:
            self._counts.rewind(self._place_of(encounter))
        if self._diary is not None:
            self._diary.rewind(self._place_of(encounter))

    def _place_of(self, encounter: Encounter) -> int:
        """Its index in `timeline`. The search starts at the end, where most changes fall."""
        place = len(self.timeline) - 1
        while self.timeline[place] is not encounter:
            place -= 1
        return place

    def _place(self, encounter: Encounter) -> None:
        """Take in a new encounter. In the timeline it goes last, unless another has a later time."""
        place = len(self.timeline)
        if encounter.time:
            instant = moment(encounter.time).instant
            if instant < self._latest_instant:
                place = self._first_later_than(instant)
            else:
                self._latest_instant = instant
        self._arrival[encounter.name] = len(self.encounters)
        self.encounters.append(encounter)
        self.timeline.insert(place, encounter)

    def _place_all(self, encounters: list[Encounter]) -> None:
        """Start the record with these. They have nearly always arrived in the order of time, which needs no search."""
        times = [encounter.time for encounter in encounters if encounter.time]
        if not are_in_order(times):
            for encounter in encounters:
                self._place(encounter)
            return
        self.encounters = encounters
        self.timeline = encounters.copy()
        self._arrival = dict(zip([encounter.name for encounter in encounters], count()))
        if times:
            self._latest_instant = moment(times[-1]).instant

    def _first_later_than(self, instant: float) -> int:
        """The index in `timeline` of the earliest encounter that is dated after the instant."""
        first = len(self.timeline)
        for place in reversed(range(len(self.timeline))):
            time = self.timeline[place].time
            if not time:
                continue
            if moment(time).instant <= instant:
                break
            first = place
        return first


def _has_age(traits: Traits) -> bool:
    return any(name.casefold() == "age" for name in traits)


def _digest(event_id: str) -> int:
    digest = blake2b(event_id.encode(), digest_size=8).digest()
    return int.from_bytes(digest)


def _day(time: str | None) -> int | None:
    return moment(time).day if time else None


def _check_size(subject: str, entries: list[Report] | list[Standing]) -> None:
    if len(entries) > limits.CONDITIONS_PER_ENCOUNTER:
        raise InputError(f"{subject} past the limit of {limits.CONDITIONS_PER_ENCOUNTER} conditions")
    if len(_packed(entries)) > limits.ENCOUNTER_BYTES:
        raise InputError(f"{subject} past the limit of {limits.ENCOUNTER_BYTES:,} bytes")


def _within_limits(standing: dict[str, Standing]) -> dict[str, Standing]:
    _check_size("the standing conditions are", list(standing.values()))
    return standing
