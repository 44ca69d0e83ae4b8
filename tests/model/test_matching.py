"""Which fitted condition a code is, and how a record reads under a snapshot."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from harm_stream.feeds.naming.equivalents import equivalents_for
from harm_stream.model.matching.code_map import CodeMap, MappedTo
from harm_stream.model.matching.matcher import Matcher, Way
from harm_stream.model.matching.settings import Matching
from harm_stream.model.matching.unmatched import Unmatched
from harm_stream.model.prediction import Code
from harm_stream.records.codes import ICD_9_CM, ICD_10, ICD_10_CM, SNOMED
from harm_stream.records.events import condition_key as key
from harm_stream.records.events import make_event
from harm_stream.records.record import Record
from testbed.command import condition
from tests.support.cohorts import records_of

BARE = Matching(bare_system=ICD_9_CM)


def with_equivalents(conditions, matching):
    return Matcher(conditions, replace(matching, equivalents=equivalents_for(Matcher(conditions, matching))))


def code_map(*rows):
    made = CodeMap()
    for system, code, *target in rows:
        made.add(system, code, MappedTo(*target))
    return made


@pytest.fixture(scope="module")
def matcher():
    return with_equivalents(["401", "250", "250.6", "357", "428", "V58", "E849", "cough"], BARE)


@pytest.mark.parametrize(
    ("system", "code", "fitted", "way"),
    [
        (None, "cough", "cough", Way.ITSELF),
        (ICD_9_CM, "401", "401", Way.ITSELF),
        (None, "2506", "250.6", Way.ITSELF),
        (None, "401.9", "401", Way.ANCESTOR),
        (None, "4019", "401", Way.ANCESTOR),
        (ICD_9_CM, "250.60", "250.6", Way.ANCESTOR),  # the nearest
        (ICD_9_CM, "250.00", "250", Way.ANCESTOR),
        (None, "V5861", "V58", Way.ANCESTOR),
        (None, "E8490", "E849", Way.ANCESTOR),  # a category of external causes has four characters
        (ICD_10_CM, "I10", "401", Way.EQUIVALENT),
        (ICD_10_CM, "E11.9", "250", Way.EQUIVALENT),
        (ICD_10_CM, "I50", "428", Way.EQUIVALENT),  # not billable, but all its members lead there
        (ICD_10, "I10", "401", Way.EQUIVALENT),
    ],
)
def test_a_code_is_itself_or_else_its_nearest_ancestor_or_else_its_equivalent(matcher, system, code, fitted, way):
    assert matcher.match(key(system, code))[:3] == (fitted, True, way)


@pytest.mark.parametrize(
    ("system", "code"),
    [
        (None, "402.9"),
        (None, "40"),
        (None, "cough, dry"),
        (None, "401 apples"),
        (SNOMED, "401"),  # the same digits in another system
        ("local", "401.9"),
        (ICD_10_CM, "E11.42"),  # diabetes with polyneuropathy leads to both 250.6 and 357
        (ICD_10_CM, "V58"),  # a traffic accident there, and aftercare in ICD-9-CM
    ],
)
def test_nothing_is_guessed(matcher, system, code):
    assert not matcher.match(key(system, code)).is_fitted


def test_a_bare_code_is_in_no_system_unless_the_fit_named_one():
    plain = Matcher(["401", key(ICD_10_CM, "I50")], Matching())
    assert [plain.match(code).is_fitted for code in ("401.9", key(ICD_9_CM, "401"), "I50")] == [False] * 3
    assert plain.match(key(ICD_10_CM, "I50.9")).key == key(ICD_10_CM, "I50")


def test_icd_9_cm_is_matched_to_a_fit_of_icd_10_cm():
    matcher = with_equivalents([key(ICD_10_CM, "I10"), key(ICD_10_CM, "E11")], Matching())
    found = [matcher.match(key(ICD_9_CM, code)).key for code in ("401.9", "250.00")]
    assert found == matcher.conditions


def test_a_passed_map_comes_first_and_the_snapshots_own_does_no_harm_twice():
    own = code_map((None, "428*", "heart"), (None, "h*", "head"))
    passed = code_map((SNOMED, "84114007", "428.9", None, ICD_9_CM))
    fitted = Matching(maps=[own], bare_system=ICD_9_CM)
    assert fitted.after(Matching(maps=[code_map((None, "428*", "heart"), (None, "h*", "head"))])) == fitted
    matcher = Matcher(["heart", "head"], fitted.after(Matching(maps=[passed])))
    assert [matcher.match(code).key for code in (key(SNOMED, "84114007"), "428.0", "heart")] == ["heart"] * 3


def test_a_group_is_reached_from_the_other_revision():
    matcher = with_equivalents(["heart"], Matching(maps=[code_map((None, "428*", "heart"))], bare_system=ICD_9_CM))
    assert matcher.match(key(ICD_10_CM, "I50.9")).key == "heart"


def test_a_record_keeps_its_codes_and_is_read_as_conditions(matcher):
    (record,) = records_of(
        [
            condition("a", "e1", "401.1"),
            condition("a", "e1", "I10", system="ICD-10-CM", display="Essential (primary) hypertension"),
            condition("a", "e2", "401"),
            condition("a", "e2", "38341003", system="SNOMED CT"),
        ]
    )
    matched = matcher.read(record)
    held = [[(report.code, report.display) for report in one.reports] for one in matched.record.encounters]
    assert held == [[("401", None)], [("401", None), ("38341003", None)]]
    assert matched.sent_as("401") == [Code("401", None), Code("401.1", None), Code("I10", ICD_10_CM)]
    assert (matched.unknown, matched.unknown_share) == ((key(SNOMED, "38341003"),), 0.25)
    assert [report.code for report in record.reports_in("e1")] == ["401.1", "I10"]


def test_a_condition_stays_while_any_of_its_codes_does(matcher):
    (record,) = records_of([condition("a", "e", "401.1"), condition("a", "e", "401.9")])
    held = []
    for code in ("401.1", "401.9"):
        matcher.read(record)
        record.apply(make_event(condition("a", "e", code) | {"type": "retract"}))
        held.append([report.code for report in matcher.read(record).record.reports_in("e")])
    assert held == [["401"], []]


_CHANGES = st.fixed_dictionaries(
    {
        "type": st.sampled_from(["condition", "condition", "retract", "cancel"]),
        "patient_id": st.just("a"),
        "encounter_id": st.sampled_from(["e1", "e2", "e3"]),
        "code": st.sampled_from(["401", "401.1", "401.9", "250.00", "cough", "apple"]),
        "time": st.sampled_from([None, "2024-01-01", "2024-02-01", "2024-03-01"]),
    }
)


@given(changes=st.lists(_CHANGES, max_size=12))
def test_a_record_that_is_read_after_each_event_ends_as_one_that_is_read_once(matcher, changes):
    def read(record):
        matched = matcher.read(record)
        return matched.record.with_reports(), *matched[1:]

    followed, fresh = Record("a"), Record("a")
    for change in changes:
        event = make_event({name: value for name, value in change.items() if value})
        followed.apply(event)
        fresh.apply(event)
        matcher.read(followed)
    assert read(followed) == read(fresh)


def test_the_account_names_the_share_the_systems_and_the_commonest_codes(icd_snapshot):
    unmatched = Unmatched(icd_snapshot, {"401.9": 6, key(SNOMED, "38341003"): 3, "apple": 1})
    assert unmatched.problem() == (
        f"4 of 10 reports (40.0%) match no condition of snapshot {icd_snapshot.id}. "
        "Their systems: SNOMED CT (3), no system (1). The commonest codes: 38341003 (3), apple (1)"
    )


@pytest.mark.parametrize(
    ("unknown", "is_worrying"), [({"042": 10}, False), ({"042": 100}, True), ({key(SNOMED, "38341003"): 1}, True)]
)
def test_a_few_rare_codes_are_no_warning_but_many_are_and_so_is_a_foreign_system(icd_snapshot, unknown, is_worrying):
    assert Unmatched(icd_snapshot, {"401": 1000} | unknown).is_worrying == is_worrying
