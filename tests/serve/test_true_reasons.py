"""Every sentence of every reason, against a recount of the patient's events. An unrecognised sentence fails."""

import html
import re
from datetime import date, timedelta
from functools import cache
from typing import NamedTuple

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from harm_stream import load_snapshot
from harm_stream.model.reasons import CAUTION, RISK_CAUTION
from harm_stream.records.codes import ICD_10_CM, SNOMED
from testbed.command import ROOT, condition
from tests.support.views import recommender_of, view_of


class Sent(NamedTuple):
    code: str
    system: str | None
    condition: str | None  # the code of the fitted condition that it means


FOREIGN = [Sent("38341003", SNOMED, None), Sent("apple", None, None)]
PLAIN = [Sent(code, None, code) for code in ("headache", "nausea", "hypertension", "cough")]
ICD = [Sent(code, ICD_10_CM, code) for code in ("J00", "I10", "E11.9", "R05.9")]
FINER = [Sent("J00.1", ICD_10_CM, "J00"), Sent("I10.1", ICD_10_CM, "I10"), Sent("I10.2", ICD_10_CM, "I10")]
# The first two have pairs as left-hand sides, and a repeat window of three days. The last has names and risks.
CODES = {"1": PLAIN + FOREIGN, "2": PLAIN + FOREIGN, "2/risk": ICD + FINER + FOREIGN}
TRAITS = [{}, {"eyes": "blue"}, {"sex": "unknown"}, {"sex": "male"}, {"age": 68}, {"age": 68, "sex": "female"}]
SYSTEM_NAMES = {SNOMED: "SNOMED CT", None: "no system"}
MOSTLY_UNMATCHED = "Most of this patient's history is in codes that the model cannot match."


@cache
def recommender(golden, pairing, ranker):
    snapshot = load_snapshot(ROOT / "tests" / "data" / "golden" / golden / "snapshot")
    return recommender_of(replace(snapshot, settings=replace(snapshot.settings, pairing=pairing)), ranker=ranker, top=6)


class Patient(NamedTuple):
    traits: dict
    standing: list[Sent]
    visits: list[tuple[int, list[Sent]]]  # each with its day

    def events(self):
        events = [{"type": "patient", "patient_id": "a", "traits": self.traits}]
        events += [condition("a", None, one.code, system=one.system, standing=True) for one in self.standing]
        for day, reports in self.visits:
            time = str(date(2024, 1, 1) + timedelta(day))
            events += [condition("a", time, one.code, system=one.system, time=time) for one in reports]
        return events


def patients(codes):
    reports = st.lists(st.sampled_from(codes), min_size=1, max_size=4, unique=True)
    visits = st.dictionaries(st.integers(0, 20), reports, max_size=6).map(lambda by_day: sorted(by_day.items()))
    standing = st.lists(st.sampled_from(codes), max_size=2, unique=True)
    return st.builds(Patient, st.sampled_from(TRAITS), standing, visits)


def conditions_of(reports):
    return list(dict.fromkeys(one.condition or one.code for one in reports))


def sentences(text):
    return re.split(r"(?<=\.) ", text)


