"""The cohort's evidence for a recommendation, against a recount of the events."""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pytest

from harm_stream import Predictor
from harm_stream.model.facts import Facts
from harm_stream.model.prediction import Recommendation, Rule, Term
from harm_stream.model.reasons import main_reason, reason
from harm_stream.model.snapshot import decode_snapshot, encode_snapshot
from testbed.command import condition
from tests.support.cohorts import quick_snapshot

CODES = [f"c{number}" for number in range(20)]
FOLLOW_CHANCES = {("c0", "c1"): 0.3, ("c2", "c3"): 0.6}
RARE_PATIENTS = {("rare3", "after3"): 3, ("rare4", "after4"): 4, ("rare5", "after5"): 5}


class Encounter(NamedTuple):
    patient: str
    codes: list[str]


def draw_encounters():
    rng = np.random.default_rng(0)
    encounters = []
    for patient in np.repeat(np.arange(800), 5):
        codes = rng.choice(CODES, 2, replace=False).tolist()
        for (lhs, rhs), chance in FOLLOW_CHANCES.items():
            if lhs in codes and rhs not in codes and rng.random() < chance:
                codes.append(rhs)
        encounters.append(Encounter(f"p{patient}", codes))
    for pair, patients in RARE_PATIENTS.items():
        # Each has it twice, so that counting encounters in place of patients would pass five.
        encounters += [Encounter(f"p{patient}", list(pair)) for patient in range(patients)] * 2
    return encounters


ENCOUNTERS = draw_encounters()


@pytest.fixture(scope="module", params=["ordered", "co-occurring"])
def fitted(request, compiled):
    events = [condition(one.patient, str(number), code) for number, one in enumerate(ENCOUNTERS) for code in one.codes]
    return decode_snapshot(encode_snapshot(quick_snapshot(events, pairing=request.param)))


def recount(snapshot):
    """For each (lhs, rhs), the patient of every encounter in which the rule held."""
    held = defaultdict(list)
    for patient, codes in ENCOUNTERS:
        for position, lhs in enumerate(codes):
            earlier = [] if snapshot.settings.pairing == "ordered" else codes[:position]
            for rhs in earlier + codes[position + 1 :]:
                held[lhs, rhs].append(patient)
    return held


def offered_after(snapshot, lhs):
    ranked = Predictor(snapshot, top=100).feed(condition("new", "e", lhs)).this_encounter
    return {entry.code: entry for entry in ranked}


def test_every_count_in_a_message_is_the_recount_or_is_hidden_under_five(fitted):
    held = recount(fitted)
    named = {}
    for lhs in fitted.conditions:
        for rhs, entry in offered_after(fitted, lhs).items():
            if entry.raised_by is not None:
                assert entry.raised_by.lhs == [lhs]
                named[lhs, rhs] = entry.raised_by.patients
    assert named.keys() >= {*FOLLOW_CHANCES, *RARE_PATIENTS}
    for pair, shown in named.items():
        patients = len(set(held[pair]))
        assert patients > 0
        assert shown == (patients if patients >= 5 else None)


@pytest.mark.parametrize(("lhs", "rhs"), FOLLOW_CHANCES)
def test_the_ratio_is_close_to_the_recount_where_there_is_much_evidence(fitted, lhs, rhs):
    with_lhs = sum(lhs in one.codes for one in ENCOUNTERS)
    usual = np.mean([rhs in one.codes for one in ENCOUNTERS])
    times = len(recount(fitted)[lhs, rhs]) / with_lhs / usual
    assert offered_after(fitted, lhs)[rhs].raised_by.times == pytest.approx(times, rel=0.1)


def test_a_snapshot_stores_each_count_of_five_or_more_and_no_smaller_one(fitted):
    recounted = [len(set(patients)) for patients in recount(fitted).values()]
    stored = fitted.rules.held_patients.tolist()
    assert min(recounted) < 5
    assert sorted(count for count in stored if count) == sorted(count for count in recounted if count >= 5)


@pytest.mark.parametrize(("size", "patients"), [(4, "fewer than 5"), (5, "5")])
def test_the_words_follow_the_pairing_and_hide_a_small_count(fitted, size, patients):
    facts = Facts(fitted.settings, visits=1).within_latest()
    verb = "Followed" if fitted.settings.pairing == "ordered" else "Came with"
    entry = offered_after(fitted, f"rare{size}")[f"after{size}"]
    sentence = main_reason(entry, facts)
    assert re.fullmatch(rf"{verb} rare{size} for {patients} patients, [\d.,]+ times as often as usual\.", sentence)
    assert sentence in reason(entry, facts)


def test_with_no_counts_of_the_cohort_the_main_reason_still_names_the_rule():
    rule = Rule(["cough"], y=0, n=0, pi=0.4, tau=2.0, mean=0.17, interval=(0.0, 0.6))
    entry = Recommendation(code="bronchitis", score=0.2, recurring=False, rule=rule, terms=[Term("rules", 1.5)])
    assert main_reason(entry, Facts()).startswith("Not yet reported after cough")
