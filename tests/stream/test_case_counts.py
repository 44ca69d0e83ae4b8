"""A worker's observed and expected cases follow its patients' records, however those came to be."""

import asyncio
from datetime import date

import pytest
from prometheus_client import CollectorRegistry, generate_latest

from harm_stream.model.outcomes.forecaster import Forecaster
from harm_stream.model.risk.assessor import Assessor
from harm_stream.stream.worker.metrics import CaseMetrics
from harm_stream.stream.worklist import live
from testbed.risks import forecasts
from tests.support.cohorts import population_of
from tests.support.indexed_workers import IndexedWorkers
from tests.support.worklists import DAY, enrolled, panel, report

EVE = DAY - 7  # of the week that ends on DAY


def on(day):
    return date.fromordinal(day).isoformat()


@pytest.fixture(autouse=True)
def _windows_end_on_the_day(monkeypatch):
    monkeypatch.setattr(live, "today", lambda: DAY + 4)


@pytest.fixture
def workers(outcome_snapshot):
    return IndexedWorkers(outcome_snapshot, panel(20))


def exported(workers):
    samples = [sample for family in CaseMetrics(workers.worklist).collect() for sample in family.samples]
    return {(sample.name, *filter(None, sample.labels.values())): sample.value for sample in samples}


async def swept(workers):
    while await workers.worklist.sweep_on():
        pass
    return exported(workers)


def part(metrics, name, window="week"):
    """By the outcome's name, or else by the kind."""
    return {key[-1]: value for key, value in metrics.items() if key[:2] == (f"harm_{name}_cases", window)}


async def test_a_case_is_a_condition_or_an_outcome_that_the_patient_was_at_risk_of_once_in_the_window(outcome_snapshot):
    events = [
        *enrolled("a", 70),
        report("a", "I10", on(EVE)),
        report("a", "I10", on(EVE + 1)),  # a recurrence
        report("a", "I48.91", on(EVE + 2)),  # a first onset, and heart disease
        report("a", "I48.91", on(DAY)),
        report("a", "E11.9", on(DAY + 1)),  # too recent
        report("a", "Z99.999", on(DAY)),  # not fitted
        report("a", "E78.5", on(DAY), standing=True),
        *enrolled("young", 30),
        report("young", "I48.91", on(DAY)),  # a first onset, but not among those asked of heart disease
        report("never enrolled", "I10", on(DAY)),
    ]
    metrics = await swept(IndexedWorkers(outcome_snapshot, events))
    none = {"diabetes": 0, "airways": 0}
    assert part(metrics, "observed") == {"first_onset": 2, "recurrence": 1, "heart": 1} | none
    assert part(metrics, "observed", "quarter") == {"first_onset": 3, "recurrence": 0, "heart": 1} | none


@pytest.mark.parametrize(("window", "days"), [("week", 7), ("quarter", 91)])
async def test_the_expected_cases_are_the_risks_that_were_given_on_the_eve(workers, outcome_snapshot, window, days):
    records = list(population_of(workers.sent).records())
    assessor = Assessor(outcome_snapshot)  # what is never listed is counted too
    known = [assessor.known(one.as_of(DAY - days), DAY - days) for one in records]
    found = assessor.estimates(known, [days], assessor.conditions)
    named = [risk for one in records for risk in forecasts(Forecaster(outcome_snapshot), one, DAY - days, days)]
    sums = {name: sum(one.risk for one in named if one.outcome == name) for name in ("heart", "diabetes", "airways")}
    sums["first_onset"] = found.risks[:, ~found.recurring].sum()
    sums["recurrence"] = found.risks[:, found.recurring].sum()
    assert part(await swept(workers), "expected", window) == pytest.approx(sums)


async def test_cases_are_still_expected_when_no_event_comes(workers, monkeypatch):
    monkeypatch.setattr(live, "today", lambda: DAY + 100)
    metrics = await swept(workers)
    assert not any(part(metrics, "observed").values())
    assert all(part(metrics, "expected").values())


@pytest.mark.parametrize("ending", [{"type": "death", "time": on(EVE + 2)}, {"type": "observed", "end": on(EVE + 2)}])
async def test_a_patient_counts_only_until_they_die_or_leave(outcome_snapshot, monkeypatch, ending):
    workers = IndexedWorkers(outcome_snapshot, [*enrolled("a", 70), report("a", "I10", on(EVE + 3))])
    whole = await swept(workers)
    workers.send({"patient_id": "a"} | ending | ({"start": "2022-01-01"} if "end" in ending else {}))
    cut = await swept(workers)
    assert [part(one, "observed")["first_onset"] for one in (whole, cut)] == [1, 0]
    assert part(cut, "expected")["first_onset"] == pytest.approx(part(whole, "expected")["first_onset"] * 2 / 7, 0.02)
    monkeypatch.setattr(live, "today", lambda: DAY + 7)
    assert not any(part(await swept(workers), "expected").values())


