"""Events as their JSON would parse, and a short form of a chart to compare with."""


def event(kind, patient_id, **fields):
    return {"type": kind, "patient_id": patient_id, **fields}


def report(patient_id, encounter_id, code, time=None, **fields):
    return event("condition", patient_id, encounter_id=encounter_id, code=code, time=time, **fields)


def merge(patient_id, into):
    return event("merge", patient_id, into=into)


def unmerge(patient_id, survivor):
    return event("unmerge", patient_id) | {"from": survivor}


def erase(patient_id):
    return event("erase", patient_id)


def visits(record):
    """Each visit's time and codes, in the record's order."""
    return [(one.time, *(report.code for report in one.reports)) for one in record.with_reports()]
