"""What a refit says and refuses under the monitor's alarms."""

import pickle
from datetime import date

import pytest
from msgspec.structs import replace

from harm_offline.cohort.event_table import pack
from harm_offline.monitor.counts import matched_table
from harm_offline.refit.alarm_gate import check_alarms, standing_alarms
from harm_offline.simulate import Clinic
from harm_offline.tasks import threads
from harm_stream.errors import RefusedError
from harm_stream.model.snapshot import Watermark
from harm_stream.records.events import Condition
from testbed.feed_faults import day_of, recoded
from tests.support.cohorts import records_of

FITTED = date(2024, 3, 1).toordinal()
LOST = date(2024, 8, 1).toordinal()
TODAY = date(2024, 10, 15).toordinal()


def served_since(snapshot, last_day, accepted_day=None):
    reach = Watermark(last_day, accepted_day=accepted_day)
    return replace(snapshot, risk=replace(snapshot.risk, last_day=last_day), reach=reach)


@pytest.fixture(scope="module")
def served(outcome_snapshot):
    return served_since(outcome_snapshot, FITTED)


@pytest.fixture(scope="module")
def events():
    return list(Clinic(400, seed=5).events())


@pytest.fixture(scope="module")
def dropped(events):
    """Two thirds of the patients have no more reports."""

    def is_lost(event):
        return isinstance(event, Condition) and day_of(event) >= LOST and int(event.patient_id[1:]) % 3

    return records_of(event for event in events if not is_lost(event))


def look(served, *partitions, today=TODAY):
    """The alarms that stand, and the log."""
    said = []
    with threads(1) as executor:
        tables = [executor.share(matched_table(one, served) if served.risk else pack([])) for one in partitions]
        return standing_alarms(executor, tables, served, today, said.append), " ".join(said)


def test_a_steady_feed_passes_and_the_accepted_day_is_handed_on(served, events):
    alarms, said = look(served, records_of(events))
    assert said == "No alarm stands, in the days from 2024-03-02 to 2024-10-15."
    assert check_alarms(served, alarms, force=False) == check_alarms(served, alarms, force=True) == FITTED
    assert check_alarms(served_since(served, TODAY, FITTED), [], force=False) == FITTED


def test_a_drop_is_refused_with_advice_unless_forced(served, dropped):
    alarms, said = look(served, dropped)
    assert said.startswith("An alarm stands: drop since")
    assert abs(alarms[0].since - LOST) < 14
    with pytest.raises(RefusedError, match=rf"still sending.*{served.id} is still served.*--force"):
        check_alarms(served, alarms, force=False)
    assert check_alarms(served, alarms, force=True) is None


def test_partitions_add_up_to_the_whole_even_if_one_is_empty(served, dropped):
    as_on_dask = pickle.loads(pickle.dumps(served))
    assert look(as_on_dask, dropped[::2], [], dropped[1::2])[1] == look(served, dropped)[1]


def test_daily_refits_do_not_hide_a_drop_until_one_is_forced(served, dropped):
    alarms, _ = look(served_since(served, TODAY - 1, accepted_day=FITTED), dropped)
    assert [alarm.kind for alarm in alarms] == ["drop"]
    alarms, _ = look(served_since(served, TODAY - 1), dropped)
    assert alarms == []


def test_a_drop_that_a_refit_began_to_learn_still_stands_months_later(served, dropped):
    alarms, _ = look(served_since(served, LOST + 30, accepted_day=FITTED), dropped, today=LOST + 130)
    assert abs(alarms[0].since - LOST) < 14


def test_another_alarm_is_told_without_its_codes_and_refuses_nothing(served, events):
    alarms, said = look(served, records_of(recoded(events, LOST)))
    assert "An alarm stands: unknown-codes" in said
    assert "LJ00" not in said
    assert check_alarms(served, alarms, force=False) == FITTED


def test_with_nothing_to_watch_it_says_why_and_goes_on(served, dropped):
    riskless = replace(served, risk=None)
    for snapshot, records, why in (
        (riskless, dropped, "has no risk model"),
        (served_since(served, TODAY), dropped, "do not go past 2024-10-15"),
        (served, [], "no patient was under observation"),
    ):
        alarms, said = look(snapshot, records)
        assert alarms == []
        assert why in said
    assert check_alarms(riskless, [], force=False) is None
