"""A prediction as a FHIR R4 RiskAssessment.

The resource's `probability` and `when` mean the chance of an outcome in a period. A risk by a date sets both. A
score is not that, so it is given only in words.
"""

import re
from typing import Any

from harm_stream.feeds.identity import Identity
from harm_stream.model.prediction import Prediction, Recommendation, Risk, Risks
from harm_stream.model.reasons import CAUTION, RISK_CAUTION
from harm_stream.model.risk import wording
from harm_stream.records.authorities import joined
from harm_stream.records.record import Record
from harm_stream.stream.wording import explain, headed_lists

_FHIR_ID = re.compile(r"[A-Za-z0-9.-]{1,64}")
_OID = re.compile(r"[0-2](\.\d+)+")
_URI = re.compile(r"[a-z][a-z\d+.-]*:\S+")


def risk_assessment(prediction: Prediction, subject: dict[str, Any], ordered: bool) -> dict[str, Any]:
    """Build the resource. `ordered` says whether the snapshot's rules count the order within an encounter."""
    resource: dict[str, Any] = {"resourceType": "RiskAssessment"}
    if prediction.id != "current":  # one that was asked for over HTTP answers no event, so it has no id of its own
        resource["identifier"] = [{"value": prediction.id}]
    resource["status"] = "final"
    resource["method"] = {"text": f"harm-stream, snapshot {prediction.snapshot}"}
    resource["subject"] = subject
    outcomes = _outcomes(prediction, ordered)
    if prediction.risks:
        outcomes += _risk_outcomes(prediction.risks)
    if outcomes:  # FHIR allows no empty array
        resource["prediction"] = outcomes
    resource["note"] = [{"text": CAUTION}]
    if prediction.risks:
        resource["note"].append({"text": RISK_CAUTION})
    return resource


def subject_of(record: Record, identity: Identity) -> dict[str, Any]:
    """A record number is not a FHIR id: as a reference, it would name nobody, or somebody else."""
    is_number = identity.is_set or record.authority is not None
    if not is_number and _FHIR_ID.fullmatch(record.patient_id):
        return {"reference": f"Patient/{record.patient_id}"}
    value, authority = identity.identifier_of(record.patient_id)
    identifier: dict[str, Any] = {"value": value}
    names = joined(authority, record.authority or "").split("&")
    systems = [name for name in names if _URI.fullmatch(name)]
    systems += [f"urn:oid:{name}" for name in names if _OID.fullmatch(name)]
    if systems:
        identifier["system"] = systems[0]
    elif names[0]:
        identifier["assigner"] = {"display": names[0]}
    return {"type": "Patient", "identifier": identifier}


def _outcomes(prediction: Prediction, ordered: bool) -> list[dict[str, Any]]:
    outcomes = []
    for heading, recommendations in headed_lists(prediction):
        for rank, recommendation in enumerate(recommendations, start=1):
            rationale = f"{heading}: rank {rank}. {explain(recommendation, ordered)}"
            outcomes.append({"outcome": _codeable_concept(recommendation), "rationale": rationale})
    return outcomes


def _risk_outcomes(risks: Risks) -> list[dict[str, Any]]:
    """R4 defines `probabilityDecimal` as a percentage, from 0 to 100."""
    period = {"start": wording.date_after(risks, days=1), "end": wording.date_after(risks, risks.days)}
    return [
        {
            "outcome": _codeable_concept(risk),
            "probabilityDecimal": round(100 * risk.risk, 6),
            "whenPeriod": period,
            "rationale": f"{wording.heading(risks)}: {wording.percent(risk.risk)}. {wording.explain(risk)}",
        }
        for risk in risks.conditions
    ]


def _codeable_concept(condition: Recommendation | Risk) -> dict[str, Any]:
    # FHIR takes only single spaces in a code, and only a URI as a system.
    coding = {"code": " ".join(condition.code.split())}
    if condition.system and _URI.fullmatch(condition.system):
        coding["system"] = condition.system
    display = (condition.display or "").strip()
    return {"coding": [coding], "text": display or condition.code}