class Truth:
    """What is so of a patient, worked out from their events alone. The `check` methods assert that words agree."""

    def __init__(self, patient, snapshot):
        self.patient = patient
        self.ordered = snapshot.settings.pairing == "ordered"
        self.names = {
            key.split("\x1f")[-1]: name for key, name in zip(snapshot.conditions, snapshot.displays, strict=True)
        }
        self.reports = [*patient.standing, *(one for _, reports in patient.visits for one in reports)]
        self.had = conditions_of(self.reports)
        self.standing = conditions_of(patient.standing)
        self.unmatched = [one for one in self.reports if one.condition is None]
        self.is_mostly_unmatched = 2 * len(self.unmatched) > len(self.reports)
        self.known_traits = [name for name in ("age", "sex") if patient.traits.get(name, "unknown") != "unknown"]

    def label(self, code):
        own = sorted({one.code for one in self.reports if one.condition == code})
        details = [code] if self.names.get(code) else []
        if own not in ([], [code]):
            details.append("sent as " + " and ".join(filter(None, [", ".join(own[:-1]), own[-1]])))
        return (self.names.get(code) or code) + (f" ({', '.join(details)})" if details else "")

    def read(self, words):
        """The conditions that some words name. Each must be one that the patient has had."""
        labels = {self.label(code): code for code in self.had}
        pairs = {f"{first} and {second}": [labels[first], labels[second]] for first in labels for second in labels}
        return [labels[words]] if words in labels else pairs[words]

    def counted(self, visits, window):
        """Each visit's conditions, without those that were counted in the last `window` days."""
        counted_on = {}
        counted = []
        for day, reports in visits:
            fresh = [code for code in conditions_of(reports) if day - counted_on.get(code, -99) > window]
            counted_on |= dict.fromkeys(fresh, day)
            counted += [fresh] if fresh else []
        return counted

    def count(self, lhs, rhs, visits, window):
        """In how many visits the rule held, and how many had its left-hand side."""
        with_lhs = [codes for codes in self.counted(visits, window) if set(lhs) <= set(codes)]
        held = [codes for codes in with_lhs if rhs in codes]
        if self.ordered:
            held = [codes for codes in held if all(codes.index(one) < codes.index(rhs) for one in lhs)]
        return len(held), len(with_lhs)

    def check_reason(self, sentence, code, in_latest):
        visits = self.patient.visits
        present = self.standing + (conditions_of(visits[-1][1]) if in_latest else [])
        verb, preposition = ("Followed", "after") if self.ordered else ("Came with", "with")
        repeats = r"(?:, not counting repeats within (?P<window>\d+) days)?"
        counts = r"(?:(?P<y>\d+) of this patient's (?P<n>\d+)|this patient's one) (?P<earlier>earlier )?visits?"
        own_record = rf"(?:Reported|{verb} (?P<lhs>.+)) in {counts}(?: with (?P<pronoun>it|both))?{repeats}\."
        from_others = r", so the estimate comes from others\."
        never = rf"Not yet reported(?: {preposition} (?P<lhs>.+))? by this patient{repeats}{from_others}"
        cohort = rf"{verb} (?P<lhs>.+) for (fewer than 5|[\d,]+) patients, [\d.,]+ times as often as usual\."

        if found := re.fullmatch(own_record, sentence):
            lhs = self.read(found["lhs"]) if found["lhs"] else []
            assert set(lhs) <= set(present)
            assert found["pronoun"] == [None, "it", "both"][len(lhs)]
            described = visits[:-1] if found["earlier"] else visits
            stated = (int(found["y"] or 1), int(found["n"] or 1))
            assert stated == self.count(lhs, code, described, int(found["window"] or 0))
        elif found := re.fullmatch(never, sentence):
            lhs = self.read(found["lhs"]) if found["lhs"] else []
            assert not self.is_mostly_unmatched
            assert self.count(lhs, code, visits, int(found["window"] or 0))[0] == 0
        elif found := re.fullmatch(cohort, sentence):  # tests/model/test_reasons.py recounts the cohort's figures
            assert set(self.read(found["lhs"])) <= set(present) & set(self.names)
        elif found := re.fullmatch(r"Raised by: (.+)\.", sentence):
            is_true = {
                "how common it is": code in self.names,
                "this patient's traits": self.known_traits,
                "the rules that apply": present,
                "what this encounter holds": in_latest,
                "this patient's earlier conditions": visits[:-1] if in_latest else visits,
                "this patient's history of it": code in self.had,
                "how recently it was reported": code in self.had,
            }
            assert all(is_true[term] for term in found[1].split("; ")), sentence
        elif found := re.fullmatch(r"Ranking score [\d.e-]+(?:, (.+))?\.", sentence):
            self.check_history(found[1], code, "recurring", "first time")
        else:
            assert sentence == "The estimate comes from other patients."
            assert self.is_mostly_unmatched

    def check_risk_reason(self, sentence, code):
        if found := re.fullmatch(r"Typical(?: for this (.+))?, (.+): (?:under |over )?[\d.]+%\.", sentence):
            assert found[1] == (" and ".join(self.known_traits) or None)
            peers = None if found[2] == "with no matched report of it" else found[2]
            self.check_history(peers, code, "among those who have had it", "among those who have not had it")
        else:
            found = re.fullmatch(r"Raised by (.+)\.", sentence)
            assert found, sentence
            for factor in found[1].split("; "):
                words, times = factor.split(" ×")
                assert len(self.read(words)) == 1 and float(times) > 1

    def check_history(self, words, code, again, first):
        assert words == (again if code in self.had else None if self.is_mostly_unmatched else first)

    def check_notice(self, notice):
        if not self.unmatched:
            assert notice is None
            return
        extent, systems, *harm = sentences(notice)
        assert extent == MOSTLY_UNMATCHED.replace("Most", "Most" if self.is_mostly_unmatched else "Some")
        named = systems.removeprefix("Their systems: ").removesuffix(".").split(" and ")
        assert sorted(named) == sorted({SYSTEM_NAMES[one.system] for one in self.unmatched})
        assert len(harm) == self.is_mostly_unmatched


