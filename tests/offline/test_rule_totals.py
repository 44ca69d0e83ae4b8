import numpy as np
import pytest

from harm_offline.report.groups import Grouping, Level, crossings, summaries
from harm_offline.report.posteriors import EMPTY_LHS, PatientEstimates, Posteriors
from harm_offline.report.totals import sum_over_patients
from testbed.command import condition
from tests.support.cohorts import quick_snapshot, random_visits, records_of


def test_a_rules_totals_are_sums_of_its_patients_own_estimates_in_blocks_of_any_size(monkeypatch):
    people = [{"type": "patient", "patient_id": f"p{at}", "traits": {"arm": "xyz"[at % 3]}} for at in range(45)]
    standing = [condition(f"p{at}", None, "b", standing=True) for at in range(0, 45, 4)]
    events = [*people, *standing, *random_visits(45, 4)]
    snapshot = quick_snapshot(events, blend=False)
    posteriors = Posteriors(snapshot, records_of(events))
    monkeypatch.setattr("harm_offline.report.posteriors._BLOCK_NUMBERS", 12)
    assert len(list(posteriors.blocks(EMPTY_LHS, np.arange(6)))) == 2

    for lhs in range(7):
        rhs = posteriors.held_for(lhs, min_patients=1)
        totals = sum_over_patients(posteriors, lhs, rhs)
        own = [posteriors.estimates(lhs, column) for column in rhs]
        assert totals.patients.tolist() == [len(one.patient) for one in own]
        assert totals.patients_held.tolist() == [np.count_nonzero(one.confidence) for one in own]
        assert totals.means == pytest.approx([one.posterior_mean.sum() for one in own])
    assert len(posteriors.estimates(EMPTY_LHS, snapshot.conditions.index("b")).patient) == 45 - len(standing)


def test_a_groups_box_has_the_mean_and_the_quantiles_of_its_members():
    rng = np.random.default_rng(0)
    arm = rng.integers(-1, 2, 200)  # -1 is a level that is hidden
    site = np.minimum(np.arange(200) // 98, 2)  # the last has four patients
    groupings = [Grouping("arm", [Level("", 0)] * 2, arm), Grouping("site", [Level("", 0)] * 3, site)]
    estimates = PatientEstimates(np.arange(50, 200), rng.random(150), rng.random(150))

    found = summaries(estimates, crossings(groupings, 200), min_patients=5)
    assert [group.patients for group in found[""]] == [150]
    assert [group.levels for group in found["0,1"]] == [[0, 0], [0, 1], [1, 0], [1, 1]]
    for group in found["0,1"]:
        inside = (arm[50:] == group.levels[0]) & (site[50:] == group.levels[1])
        for box, values in ((group.model, estimates.posterior_mean[inside]), (group.raw, estimates.confidence[inside])):
            assert box == pytest.approx([values.mean(), *np.quantile(values, [0.05, 0.25, 0.75, 0.95])], rel=5e-3)
