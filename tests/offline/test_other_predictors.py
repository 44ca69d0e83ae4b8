"""Which other events become predictors, and how their values are scored."""

import math

import numpy as np
import pytest
from scipy.stats import norm

from harm_offline.cohort.event_table import pack
from harm_offline.cohort.other_predictors import choose_predictors, count_others
from harm_stream.model.other_events import PredictorCoding
from harm_stream.records.events import make_event, row_key
from harm_stream.records.population import Population
from tests.support.events import event


def creatinine(patient, value, unit, **fields):
    return event("measurement", f"p{patient}", code="creatinine", value=value, unit=unit, **fields)


def predictors_of(events):
    table = pack(Population.of(map(make_event, events)).records())
    return choose_predictors(count_others(table.others), {}, say=print)


@pytest.fixture(scope="module")
def score():
    """Half of a cohort is measured in each unit, and one patient's result is mistyped."""
    values = np.exp(0.3 * norm.ppf((np.arange(1000) + 0.5) / 1000)).tolist()
    events = [creatinine(patient, value, "mg/dL") for patient, value in enumerate([*values, 1e9])]
    events += [creatinine(2000 + patient, 88.4 * value, "µmol/L") for patient, value in enumerate(values)]
    coding = PredictorCoding(predictors_of(events))
    return lambda value, unit, **fields: coding.score_of(make_event(creatinine(0, value, unit, **fields)).report())


def test_one_result_has_one_score_in_either_unit(score):
    assert score(math.exp(0.3), "mg/dl") == pytest.approx(1, abs=0.02)
    assert score(88.4 * math.exp(0.3), "umol/L") == pytest.approx(1, abs=0.02)


def test_a_value_with_no_unit_is_not_taken_for_one_in_the_usual_unit(score):
    assert math.isnan(score(1.0, None))


def test_an_extreme_value_counts_as_the_highest_usual_one_and_a_wild_one_not_at_all(score):
    assert score(6, "mg/dL") == score(2.1, "mg/dL") < 2.4
    assert math.isnan(score(88.4, "mg/dL"))


def test_a_result_past_a_limit_is_scored_beyond_the_limit(score):
    assert score(0.8, "mg/dL", comparator="<") < score(0.8, "mg/dL") < score(0.8, "mg/dL", comparator=">")


def test_a_code_needs_ten_patients_however_many_results_one_has():
    one_patient = [creatinine(0, value, "mg/dL") for value in range(50)]
    ten_patients = [event("drug", f"p{patient}", code="metformin") for patient in range(10)]
    assert [(one.key, one.patients) for one in predictors_of(one_patient + ten_patients)] == [
        (row_key("drug", None, "metformin"), 10)
    ]
