"""What is said when an input's other events are not like those that the snapshot was fitted with."""

import pytest
from msgspec.structs import replace

from harm_offline.refit.feed_gate import check_feed, count_feed, notes_on_feed
from harm_stream.errors import RefusedError
from harm_stream.model.matching.unmatched_others import OthersWatch, UnmatchedOthers
from harm_stream.model.other_events import OtherPredictor, Scale
from harm_stream.records.events import Condition, row_key
from harm_stream.records.times import day_of
from tests.support.cohorts import records_of
from tests.support.worklists import report

METFORMIN = row_key("drug", None, "metformin")
HDL = row_key("measurement", None, "hdl")
USUAL = {(METFORMIN, None): 50, (HDL, "mg/dL"): 50}


@pytest.fixture(scope="module")
def snapshot(outcome_snapshot):
    scales = {"mg/dl": Scale([30, 90], [-2, 2], (0, 300))}
    others = [OtherPredictor(METFORMIN, 300), OtherPredictor(HDL, 300, scales=scales)]
    return replace(outcome_snapshot, others=others, source=replace(outcome_snapshot.source, encounters=1000))


@pytest.mark.parametrize(
    ("others", "reports", "said"),
    [
        (USUAL, 1000, None),
        ({}, 1, "fitted with drugs and measurements, and the input has none. Risks are then too low"),
        ({(METFORMIN, None): 50}, 1000, "fitted with measurements, and the input has none"),
        ({(METFORMIN, None): 1}, 5, None),
        (USUAL | {(HDL, "mmol/L"): 51}, 1000, "most values of hdl (fitted in mg/dl) are in a unit"),
        (USUAL | {(HDL, "mmol/L"): 49, (HDL, None): 90}, 1000, None),
        ({(row_key("drug", "x", "1"), None): 50, (HDL, "mg/dL"): 50}, 1000, "none of the input's drugs has a code"),
        (USUAL | {(row_key("visit", None, "office"), None): 1}, 1000, "visits are not among the predictors"),
    ],
)
def test_each_mismatch_is_named(snapshot, others, reports, said):
    found = UnmatchedOthers(snapshot, others, reports).mismatches()
    assert [said in str(one) for one in found] == ([True] if said else [])


def test_a_stream_is_told_once(snapshot):
    watch = OthersWatch(snapshot)
    (told,) = (one for _ in range(500) for one in watch.note(Condition(patient_id="p", code="I10")))
    assert "--other-events" in told.remedy


def feed_counts(measured_on, unit="mg/dL"):
    events = [report(f"p{number}", "I10", "2024-02-01") for number in range(60)]
    events.append({"type": "drug", "patient_id": "p1", "code": "metformin", "time": "2024-02-01"})
    result = {"type": "measurement", "patient_id": "p1", "code": "hdl", "value": 1, "unit": unit}
    events += [result | {"time": time} for time in measured_on]
    return count_feed(records_of(events), day_of("2024-01-01"), assume=False)


@pytest.mark.parametrize(("measured_on", "cause"), [([], "^snapshot"), (["2023-01-01"], "dated after its data")])
def test_the_gate_refuses_a_feed_that_lacks_a_type_or_has_stopped_sending_it(snapshot, measured_on, cause):
    with pytest.raises(RefusedError, match=f"{cause}.* fitted with measurements.*--other-events.*--force"):
        check_feed(snapshot, feed_counts(measured_on), fits_risks=False)


def test_the_gate_lets_a_refit_learn_a_new_unit(snapshot):
    counts = feed_counts(["2024-02-01"], unit="mmol/L")
    check_feed(snapshot, counts, fits_risks=False)
    (note,) = notes_on_feed(snapshot, counts)
    assert "most values of hdl" in note
