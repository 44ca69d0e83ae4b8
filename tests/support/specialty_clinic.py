"""A small clinic in which the kind of visit, a drug and a low result each bring conditions of their own."""

import numpy as np

from harm_stream.records.times import date_of, day_of
from testbed.command import condition
from tests.support.events import event

AT_VISIT = {
    "eye": ["cataract", "glaucoma", "stye"],
    "skin": ["eczema", "acne", "wart"],
    "emergency": ["fracture", "burn", "sprain"],
    "office": ["cough", "fever", "headache"],
}
AFTER_STATIN = "myalgia"
AFTER_LOW_HDL = "angina"
_FIRST_DAY = day_of("2023-01-01")


def clinic_events(patients=300, seed=0, dated=True, prefix="p"):
    """Each patient may get a statin, has an HDL, and then makes five visits a month apart."""
    rng = np.random.default_rng(seed)
    events = []
    for number in range(patients):
        patient = f"{prefix}{number:05}"
        takes_statin = rng.random() < 0.15
        hdl = round(rng.normal(50, 10))
        at = {"time": date_of(_FIRST_DAY)} if dated else {"encounter_id": "tests"}
        events.append(event("measurement", patient, code="hdl", display="HDL", value=hdl, unit="mg/dL", **at))
        if takes_statin:
            events.append(event("drug", patient, code="36567", display="simvastatin", **at))
        for visit in range(1, 6):
            at = {"time": date_of(_FIRST_DAY + 30 * visit)} if dated else {}
            kind = str(rng.choice(list(AT_VISIT)))
            code = str(rng.choice(AT_VISIT[kind]))
            if takes_statin and rng.random() < 0.4:
                code = AFTER_STATIN
            if hdl < 40 and rng.random() < 0.4:
                code = AFTER_LOW_HDL
            events.append(event("visit", patient, encounter_id=f"e{visit}", code=kind, **at))
            events.append(condition(patient, f"e{visit}", code, **at))
    return events


def of_types(events, *types):
    return [one for one in events if one["type"] in types]