def check_chart(chart, truth):
    truth.check_notice(chart["unmatched_notice"])
    for name, reasons in chart["reasons"].items():
        in_latest = name == "this_encounter" and bool(truth.patient.visits)
        for entry, words in zip(chart["prediction"][name], reasons, strict=True):
            code = entry["code"]
            lhs = " and ".join(map(truth.label, entry["rule"]["lhs"])) or "any encounter"
            assert words["label"] == truth.label(code)
            assert words["rule_name"] == f"{lhs} → {truth.label(code)}"
            truth.check_history(words["history"], code, "recurring", "first time")
            terms = words["terms"] and f"Raised by: {'; '.join(words['terms'])}."
            for sentence in filter(None, [words["rule"], words["raised_by"], terms]):
                truth.check_reason(sentence, code, in_latest)
    if panel := chart["risks"]:
        for risk, words in zip(panel["risks"]["conditions"], panel["words"], strict=True):
            assert words["label"] == truth.label(risk["code"])
            for sentence in sentences(words["reasons"]):
                truth.check_risk_reason(sentence, risk["code"])


def check_cards(cards, truth):
    code_of = {truth.label(code): code for code in [*truth.names, *truth.had]}
    assert (cards[0]["indicator"] == "warning") == truth.is_mostly_unmatched
    assert any("latest encounter" in card["summary"] for card in cards) == bool(truth.patient.visits)
    for card in cards:
        lines = [html.unescape(line) for line in card["detail"].splitlines() if line]
        truth.check_notice(lines.pop(0) if truth.unmatched else None)
        for line in lines:
            if found := re.fullmatch(r"\d+\. \*\*(.+)\*\*\. (.+)", line):
                for sentence in sentences(found[2]):
                    truth.check_reason(sentence, code_of[found[1]], "latest encounter" in card["summary"])
            elif found := re.fullmatch(r"- \*\*(.+)\*\*(?: (.+?))??: (?:under |over )?[\d.]+%\. (.+)", line):
                truth.check_history(found[2], code_of[found[1]], "again", "for the first time")
                for sentence in sentences(found[3]):
                    truth.check_risk_reason(sentence, code_of[found[1]])
            else:
                assert line in (CAUTION, RISK_CAUTION) or line.startswith("| ")


def check_risk_assessment(resource, truth):
    for outcome in resource["prediction"]:
        code = outcome["outcome"]["coding"][0]["code"]
        said = sentences(outcome["rationale"])
        if truth.is_mostly_unmatched:
            assert said.pop(0) == MOSTLY_UNMATCHED
        if own := re.search(r"sent as (.+)\)", truth.label(code)):
            assert said.pop() == f"It was sent as {own[1]}."
        heading, *reasons = said
        for sentence in reasons:
            if "whenPeriod" in outcome:
                truth.check_risk_reason(sentence, code)
            else:
                truth.check_reason(sentence, code, "latest encounter" in heading)


@pytest.mark.parametrize("golden", CODES)
@settings(max_examples=120)
@given(data=st.data(), pairing=st.sampled_from(["ordered", "co-occurring"]), ranker=st.sampled_from(["blend", "paper"]))
def test_every_sentence_of_every_reason_is_true_of_the_patient(golden, data, pairing, ranker):
    patient = data.draw(patients(CODES[golden]))
    served = recommender(golden, pairing, ranker)
    truth = Truth(patient, served.snapshot)
    check_chart(view_of("chart", patient.events(), served), truth)
    check_cards(view_of("cards", patient.events(), served)["cards"], truth)
    check_risk_assessment(view_of("risk-assessment", patient.events(), served), truth)
