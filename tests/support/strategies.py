"""Feeds over so few names that corrections and repeats keep meeting."""

from hypothesis import strategies as st

from testbed.faults import CODES

_code = st.sampled_from(CODES)
_time = st.sampled_from([None, "2024", "2024-01-10", "2024-01-20T08:00", "2024-02", "2024-03-01T23:00-05:00"])
_standing = st.sampled_from([False] * 7 + [True])


def feeds(patients=("p00",), encounters=5, size=40):
    patient = st.sampled_from(patients)
    place = {"encounter_id": st.sampled_from([None, *(f"e{k}" for k in range(encounters))]), "time": _time}

    def event(kind, **fields):
        return st.fixed_dictionaries({"type": st.just(kind), "patient_id": patient, **fields})

    report = st.fixed_dictionaries({"code": _code, "time": _time, "standing": _standing})
    kinds = [event("condition", code=_code, standing=_standing, **place) for _ in range(5)]
    kinds += [
        event("retract", code=_code, **place),
        event("replace", conditions=st.lists(report, max_size=4), **place),
        event("cancel", **place),
        event("patient", traits=st.fixed_dictionaries({"sex": st.sampled_from(["male", "female", None])})),
        event("observed", start=st.sampled_from(["2023", "2024-01-15"]), end=st.sampled_from([None, "2024-02"])),
    ]
    if len(patients) > 1:
        kinds += [event("merge", into=patient), event("erase")]
    return st.lists(st.sampled_from(kinds).flatmap(lambda kind: kind), min_size=1, max_size=size)


def other_events(patient="p00", encounters=5, size=15):
    """Their encounters and source ids meet those of `feeds`."""

    def event(kind, code, **fields):
        encounter_id = st.sampled_from([None, *(f"e{number}" for number in range(encounters))])
        shared = {"encounter_id": encounter_id, "time": _time, "source_id": st.sampled_from([None, None, "s0", "s1"])}
        fixed = {"type": st.just(kind), "patient_id": st.just(patient), "code": st.just(code)}
        return st.fixed_dictionaries(fixed | shared | fields)

    result = {"value": st.sampled_from([35, 60, 1e6]), "comparator": st.sampled_from([None, "<"])}
    kinds = [
        event("visit", "office"),
        event("drug", "metformin", end=st.sampled_from([None, "2024-06"])),
        event("measurement", "hdl", unit=st.sampled_from(["mg/dL", "mmol/L"]), **result),
        event("procedure", CODES[0]),
    ]
    return st.lists(st.one_of(kinds), max_size=size)
