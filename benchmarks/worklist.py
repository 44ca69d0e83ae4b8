"""The live worklist: how soon the top 100 of 100,000 patients come, and what ten outcomes add to an event.

The patients are copies of meps's, in a worker's own RocksDB table. Kafka and HTTP are left out.
"""

import asyncio
import time
from datetime import date
from itertools import cycle, islice

import msgspec

import harm_stream
from benchmarks.bare_worker import BareWorker
from benchmarks.harness import show
from benchmarks.risk import cohort_files
from harm_stream.model.predictor import Recommender
from harm_stream.model.settings import Serving
from harm_stream.records.events import encode_event
from harm_stream.records.merges.master import Master
from harm_stream.records.population import Population
from harm_stream.serve.worklist.gathering import merged, share_of
from harm_stream.stream.kafka.cluster import Cluster
from harm_stream.stream.state.encoding import StoredPatient
from harm_stream.stream.worker.faust_internals.app import WorkerApp
from harm_stream.stream.worklist import live
from harm_stream.stream.worklist.live import ListQuestion, LiveWorklist
from testbed.command import harm

PATIENTS = 100_000
DAY = date(2012, 6, 30).toordinal()
PREFIXES = ("25", "27", "30", "40", "42", "46", "49", "53", "71", "72")
TIMED_EVENTS = 20_000
BATCH = 100
ROUNDS = 3


def worklist_in(folder, recommender):
    table = WorkerApp(Cluster("127.0.0.1:1"), 1, take_over=None, datadir=folder).local_table
    worklist = LiveWorklist(table, 1, served=lambda: frozenset({0}), on_damage=lambda: None, lag=lambda: 1)
    worklist.swap(recommender.snapshot, recommender.forecaster)
    return table, worklist


def fill(table, events, patients=PATIENTS):
    population = Population()
    for event in events:
        population.apply(event)
    for number, record in enumerate(islice(cycle(population.records()), patients)):
        record.patient_id = f"p{number}"
        master = Master(record.patient_id, record)
        master.is_known = True
        table.write(0, StoredPatient(master).save(lambda _: None), next_offset=number)
    assert len(table.patient_ids(0, None, 2 * patients)) == patients


async def _seconds_for_a_list(worklist, number, days):
    question = ListQuestion(worklist.forecaster, number, DAY, days, top=100)
    start = time.process_time()
    ranking = await worklist.rank(question, with_patients=True, patience=3600)
    assert len(ranking.listed) == question.top
    msgspec.json.encode(merged([share_of(ranking)], question, partitions=1))
    return time.process_time() - start


async def _lists(folder, recommender, events):
    table, worklist = worklist_in(folder, recommender)
    fill(table, events)
    show(
        f"{PATIENTS:,} patients: CPU seconds for a day's first list",
        f"{await _seconds_for_a_list(worklist, 0, 180):.1f}",
    )
    horizons = (1, 30, 100, 180, recommender.snapshot.risk.longest_days)
    seconds = [
        await _seconds_for_a_list(worklist, number, days) for number in range(len(PREFIXES)) for days in horizons
    ]
    show(
        "later lists, over outcomes and horizons: mean, most", f"{sum(seconds) / len(seconds):.3f}, {max(seconds):.3f}"
    )


async def _seconds_for_events(folder, recommender, values):
    """With the background at work, and then with a list that leaves nobody stale."""
    table, worklist = worklist_in(folder, recommender)
    worker = BareWorker(recommender, on_apply=worklist.note_applied)
    for value in values[:-TIMED_EVENTS]:
        worker.process(value)
    table.write(0, worker.flush(), next_offset=0)
    if recommender.forecaster:
        await _seconds_for_a_list(worklist, 0, 180)
    background = asyncio.create_task(worklist.keep_current())
    start = time.process_time()
    for first in range(len(values) - TIMED_EVENTS, len(values), BATCH):
        for value in values[first : first + BATCH]:
            worker.process(value)
        writes = worker.flush()
        table.write(0, writes, next_offset=first)
        worklist.note_written(writes)
        await asyncio.sleep(0)
    during = time.process_time() - start
    background.cancel()
    if recommender.forecaster:
        await _seconds_for_a_list(worklist, 0, 180)
    return during, time.process_time() - start


def in_order_of_dates(events):
    """So that a batch seldom has a patient twice. The last `TIMED_EVENTS` are the dated ones."""
    others = [event for event in events if not getattr(event, "time", None)]
    dated = sorted((event for event in events if getattr(event, "time", None)), key=lambda event: event.time)
    return [encode_event(event) for event in others + dated[:TIMED_EVENTS]]


async def _event_costs(folder, plain, named, events):
    values = in_order_of_dates(events)
    without = []
    with_outcomes = []
    for number in range(ROUNDS):
        without.append(await _seconds_for_events(folder / f"plain-{number}", plain, values))
        with_outcomes.append(await _seconds_for_events(folder / f"named-{number}", named, values))
    base, _ = min(without)
    during, caught_up = min(with_outcomes)
    show("µs of CPU an event, without outcomes", f"{1e6 * base / TIMED_EVENTS:.0f}")
    show(
        "with ten, over that: as events come, and once all is refreshed", f"{during / base:.2f}, {caught_up / base:.2f}"
    )


def fit_both(folder):
    """Write plain.harm and named.harm, and return the files that they were fitted on."""
    files, _ = cohort_files("meps")
    outcomes = folder / "outcomes.toml"
    outcomes.write_text("".join(f'[outcomes.o{prefix}]\ncodes = ["{prefix}*"]\n' for prefix in PREFIXES))
    harm("fit", *files, "--out", folder / "plain.harm")
    harm("fit", *files, "--outcomes", outcomes, "--out", folder / "named.harm")
    return files


def load_both(folder):
    """The recommenders of what `fit_both` wrote."""
    return [Recommender(harm_stream.load_snapshot(folder / f"{name}.harm"), Serving()) for name in ("plain", "named")]


def run(folder):
    measure(folder, fit_both(folder))


def measure(folder, files):
    plain, named = load_both(folder)
    events = list(harm_stream.read(*files))
    live.today = lambda: DAY  # nobody in meps is under observation today
    asyncio.run(_lists(folder / "lists", named, events))
    asyncio.run(_event_costs(folder, plain, named, events))
