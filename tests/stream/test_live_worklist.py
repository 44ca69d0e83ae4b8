"""A worker's index gives the list that ranking every record does, whatever happens to its patients."""

import asyncio
from datetime import date
from unittest.mock import Mock

import pytest

from harm_stream.model.outcomes.forecaster import Forecaster
from harm_stream.model.risk.parameters import PERSONAL
from harm_stream.stream.state.local_table import DamagedCopyError
from harm_stream.stream.worklist import day_index, live
from harm_stream.stream.worklist.live import NoShareError, StillIndexingError
from harm_stream.stream.worklist.risk_index import RiskIndex
from tests.support.cohorts import population_of
from tests.support.indexed_workers import IndexedWorkers, Table
from tests.support.worklists import DAY, enrolled, panel, report


@pytest.fixture
def workers(outcome_snapshot, monkeypatch):
    monkeypatch.setattr(day_index, "_IDS_AT_ONCE", 7)
    monkeypatch.setattr(live, "_TURN_SECONDS", -1)  # it gives way after every step
    return IndexedWorkers(outcome_snapshot, panel(60))


def test_a_bound_is_never_below_the_risk_and_is_close_to_it_at_every_horizon(outcome_snapshot):
    forecaster = Forecaster(outcome_snapshot)
    records = {record.patient_id: record for record in population_of(panel(20)).records()}
    index = RiskIndex(forecaster, DAY)
    index.put({one: forecaster.describe(record, DAY) for one, record in records.items()})
    horizons = list(range(1, outcome_snapshot.risk.longest_days + 1))
    for number in forecaster.with_risks:
        eligible = dict(index.candidates(number, 1))
        assert eligible
        risks = {one: forecaster.risks([forecaster.describe(records[one], DAY)], horizons) for one in eligible}
        for days in horizons:
            for patient_id, bound in index.candidates(number, days):
                risk = risks[patient_id][PERSONAL, 0, number, days - 1]
                assert risk <= bound <= 1.1 * risk + 2e-6


@pytest.mark.parametrize("outcome", ["heart", "diabetes", "airways"])
async def test_the_list_is_the_commands_for_any_horizon_and_length(workers, outcome):
    for days, top in ((1, 5), (45, 1), (365, 500)):
        assert await workers.checked_ids(outcome=outcome, days=days, top=top)


async def test_equal_risks_go_by_id(outcome_snapshot):
    workers = IndexedWorkers(outcome_snapshot, [event for name in "dbeac" for event in enrolled(name, 70)])
    assert await workers.checked_ids(top=2) == ["a", "b"]


async def test_it_follows_events_corrections_merges_deaths_and_erasures(workers):
    first, second, third, fourth, *_ = await workers.checked_ids()
    workers.send(report(first, "I50.9", source_id="mistake"))
    assert first not in await workers.checked_ids()
    workers.send({"type": "retract", "patient_id": first, "source_id": "mistake"})
    assert first in await workers.checked_ids()
    workers.send({"type": "merge", "patient_id": second, "into": first})
    assert second not in await workers.checked_ids()
    workers.send({"type": "unmerge", "patient_id": second, "from": first})
    assert second in await workers.checked_ids()
    workers.send({"type": "death", "patient_id": third, "time": "2023-01-01"}, {"type": "erase", "patient_id": fourth})
    workers.send(*enrolled("new", 80))
    assert {third, fourth, "new"} & set(await workers.checked_ids(top=100)) == {"new"}


async def test_a_second_list_reads_only_those_who_changed_and_those_it_may_list(workers):
    await workers.ranking()
    workers.send(report("p1", "R05"), report("p1", "R51"))
    workers.patients_read = 0
    await workers.ranking(top=3)
    assert 4 <= workers.patients_read <= 6


async def test_the_background_indexes_each_new_day_before_it_is_asked_for(workers, monkeypatch):
    monkeypatch.setattr(live, "_LOOK_SECONDS", 0)
    monkeypatch.setattr(live, "_TURN_SECONDS", 60)
    background = asyncio.create_task(workers.worklist.keep_current())
    for day in (DAY, DAY + 1):
        monkeypatch.setattr(live, "today", lambda day=day: day)
        await asyncio.sleep(0)
        workers.patients_read = 0
        assert await workers.checked_ids(day=day, top=3)
        assert workers.patients_read < 10
    background.cancel()


async def test_only_a_few_days_are_kept_and_none_is_dropped_while_in_use(workers):
    days = [date(2023, month, 1).toordinal() for month in (1, 2, 3)]
    answers = await asyncio.gather(*(workers.ranking(day=day) for day in days), return_exceptions=True)
    assert [isinstance(answer, StillIndexingError) for answer in answers] == [False, False, True]
    await workers.checked_ids(day=days[2])
    workers.patients_read = 0
    await workers.ranking(day=days[0])
    assert workers.patients_read > 60


async def test_a_request_that_runs_out_of_patience_gives_no_list(workers):
    with pytest.raises(StillIndexingError):
        await workers.ranking(patience=0)
    assert await workers.checked_ids()


@pytest.mark.parametrize("change", ["rebalance", "take-over", "swap"])
async def test_a_list_is_given_up_if_its_partitions_or_its_snapshot_change(workers, change):
    asking = asyncio.create_task(workers.ranking())
    await asyncio.sleep(0)
    if change == "rebalance":
        workers.served = None
    elif change == "take-over":
        workers.worklist.forget()
    else:
        workers.swap(workers.recommender.snapshot)
    with pytest.raises(NoShareError):
        await asking
    workers.served = frozenset({1})
    assert {workers.owner(one.answer.patient_id) for one in (await workers.ranking()).listed} == {1}


@pytest.mark.parametrize("is_indexed", [False, True])
async def test_a_damaged_patient_is_counted_and_keeps_nobody_else_off_the_list(workers, is_indexed):
    first, *_ = await workers.checked_ids()
    workers.tables[workers.owner(first)][first.encode()] = b"damaged"
    if not is_indexed:
        workers.worklist.forget()
    ranking = await workers.ranking()
    assert ranking.headcount.unreadable == 1
    assert len(ranking.listed) == 10


async def test_a_damaged_table_gives_no_list_and_is_restored(workers, monkeypatch):
    monkeypatch.setattr(Table, "read", Mock(side_effect=DamagedCopyError))
    with pytest.raises(NoShareError):
        await workers.ranking()
    workers.on_damage.assert_called_once()
