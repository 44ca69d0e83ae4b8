"""The ratios, against a plain Cox likelihood and against trials whose truth is known."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from harm_offline.comparison import compare_levels
from harm_stream.records.events import Condition, Observed, Patient
from harm_stream.records.population import Population
from harm_stream.records.times import date_of
from testbed.known_ratios import FIRST_DAY, MIXED_RATIOS, KnownRatios


def test_the_raw_ratio_maximises_coxs_likelihood_with_gaps_late_entry_strata_and_history():
    rng = np.random.default_rng(0)
    events = []
    days_at_risk = []  # (stratum, time since entry, is treated, is a case)
    for number in range(300):
        name = f"p{number}"
        is_treated, site, had_before = (rng.random(3) < (0.5, 0.5, 0.3)).tolist()
        entry = FIRST_DAY + int(rng.integers(100))
        gap, back, end = np.sort(rng.choice(60, 3, replace=False)).tolist()
        given = int(rng.integers(-20, 20))
        start = back if gap <= given < back else max(0, given + 1)
        onset = start + int(rng.exponential(20 if is_treated else 40))
        events += [
            Patient(patient_id=name, traits={"arm": is_treated, "site": site}),
            Observed(patient_id=name, start=date_of(entry), end=date_of(entry + gap)),
            Observed(patient_id=name, start=date_of(entry + back), end=date_of(entry + end)),
            Condition(patient_id=name, code="cough", time=date_of(entry + given)),
            Condition(patient_id=name, code="rash", time=date_of(entry + onset)),
            *[Condition(patient_id=name, code="rash", time="1999")] * had_before,
        ]
        days = [day for day in range(end + 1) if given < day <= onset and not gap < day < back]
        days_at_risk += [(2 * site + had_before, day, is_treated, day == onset) for day in days]
    stratum, time, treated, is_case = np.array(days_at_risk).T
    risk_sets = [(stratum == stratum[case]) & (time == time[case]) for case in np.flatnonzero(is_case)]

    def minus_log_likelihood(log_ratio):
        hazard = np.exp(log_ratio * treated)
        return sum(np.log(hazard[members].sum()) for members in risk_sets) - log_ratio * (treated @ is_case)

    records = Population.of(events).records()
    (found,) = compare_levels(records, "arm", "false", given=["cough"], adjust=["site"]).contrasts
    assert found.raw_ratio == pytest.approx(np.exp(minimize_scalar(minus_log_likelihood).x), rel=0.001)
    assert (found.cases, found.days_at_risk) == (treated @ is_case, treated.sum())


@pytest.mark.parametrize("design", [{}, {"follow_up": False, "hazards": (0.03, 0.16)}], ids=["rates", "shares"])
def test_the_intervals_cover_planted_ratios_of_differing_sizes(design):
    trials = [KnownRatios(400, seed, 2 * MIXED_RATIOS, conditions=30, **design) for seed in range(12)]
    assert 0.85 <= np.mean([trial.covered() for trial in trials]) <= 0.95


def test_leaving_sooner_makes_no_finding_where_cases_per_day_would():
    comparison = KnownRatios(3000, seed=0, conditions=20, hazards=(0.2, 0.4)).compared()
    by_day = [
        one.cases / one.days_at_risk / (one.reference_cases / one.reference_days_at_risk)
        for one in comparison.contrasts
    ]
    assert np.median(by_day) > 1.3
    assert np.median([one.ratio for one in comparison.contrasts]) == pytest.approx(1, abs=0.06)
    assert comparison.findings == []


def test_both_harm_and_protection_are_found():
    comparison = KnownRatios(1000, seed=0, ratios=(3, 0.3), conditions=20, hazards=(0.2, 0.4)).compared()
    assert {one.key: one.ratio > 1 for one in comparison.findings} == {"c0": True, "c1": False}
    assert "of 20 conditions, 1 came more often and 1 less often" in comparison.verdict()


def test_an_effect_in_one_subgroup_is_found_among_those_given_its_code():
    trial = KnownRatios(3000, seed=0, ratios=(4,), conditions=20, hazards=(0.1, 0.2), subgroup=0.1)
    (found,) = trial.compared(given=["hypertension"]).findings
    assert found.key == "c0"
    assert found.low < 4 < found.high
    assert next(one for one in trial.compared().contrasts if one.key == "c0").high < 2


@pytest.mark.parametrize("confounder", ["age", "weight"])
def test_adjusting_removes_a_finding_that_another_trait_made(confounder):
    rng = np.random.default_rng(0)
    events = []
    for number, value in enumerate(rng.uniform(40, 90, 1500).tolist()):
        chance = (value - 35) / 60
        arm = "drug" if rng.random() < chance else "placebo"
        events.append(Patient(patient_id=f"p{number}", traits={"arm": arm, confounder: value}))
        if rng.random() < chance**2:
            events.append(Condition(patient_id=f"p{number}", code="gout"))
    records = Population.of(events).records()
    assert compare_levels(records, "arm", "placebo").findings
    assert not compare_levels(records, "arm", "placebo", adjust=[confounder]).findings


def test_a_rare_conditions_ratio_is_shrunk_and_its_interval_stays_wide():
    comparison = KnownRatios(300, seed=0, hazards=(0.005, 0.02)).compared()
    lone = [one for one in comparison.contrasts if (one.cases, one.reference_cases) == (1, 0)]
    assert lone
    assert all(one.raw_ratio == np.inf and one.low < 0.6 and 1 < one.ratio < 3 < one.high for one in lone)
