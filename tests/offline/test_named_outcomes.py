"""Fitting named outcomes, in a cohort whose hazards are known."""

import numpy as np
import pytest

from harm_stream.errors import RefusedError
from harm_stream.model.settings import Settings
from harm_stream.records.events import make_event
from harm_stream.records.population import Population
from testbed import known_hazards
from testbed.known_outcomes import OUTCOMES, coverage, with_risks_alone
from testbed.risks import assess


def records_of(events):
    return Population.of(map(make_event, events)).records()


@pytest.mark.slow
def test_nine_in_ten_intervals_hold_the_true_risk():
    assert 0.85 <= np.mean(list(coverage(patients=2000, seeds=range(6)).values())) <= 0.95


def test_naming_outcomes_hardly_moves_the_risks_of_conditions():
    records = records_of(known_hazards.simulate(600).events)
    risks = []
    for outcomes in (None, OUTCOMES):
        fitted = with_risks_alone(records, Settings(outcomes=outcomes))
        assessed = (assess(fitted, record, known_hazards.LAST_DAY, 365, top=None) for record in records[:30])
        risks.append({(number, one.code): one.risk for number, some in enumerate(assessed) for one in some.conditions})
    assert risks[1] == pytest.approx(risks[0], rel=0.1)


def test_outcomes_are_refused_where_nobody_has_a_period_under_observation():
    records = records_of(event for event in known_hazards.simulate(100).events if event["type"] != "observed")
    with pytest.raises(RefusedError, match="periods of enrolment, or pass --risk"):
        with_risks_alone(records, Settings(outcomes=OUTCOMES))
