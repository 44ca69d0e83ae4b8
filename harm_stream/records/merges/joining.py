"""One record, made from those of a patient's several ids."""

from collections.abc import Iterable, Sequence

from harm_stream.records.encounter import Encounter, distinct
from harm_stream.records.follow_up import FollowUp, join
from harm_stream.records.times import day_of

VisitKey = tuple[str, int | str | None]


def visit_key(patient_id: str, encounter: Encounter) -> VisitKey:
    """Two ids' encounters are one visit only if they have the same name and the same day.

    Many systems number each patient's encounters from 1, so a name alone says nothing.
    """
    if encounter.time or not encounter.name:
        return encounter.name, day_of(encounter.time)
    return encounter.name, patient_id


def joined_encounters(by_arrival: Iterable[tuple[str, Encounter]]) -> list[Encounter]:
    """Each is given with its id. A visit whose name is taken has its id added to it.

    >>> first, second = Encounter("1", "2024-01", []), Encounter("1", "2024-06", [])
    >>> [one.name for one in joined_encounters([("p1", first), ("p2", second), ("p3", first)])]
    ['1', '1 (of patient p2)']
    """
    visits: dict[VisitKey, Encounter] = {}
    names: set[str] = set()
    for patient_id, encounter in by_arrival:
        key = visit_key(patient_id, encounter)
        if visit := visits.get(key):
            visit.reports = distinct([*visit.reports, *encounter.reports], visit.time)
            visit.others += tuple(row for row in encounter.others if not any(map(row.is_repeat_of, visit.others)))
            continue
        name = encounter.name
        while name in names:
            name = f"{name} (of patient {patient_id})"
        names.add(name)
        visits[key] = Encounter(name, encounter.time, encounter.reports, others=encounter.others)
    return list(visits.values())


def joined_periods(follow_ups: Sequence[FollowUp], died: int | None) -> FollowUp:
    """A patient was observed whenever any of their ids was."""
    periods = join([period for one in follow_ups for period in one.periods])
    open_since = min((one.open_since for one in follow_ups if one.open_since), default=None)
    return FollowUp(tuple(periods), open_since, died)
