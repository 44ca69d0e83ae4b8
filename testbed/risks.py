"""One patient's risks, as a batch of one."""

from harm_stream.model.outcomes.eligibility import Exclusion
from harm_stream.model.risk.assessor import Assessor
from harm_stream.model.risk.listing import RiskLister
from harm_stream.model.risk_batch import RiskBatch, RiskChoices


def assess(snapshot, record, day, days, top=None):
    """The risks of conditions."""
    batch = RiskBatch(RiskLister(Assessor(snapshot)), None, RiskChoices(days, top))
    risks = batch.add(record, day)
    batch.compute()
    batch.finish()
    return risks


def forecasts(forecaster, record, day, days):
    """The risk of each named outcome that the patient is eligible for, with its factors, highest first."""
    patient = forecaster.describe(record, day)
    if isinstance(patient, Exclusion):
        return []
    eligible = [number for number in forecaster.with_risks if patient.exclusions[number] is None]
    answers = [forecaster.forecast(patient, number, days).answer for number in eligible]
    return sorted(answers, key=lambda answer: -answer.risk)
