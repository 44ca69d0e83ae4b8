"""A cohort in which other events have known effects on constant hazards, and the true risks in it.

Low HDL raises the hazard of a stroke, steroids triple that of a fracture, and a scan says nothing. Steroids also double
the rate of emergency visits. Those come under 4,000 codes, so that none is common enough to be a predictor.
"""

from typing import NamedTuple

import numpy as np

from harm_stream.feeds.outcome_file import outcomes_in
from harm_stream.records.times import date_of, moment

FIRST_DAY = moment("2018-01-01").day
LAST_DAY = moment("2020-12-31").day
OUTCOMES = outcomes_in(
    {
        "outcomes": {
            "stroke": {"codes": ["stroke"]},
            "fracture": {"codes": ["fracture"]},
            "acute": {"type": "visit", "codes": ["ER*"], "first_onset": False},
        }
    }
)
_EMERGENCY_CODES = 4000


class KnownCohort(NamedTuple):
    events: list
    hazards: dict  # a year, by outcome, for each patient

    def true_risks(self, outcome, days):
        return -np.expm1(-self.hazards[outcome] * days / 365.25)


def simulate(patients, seed=0):
    rng = np.random.default_rng(seed)
    hdl_score = rng.normal(size=patients)
    has_steroids = rng.random(patients) < 0.25
    hazards = {
        "stroke": 0.06 * np.exp(-0.6 * hdl_score),
        "fracture": np.where(has_steroids, 0.15, 0.05),
        "cough": np.full(patients, 0.1),
        "acute": np.where(has_steroids, 0.3, 0.15),
    }
    events = []
    for number in range(patients):
        own = [{"type": "observed", "start": date_of(FIRST_DAY), "end": date_of(LAST_DAY)}]
        hdl = round(50 * np.exp(0.25 * hdl_score[number]))
        before = date_of(FIRST_DAY - int(rng.integers(700)))
        own.append({"type": "measurement", "code": "HDL", "value": hdl, "unit": "mg/dL", "time": before})
        if has_steroids[number]:
            own.append({"type": "drug", "code": "8640", "display": "prednisone", "time": before})
        if rng.random() < 0.3:
            own.append({"type": "procedure", "code": "scan", "time": before})
        for outcome, hazard in hazards.items():
            days = FIRST_DAY + np.ceil(rng.exponential(365.25 / hazard[number], 8).cumsum()).astype(int)
            days = days[days <= LAST_DAY].tolist()
            if outcome == "acute":
                code = f"ER{rng.integers(_EMERGENCY_CODES)}"
                own += [{"type": "visit", "code": code, "time": date_of(day)} for day in days]
            else:
                own += [{"type": "condition", "code": outcome, "time": date_of(day)} for day in days[:1]]
        events += [{**event, "patient_id": f"p{number}"} for event in own]
    return KnownCohort(events, hazards)
