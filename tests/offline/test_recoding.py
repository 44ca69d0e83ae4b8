"""Which conditions a fit or a refit learns, and when a refit refuses the feed."""

from collections import Counter

import pytest

from harm_offline.recoding import for_first_fit, for_refit
from harm_offline.refit.feed_gate import check_feed, count_feed
from harm_stream.errors import RefusedError
from harm_stream.model.matching.settings import Matching
from harm_stream.records.codes import ICD_9_CM, ICD_10_CM, SNOMED
from harm_stream.records.events import Report
from harm_stream.records.events import condition_key as key
from harm_stream.records.times import date_of
from tests.support.cohorts import records_of


def learned_as(recoding, system, code):
    report = recoding(Report(code, system))
    return report and report.key


def test_a_first_fit_takes_two_spellings_of_a_code_as_the_commoner():
    reports = Counter({"4019": 5, key(ICD_9_CM, "401.9"): 2, "401.1": 1})
    recoding = for_first_fit(Matching(bare_system=ICD_9_CM), reports)
    assert [learned_as(recoding, ICD_9_CM, "401.9"), learned_as(recoding, None, "401.1")] == ["4019", "401.1"]


@pytest.mark.parametrize(
    ("system", "code", "learned"),
    [
        (None, "401.9", "401"),
        (ICD_10_CM, "I10", "401"),
        (ICD_9_CM, "428.0", "heart"),
        (ICD_9_CM, "274.00", "274"),  # new, and as coarse as the others
        (None, "2749", "274"),
        (ICD_10_CM, "L40.0", key(ICD_10_CM, "L40")),
        (ICD_10_CM, "E11.319", "250"),  # it also leads to 362, which is not fitted
        (ICD_10_CM, "I25.119", "heart"),
        (None, "gout", "gout"),
        (SNOMED, "38341003", None),  # it is 401, but nothing says so
    ],
)
def test_a_refit_learns_new_conditions_and_no_twins(icd_snapshot, system, code, learned):
    recoding = for_refit(icd_snapshot.matcher, [key(system, code)], learns_any_system=False)
    assert learned_as(recoding, system, code) == learned


def test_a_forced_refit_learns_a_foreign_systems_codes(icd_snapshot):
    recoding = for_refit(icd_snapshot.matcher, [key(SNOMED, "38341003")], learns_any_system=True)
    assert learned_as(recoding, SNOMED, "38341003") == key(SNOMED, "38341003")


def checked(snapshot, new_code, *, observed_for=30, patients=100, fits_risks=True):
    """Each patient has ten old reports, and one from ten days after the snapshot's data."""
    end = snapshot.risk.last_day
    events = []
    for number in range(patients):
        base = {"type": "condition", "patient_id": f"p{number}"}
        period = {"type": "observed", "start": date_of(end - 100), "end": date_of(end + observed_for)}
        events += [base | period, base | new_code | {"time": date_of(end + 10)}]
        events += [base | {"code": "401", "time": date_of(end - ago)} for ago in range(1, 11)]
    check_feed(snapshot, count_feed(records_of(events), end, assume=False), fits_risks=fits_risks)
    return "passed"


def test_the_gate_refuses_when_new_reports_are_unmatched_though_they_are_few_of_all(icd_snapshot):
    snomed = {"code": "38341003", "system": "SNOMED CT"}
    with pytest.raises(RefusedError, match=r"100 of 100 reports .* SNOMED CT \(100\)") as refusal:
        checked(icd_snapshot, snomed)
    assert "38341003" not in str(refusal.value)  # a refit logs it
    assert checked(icd_snapshot, snomed, patients=20) == "passed"
    assert checked(icd_snapshot, {"code": "I10", "system": "ICD-10-CM"}) == "passed"


def test_the_gate_refuses_when_new_reports_are_outside_every_observed_period(icd_snapshot):
    with pytest.raises(RefusedError, match=r"100 of the 100 reports after .* outside every observed period"):
        checked(icd_snapshot, {"code": "401"}, observed_for=0)
    assert checked(icd_snapshot, {"code": "401"}, observed_for=0, fits_risks=False) == "passed"
