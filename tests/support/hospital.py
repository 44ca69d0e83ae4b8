"""A hospital that corrects its records at random, and a plain model of what each chart should then hold.

The model uses nothing of the product. It does not read events: it knows which row each event was meant for.
"""

import random
from dataclasses import dataclass, field
from datetime import date, timedelta
from itertools import count

CODES = ["cough", "gout", "rash", "fever", "asthma"]
DEATH = "2031-01-01"


@dataclass(eq=False)
class Visit:
    owner: str  # the id that it was sent under
    name: str
    day: str
    rows: list = field(default_factory=list)  # each is a code and its source id, or None


class Hospital:
    """If it is `numbered`, each id's visits are numbered from 1. Otherwise their names are unique."""

    def __init__(self, seed, ids=7):
        self.random = random.Random(seed)
        self.numbered = seed % 2 == 0
        self.ids = [f"s{seed}-{number}" for number in range(ids)]
        self.into = {}
        self.visits = []
        self.dead = set()
        self.traits = {}
        self.refused = 0
        self._serial = count(1)

    def events(self, how_many):
        """Every event has an id of its own."""
        weights = {
            self.report: 12,
            self.restate: 2,
            self.retract: 3,
            self.cancel: 1,
            self.redate: 1,
            self.describe: 1,
            self.die: 0.5,
            self.revive: 0.5,
            self.merge: 4,
            self.unmerge: 2,
            self.erase: 1,
        }
        events = []
        while len(events) < how_many:
            (act,) = self.random.choices(list(weights), list(weights.values()))
            patient_id = self.random.choice(self.ids)
            if event := act(patient_id):
                events.append(event | {"patient_id": patient_id, "event_id": f"{patient_id} {len(events)}"})
        return events

    def chart(self, patient_id):
        """The survivor, each visit's day and codes, the traits, and whether the patient has died."""
        ids = self._ids_of(patient_id)
        visits = [(one.day, list(dict.fromkeys(code for code, _ in one.rows))) for one in self._visits_of(patient_id)]
        traits = {name: value for name, value in self.traits.items() if name in ids}
        return self._path(patient_id)[-1], sorted(visits), traits, bool(self.dead & ids)

    def report(self, patient_id):
        source_id = self.random.choice([None, f"source {next(self._serial)}"])
        return self._add(patient_id, source_id)

    def restate(self, patient_id):
        """The row is sent again with another code, and under whichever of the patient's ids."""
        sourced = [(visit, row) for visit, row in self._rows_of(patient_id) if row[1]]
        if not sourced:
            return None
        visit, row = self.random.choice(sourced)
        return self._add(patient_id, row[1], in_place_of=(visit, row))

    def retract(self, patient_id):
        rows = self._rows_of(patient_id)
        if not rows:
            return {"type": "retract", "source_id": "never sent"}
        visit, (code, source_id) = self.random.choice(rows)
        if source_id:
            visit.rows.remove((code, source_id))
            return {"type": "retract", "source_id": source_id}
        visit.rows = [row for row in visit.rows if row[0] != code]
        return {"type": "retract", "encounter_id": visit.name, "time": visit.day, "code": code}

    def cancel(self, patient_id):
        visit = self._any_visit(patient_id)
        if visit is None:
            return None
        visit.rows = []
        return {"type": "cancel", "encounter_id": visit.name, "time": visit.day}

    def redate(self, patient_id):
        visit = self._any_visit(patient_id)
        if visit is None or (self.numbered and visit.owner != patient_id):
            return None  # nothing would tell another id's numbered visit from a new one of this id's own
        visit.day = self._new_day()
        conditions = [{"code": code, "source_id": source_id} for code, source_id in visit.rows]
        return {"type": "replace", "encounter_id": visit.name, "time": visit.day, "conditions": conditions}

    def describe(self, patient_id):
        self.traits[patient_id] = next(self._serial)
        return {"type": "patient", "traits": {patient_id: self.traits[patient_id]}}

    def die(self, patient_id):
        self.dead.add(patient_id)
        return {"type": "death", "time": DEATH}

    def revive(self, patient_id):
        self.dead -= self._ids_of(patient_id)
        return {"type": "alive"}

    def merge(self, patient_id):
        into = self.random.choice(self.ids)
        if into not in self._ids_of(patient_id):
            self.into[self._path(patient_id)[-1]] = into
        return {"type": "merge", "into": into}

    def unmerge(self, patient_id):
        if patient_id in self.into:
            survivor = self.random.choice(self._path(patient_id)[1:])
            del self.into[patient_id]
            return {"type": "unmerge", "from": survivor}
        if self.random.random() < 0.1:
            self.refused += 1
            return {"type": "unmerge", "from": self.random.choice(self.ids)}
        return None

    def erase(self, patient_id):
        ids = self._ids_of(patient_id)
        self.visits = [visit for visit in self.visits if visit.owner not in ids]
        self.dead -= ids
        self.into = {one: into for one, into in self.into.items() if one not in ids}
        self.traits = {one: value for one, value in self.traits.items() if one not in ids}
        return {"type": "erase"}

    def _add(self, patient_id, source_id, in_place_of=(None, None)):
        own = [visit for visit in self.visits if visit.owner == patient_id]
        if own and self.random.random() < 0.6:
            visit = self.random.choice(own)
        else:
            name = str(len(own) + 1) if self.numbered else f"visit {next(self._serial)}"
            visit = Visit(patient_id, name, self._new_day())
            self.visits.append(visit)
        row = (self.random.choice(CODES), source_id)
        old_visit, old_row = in_place_of
        if old_visit is visit:
            visit.rows[visit.rows.index(old_row)] = row
        elif row not in visit.rows:
            visit.rows.append(row)
        if old_visit not in (None, visit):
            old_visit.rows.remove(old_row)
        return {
            "type": "condition",
            "encounter_id": visit.name,
            "time": visit.day,
            "code": row[0],
            "source_id": source_id,
        }

    def _new_day(self):
        """No two visits have the same day, and they do not come in order."""
        return str(date(2020, 1, 1) + timedelta(next(self._serial) * 617 % 3001))

    def _path(self, patient_id):
        return [patient_id, *self._path(self.into[patient_id])] if patient_id in self.into else [patient_id]

    def _ids_of(self, patient_id):
        return {one for one in self.ids if self._path(one)[-1] == self._path(patient_id)[-1]}

    def _visits_of(self, patient_id):
        ids = self._ids_of(patient_id)
        return [visit for visit in self.visits if visit.owner in ids and visit.rows]

    def _any_visit(self, patient_id):
        visits = self._visits_of(patient_id)
        return self.random.choice(visits) if visits else None

    def _rows_of(self, patient_id):
        return [(visit, row) for visit in self._visits_of(patient_id) for row in visit.rows]


def chart_of(record):
    """One of the product's records, in the form of `Hospital.chart`. Its visits are in the record's own order."""
    visits = [(one.time, [report.code for report in one.reports]) for one in record.with_reports()]
    return record.patient_id, visits, record.traits, record.follow_up.died is not None
