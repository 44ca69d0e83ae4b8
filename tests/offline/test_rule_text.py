"""Asking for a rule in words: `report --rule`, and `rules --search`."""

import csv
import io
import json
import re

import pytest
from msgspec.structs import replace

import harm_stream
from harm_offline.report.mining import mine, rule_name
from harm_offline.report.posteriors import Posteriors
from harm_offline.report.rule_text import find_rule
from harm_stream.errors import UsageError
from harm_stream.model.snapshot import encode_snapshot
from testbed.command import condition, harm, write_events
from tests.support.cohorts import quick_snapshot, records_of

NAMES = {"I10": "Hypertension", "E11": "Diabetes", "Z21": "HIV+ status", "M10": "Gout"}
VISITS = [["I10", "E11", "Z21"], ["E11", "I10"]]
EVENTS = [
    condition(f"p{patient}", f"e{visit}", code, display=NAMES[code])
    for patient in range(6)
    for visit, codes in enumerate([*VISITS, ["M10"]] if patient == 0 else VISITS)
    for code in codes
]


@pytest.fixture(scope="module")
def fitted(compiled):
    return quick_snapshot(EVENTS, blend=False, max_lhs=2)


def find(snapshot, text):
    mined = mine(snapshot, Posteriors(snapshot, records_of(EVENTS)), 5, 6, lambda done, total: None)
    return rule_name(mined[find_rule(snapshot, mined, text, min_patients=5)])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("any encounter -> DIABETES", "any encounter → Diabetes"),
        ("-> diabetes", "any encounter → Diabetes"),
        ("Hypertension → Diabetes", "Hypertension → Diabetes"),
        ("e11->hiv+  status", "Diabetes → HIV+ status"),
        ("hypertension + E11 -> Z21", "Diabetes + Hypertension → HIV+ status"),
        ("E11+I10 -> Z21", "Diabetes + Hypertension → HIV+ status"),
    ],
)
def test_a_rule_is_found_by_its_names_or_codes(fitted, text, expected):
    assert find(fitted, text) == expected


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("any encounter -> diabetis", "no condition with the name or code 'diabetis'. The nearest is 'diabetes'"),
        ("diabetes + flu -> gout", "no condition with the name or code 'flu'"),
        ("any encounter -> gout", "too few patients, under 5"),
        ("HIV+ status -> diabetes", "too few patients"),
        ("gout + diabetes -> I10", "no rules with these together"),
        ("diabetes -> E11", "same condition on both sides"),
        ("diabetes ->", "no right side"),
    ],
)
def test_a_missing_rule_is_refused_with_the_reason(fitted, text, reason):
    with pytest.raises(UsageError, match=reason):
        find(fitted, text)


def test_a_name_that_conditions_share_is_refused_with_their_codes(fitted):
    with pytest.raises(UsageError, match="any encounter -> I10"):
        find(replace(fitted, displays=["illness"] * len(NAMES)), "any encounter -> illness")


@pytest.mark.parametrize(
    ("search", "expected"),
    [
        ("hypertension -> diabetes", {"I10 E11"}),
        ("→ hyper", {"E11 I10"}),
        ("diabetes ->", {"E11 I10", "E11 Z21", "E11 I10 Z21"}),
        ("hiv hypertension", {"I10 Z21", "E11 I10 Z21"}),
        ("any encounter -> diabetes", {"E11"}),
    ],
)
def test_an_arrow_in_a_search_says_which_side_is_meant(fitted, search, expected):
    found = harm_stream.rules(EVENTS, snapshot=fitted, search=search)
    assert {" ".join(one["code"] for one in [*rule["lhs"], rule["rhs"]]) for rule in found} == expected
    assert repr(found).startswith("This fit was not checked.")


def test_the_verdict_stays_out_of_the_json_of_a_search(fitted, tmp_path):
    (tmp_path / "s").write_bytes(encode_snapshot(fitted))
    given = (write_events(tmp_path / "in", EVENTS), "--snapshot", tmp_path / "s")
    done = harm("rules", *given, "--format", "json", "--search", "-> diabetes")
    assert [rule["lhs"][0]["code"] for rule in json.loads(done.stdout)] == ["I10"]
    assert "This fit was not checked." in done.stderr
    assert "--any-encounter adds 1 more" in done.stderr


def test_the_report_takes_a_rule_in_its_own_words_and_rules_lists_all_that_it_leaves_out(tmp_path, compiled):
    # Each of 60 conditions is alone in its encounters. The page has room for 50 such rules, and the rarest is last.
    events = [condition(f"p{patient}", f"e{k}", f"c{k}") for k in range(60) for patient in range(5 if k == 0 else 30)]
    (tmp_path / "s").write_bytes(encode_snapshot(quick_snapshot(events, blend=False)))
    given = (write_events(tmp_path / "in", events), "--snapshot", tmp_path / "s")
    harm("report", *given, "--rule", "any encounter -> C0", "--out", tmp_path / "report.html")
    page = json.loads(re.search(r'application/json">(.*?)</script>', (tmp_path / "report.html").read_text())[1])
    assert page["rules"][0]["rhs"]["code"] == "c0"
    assert page["rules_left_out"] == 9

    listed = harm("rules", *given, "--any-encounter", "--min-patients", 5, "--format", "csv").stdout
    assert sorted(row["rhs_code"] for row in csv.DictReader(io.StringIO(listed))) == sorted(f"c{k}" for k in range(60))
