"""A cohort like a survey's panel, in which no rate ever changes.

Everyone enters on one day and stays. Patients differ in how much care they use, and enter with chronic conditions that
are not yet on record. So first onsets fall as the record fills, though each patient's reports come at a steady rate.
"""

import numpy as np

from harm_stream.records.times import date_of, moment

FIRST_DAY = moment("2011-01-01").day
LAST_DAY = moment("2012-12-31").day
_CONDITIONS = 100
_PASSING_REPORTS = 0.6  # a year, for a typical patient of 40
_CHRONIC_CONDITIONS = 0.8  # that such a patient has


def simulate(patients, seed=0):
    """Its events."""
    rng = np.random.default_rng(seed)
    age = rng.integers(0, 85, patients)
    use_of_care = rng.gamma(0.8, 1 / 0.8, patients) * np.exp((age - 40) / 60)
    commonness = 1 / np.arange(3, _CONDITIONS + 3)
    proneness = np.outer(use_of_care, commonness / commonness.sum())
    is_chronic = rng.random(proneness.shape) < _CHRONIC_CONDITIONS * proneness
    reports_a_year = _PASSING_REPORTS * proneness + is_chronic * rng.lognormal(0.5, 1, proneness.shape)
    reports = rng.poisson(reports_a_year * (LAST_DAY - FIRST_DAY) / 365)
    cells = np.repeat(np.arange(reports.size), reports.ravel())
    days = rng.integers(FIRST_DAY, LAST_DAY + 1, len(cells))

    events = []
    for number in range(patients):
        patient = {"patient_id": f"p{number}"}
        events.append({"type": "patient", **patient, "traits": {"age": int(age[number])}})
        events.append({"type": "observed", **patient, "start": date_of(FIRST_DAY), "end": date_of(LAST_DAY)})
    for day, cell in sorted(zip(days.tolist(), cells.tolist(), strict=True)):
        number, condition = divmod(cell, _CONDITIONS)
        events.append({"type": "condition", "patient_id": f"p{number}", "code": f"c{condition}", "time": date_of(day)})
    return events
