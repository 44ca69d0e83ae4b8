"""A cohort whose hazards are known, with staggered entry, deaths and drop-out, and the true risks in it.

Diabetes triples the hazard of kidney disease, and doubles that of death. A cough comes back at a steady rate.
"""

from typing import NamedTuple

import numpy as np

from harm_stream.records.times import date_of, moment

FIRST_DAY = moment("2015-01-01").day
LAST_DAY = moment("2020-12-31").day
CODES = ("diabetes", "kidney", "fracture", "cough")
_STEP = 7  # days in which the hazards are held constant
_DROP_OUT = 0.15  # a year


class People(NamedTuple):
    age: np.ndarray  # at entry
    is_male: np.ndarray
    entry: np.ndarray


def _hazards(people, day, has_diabetes, has_coughed):
    """A year, by outcome."""
    decades = (people.age + (day - people.entry) / 365.25 - 60) / 10
    return {
        "death": 0.04 * np.exp(0.8 * decades) * np.where(has_diabetes, 2, 1),
        "diabetes": 0.04 * np.exp(0.2 * decades) * np.where(people.is_male, 1.5, 1),
        "kidney": 0.02 * np.exp(0.4 * decades) * np.where(has_diabetes, 3, 1),
        "fracture": 0.05 * np.exp(0.3 * decades) * np.where(people.is_male, 0.5, 1),
        "cough": np.where(has_coughed, 0.6, 0.1),
    }


class Cohort(NamedTuple):
    people: People
    events: list
    had: dict  # by code: whether each patient has had it by the last day
    is_present: np.ndarray  # alive and observed on the last day


def simulate(patients, seed=0):
    rng = np.random.default_rng(seed)
    entry = FIRST_DAY + _STEP * rng.integers(0, 200, patients)
    people = People(rng.integers(35, 85, patients), rng.random(patients) < 0.5, entry)
    exit_day = np.minimum(entry + np.ceil(rng.exponential(365.25 / _DROP_OUT, patients)).astype(int), LAST_DAY)
    died = np.zeros(patients, bool)
    had = {code: np.zeros(patients, bool) for code in CODES}
    had["diabetes"] = rng.random(patients) < 0.15

    events = []
    for number in range(patients):
        traits = {"age": int(people.age[number]), "sex": "male" if people.is_male[number] else "female"}
        events.append(_event("patient", number, traits=traits))
        if had["diabetes"][number]:
            events.append(_event("condition", number, code="diabetes", standing=True))
    for day in range(FIRST_DAY, LAST_DAY, _STEP):
        for outcome, hazard in _hazards(people, day, had["diabetes"], had["cough"]).items():  # death comes first
            comes_on = day + np.ceil(rng.exponential(365.25 / hazard)).astype(int)
            comes = (entry <= day) & (comes_on <= np.minimum(day + _STEP, exit_day))
            if outcome == "death":
                exit_day[comes] = comes_on[comes]
                died |= comes
                continue
            if outcome != "cough":
                comes &= ~had[outcome]
            had[outcome] = had[outcome] | comes
            for number in np.flatnonzero(comes):
                events.append(_event("condition", number, code=outcome, time=date_of(comes_on[number])))
    for number in range(patients):
        events.append(_event("observed", number, start=date_of(entry[number]), end=date_of(exit_day[number])))
        if died[number]:
            events.append(_event("death", number, time=date_of(exit_day[number])))
    return Cohort(people, events, had, is_present=(exit_day == LAST_DAY) & ~died)


def _event(kind, number, **fields):
    return {"type": kind, "patient_id": f"p{number}", **fields}


def true_risks(cohort, code, days):
    """Each patient's chance of the condition, before death, in the days after the last. It is worked out day by day."""
    # The chances of being alive and still without the condition: with diabetes, and without it.
    diabetic = cohort.had["diabetes"].astype(float)
    other = 1 - diabetic
    risk = np.zeros(len(other))
    for day in range(LAST_DAY, LAST_DAY + days):
        high = _hazards(cohort.people, day, True, cohort.had["cough"])
        low = _hazards(cohort.people, day, False, cohort.had["cough"])
        risk += (diabetic * high[code] + other * low[code]) / 365.25
        newly_diabetic = 0 if code == "diabetes" else other * low["diabetes"] / 365.25
        diabetic += newly_diabetic - diabetic * (high[code] + high["death"]) / 365.25
        other -= newly_diabetic + other * (low[code] + low["death"]) / 365.25
    return risk