async def test_repeats_replays_and_what_is_taken_back_leave_the_counts_as_they_were(workers):
    before = await swept(workers)
    workers.send(*workers.sent)
    assert await swept(workers) == before
    workers.send(report("p1", "J45.909", on(DAY), source_id="s"), report("p1", "M54.50", on(DAY), source_id="s"))
    assert await swept(workers) != before
    workers.send({"type": "retract", "patient_id": "p1", "source_id": "s"})
    workers.send({"type": "merge", "patient_id": "p2", "into": "p1"})
    assert await swept(workers) != before
    workers.send({"type": "unmerge", "patient_id": "p2", "from": "p1"})
    assert await swept(workers) == before
    workers.lose_table()
    workers.worklist.forget()
    workers.settle()
    assert await swept(workers) == before


async def test_loaded_history_is_no_case_of_this_week_and_an_erasure_counts_at_once(workers):
    before = await swept(workers)
    workers.send(*enrolled("new", 70), *(report("new", "I10", on(EVE - days)) for days in range(20)))
    loaded = await swept(workers)
    assert part(loaded, "observed") == part(before, "observed")
    assert part(loaded, "expected")["recurrence"] > part(before, "expected")["recurrence"]
    workers.send({"type": "erase", "patient_id": "new"})
    assert exported(workers) == before


async def test_an_event_that_is_dated_after_the_windows_costs_no_recount(workers):
    await swept(workers)
    workers.send(report("p1", "I10", on(DAY + 1)), report("p2", "I10", on(DAY)))
    workers.patients_read = 0
    await swept(workers)
    assert workers.patients_read == 1


async def test_the_workers_counts_add_up_however_the_partitions_are_shared(workers):
    whole = await swept(workers)
    shares = []
    for served in ({0}, {1, 2}):
        workers.served = frozenset(served)
        assert exported(workers) == {("harm_cases_counted",): 0}
        shares.append(await swept(workers))
    del whole["harm_cases_counted",]
    assert {key: shares[0][key] + shares[1][key] for key in whole} == pytest.approx(whole)


async def test_the_counts_are_absent_until_each_sweep_is_finished(workers, monkeypatch):
    unfinished = {("harm_cases_counted",): 0}
    monkeypatch.setattr(live, "_COUNTED_AT_ONCE", 19)
    assert await workers.worklist.sweep_on()
    assert exported(workers) == unfinished
    whole = await swept(workers)
    assert whole["harm_cases_counted",] == 1
    workers.swap(workers.recommender.snapshot)
    assert exported(workers) == unfinished
    assert await swept(workers) == whole
    monkeypatch.setattr(live, "_LEFT_STALE", 2)
    workers.send(*panel(3))  # as a load of history
    assert exported(workers) == unfinished
    await swept(workers)
    monkeypatch.setattr(live, "today", lambda: DAY + 5)
    assert exported(workers) == unfinished


async def test_a_risk_model_is_needed_and_named_outcomes_are_not(workers, risk_snapshot, snapshot):
    workers.swap(risk_snapshot)
    assert part(await swept(workers), "expected").keys() == {"first_onset", "recurrence"}
    workers.swap(snapshot)
    assert await swept(workers) == {}


async def test_a_damaged_patient_is_left_out_and_no_patient_or_code_is_exported(workers, caplog):
    workers.tables[workers.owner("p1")][b"p1"] = b"damaged"
    assert (await swept(workers))["harm_cases_counted",] == 1
    registry = CollectorRegistry()
    registry.register(CaseMetrics(workers.worklist))
    told = generate_latest(registry).decode() + caplog.text
    assert "left out of the counts" in told
    assert "p1" not in told
    assert "I10" not in told


async def test_counting_gives_way_while_events_wait(workers, monkeypatch):
    await workers.ranking(day=live.today())
    monkeypatch.setattr(live, "_TURN_SECONDS", -1)
    monkeypatch.setattr(live, "_BUSY_PAUSE_SECONDS", 0)
    monkeypatch.setattr(live, "_LOOK_SECONDS", 600)
    monkeypatch.setattr(live, "_BACKLOG_TURN_SECONDS", 600)
    workers.lag = 1
    workers.patients_read = 0
    sweeping = asyncio.create_task(swept(workers))
    for _ in range(100):
        await asyncio.sleep(0)
    assert workers.patients_read == 1
    workers.lag = 0
    assert (await sweeping)["harm_cases_counted",] == 1
