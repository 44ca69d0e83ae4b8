"""What the report decides about origins, reference levels and small counts."""

import math

import pytest
from msgspec.structs import replace

from harm_offline.cohort import source_of
from harm_offline.report.arms_section import compare_arms
from harm_offline.report.contents import ReportOptions, contents
from harm_offline.report.origins import Kinship, Origins
from harm_offline.report.references import ReferenceLevel, choose_references
from harm_stream.errors import UsageError
from harm_stream.feeds.feed import Feed, GivenEvents
from harm_stream.model.settings import Settings
from harm_stream.reporters import Reporter
from testbed.command import condition
from tests.support.cohorts import quick_snapshot, random_visits, records_of
from tests.support.reports import results_from

CODES = "abcdefghijklmnop"


def in_arms(arms):
    return [{"type": "patient", "patient_id": f"p{at}", "traits": {"arm": arm}} for at, arm in enumerate(arms)]


EVENTS = [*in_arms(["high"] * 20 + ["low"] * 10 + ["Placebo"] * 10), *random_visits(40, 4, CODES)]
LATER = [condition(f"p{number}", "later", code) for number in range(50) for code in "ab"]
STRANGERS = [*in_arms(["high"] * 40), *random_visits(40, 4, CODES[::-1])]  # with the same ids, codes and sizes


@pytest.fixture(scope="module")
def snapshot():
    return quick_snapshot(EVENTS, blend=False)


def origins(snapshot, events, names=("now.csv",), results=()):
    feed = Feed([GivenEvents(name, []) for name in names])
    records = records_of(events)
    return Origins(feed, records, records, snapshot, 5).told([("results.json", one) for one in results], Reporter())


@pytest.mark.parametrize(
    ("events", "kinship"),
    [
        (EVENTS, Kinship.SAME),
        (EVENTS[40:], Kinship.SAME_COUNTS),
        (EVENTS + LATER, Kinship.PART),
        (STRANGERS, Kinship.OTHER),
        (STRANGERS + LATER, Kinship.OTHER),
    ],
)
def test_a_snapshot_is_foreign_only_if_its_data_are_not_among_the_files(snapshot, events, kinship):
    _, origin = origins(snapshot, events)
    assert origin.words.endswith(kinship.value)
    assert origin.is_foreign == (kinship is Kinship.OTHER)


def test_some_of_the_files_that_were_fitted_are_not_another_cohort(snapshot):
    fitted = replace(snapshot, source=replace(snapshot.source, names=["a.csv", "b.csv"]))
    assert origins(fitted, EVENTS[:200], ["a.csv"])[1].words.endswith(Kinship.WHOLE.value)


def test_results_are_foreign_unless_they_came_from_the_files_or_the_part_that_was_fitted(snapshot):
    def results(events, *names):
        return results_from(source_of(records_of(events), Settings(), list(names)))

    given = [results(EVENTS + LATER, "copy.csv"), results(EVENTS, "a.csv"), results(STRANGERS + LATER, "a.csv")]
    *_, same, part, other, older = origins(snapshot, EVENTS + LATER, ["a.csv", "b.csv"], [*given, results_from()])
    assert same.words.endswith(Kinship.SAME.value)
    assert part.words.endswith(Kinship.PART.value)
    assert "do not say which cohort" in older.words
    assert [one.is_foreign for one in (same, part, other, older)] == [False, False, True, False]


@pytest.mark.parametrize("names", [["all.csv", "chart_p17.json"], [f"{letter}.xml" for letter in CODES]])
def test_files_that_may_be_named_for_patients_are_only_counted(snapshot, names):
    assert origins(snapshot, EVENTS, names)[0].words.endswith(f"from {len(names)} files.")


@pytest.mark.parametrize(
    ("arms", "asked", "level"),
    [
        (["drug", "CONTROL"], [], "CONTROL"),
        (["control", "Placebo", "drug"], [], "Placebo"),
        (["drug", "placebo"], ["ARM=drug"], "drug"),
        (["drug", "uncontrolled"], [], None),
        (["placebo"], [], None),
    ],
)
def test_the_reference_is_placebo_or_control_unless_another_is_named(arms, asked, level):
    references = choose_references(records_of(in_arms(arms * 5)), asked, min_patients=5)
    assert [one.level for one in references] == ([level] if level else [])


@pytest.mark.parametrize(
    ("asked", "problem"),
    [
        (["placebo"], "must be written as TRAIT=LEVEL"),
        (["arm=low", "Arm=high"], "twice"),
        (["arm=middle"], "has no level 'middle'"),
        (["ward=a"], "no patient has the trait 'ward'"),
    ],
)
def test_a_reference_that_cannot_be_used_is_refused(snapshot, asked, problem):
    with pytest.raises(UsageError, match=problem):
        contents(snapshot, records_of(EVENTS), ReportOptions([], [], 5, references=asked), Reporter())


def test_odds_ratios_are_against_the_reference_and_not_the_commonest_level(snapshot):
    def ratios(*asked):
        data = contents(snapshot, records_of(EVENTS), ReportOptions([], [], 5, references=asked), Reporter())
        comparison = data["traits"][0]["comparison"]
        return comparison, dict(zip(comparison["names"], data["ratios"][0]["by_trait"][0], strict=True))

    _, against_high = ratios("arm=high")
    comparison, against_placebo = ratios()
    assert (comparison["reference"], comparison["approximate"]) == ("Placebo", ["low"])
    estimate, low, high = against_high["Placebo"]
    assert against_placebo["high"] == pytest.approx((1 / estimate, 1 / high, 1 / low), rel=2e-3)
    assert against_placebo["low"][0] == pytest.approx(against_high["low"][0] / estimate, rel=2e-3)
    assert math.log(against_placebo["low"][2] / against_placebo["low"][1]) > math.log(high / low)


def test_a_small_count_is_hidden_and_the_raw_ratio_does_not_give_it_away(snapshot):
    def rash_row(on_placebo):
        events = in_arms(["drug"] * 20 + ["placebo"] * 20 + ["lone"])
        events += [condition(f"p{number}", "e", "rash") for number in (*range(10), *range(20, 20 + on_placebo))]
        events += [condition(f"p{number}", "e", "rarity") for number in range(4)]
        section = compare_arms(snapshot, records_of(events), ReferenceLevel("arm", "placebo", True), 5, Reporter())
        assert "lone" not in repr(section)
        (arm,) = section.arms
        (row,) = arm.rows
        return row.cases, row.reference_cases, row.raw

    assert rash_row(1)[:2] == (10, None)
    assert rash_row(1) == rash_row(3)
    assert rash_row(0) == (10, 0, "∞")
    assert rash_row(5) == (10, 5, "2.00")
