"""Ranking on simulated health systems of 500 and of 20,000 codes: its cost, and what candidates lose.

Each patient's last encounters are set aside, and those of the first patients are replayed. Times are CPU times.
"""

import itertools
import json
import time
from typing import NamedTuple

import numpy as np
import polars as pl

import harm_stream
from benchmarks.bare_worker import BareWorker
from benchmarks.harness import show
from harm_offline.simulate import HealthSystem
from harm_stream.model.predictor import Recommender
from harm_stream.model.settings import Serving
from harm_stream.model.snapshot import Snapshot
from testbed.exhaustive import ExhaustiveRanking, same_codes

PATIENTS = 100_000
REPLAYED_PATIENTS = 2_000
NARROW = 500
WIDE = 20_000
FITTED_SHARE = 0.7  # of each patient's encounters
ROUNDS = 3
BINS = 10


class Case(NamedTuple):
    snapshot: Snapshot
    past: list[dict]  # the events of the replayed patients that were fitted
    future: list[dict]


def prepare(folder, codes, size=PATIENTS):
    """Simulate a health system, and fit all but the last part of each history."""
    blocks = list(HealthSystem(size, 9 * size, codes).blocks())
    patients = pl.concat(pl.DataFrame(block.patients) for block in blocks)
    conditions = pl.concat(pl.DataFrame(block.conditions) for block in blocks)
    encounter = pl.col("time").rank("dense").over("patient_id")
    encounters = pl.col("time").n_unique().over("patient_id")
    is_past = encounter <= (FITTED_SHARE * encounters).ceil()
    patients.write_parquet(folder / "patients.parquet")
    conditions.filter(is_past).write_parquet(folder / "past.parquet")
    snapshot = harm_stream.fit(folder / "patients.parquet", folder / "past.parquet").snapshot

    replayed = patients.head(REPLAYED_PATIENTS)
    theirs = conditions.join(replayed, on="patient_id", how="semi", maintain_order="left")
    theirs = theirs.with_columns(type=pl.lit("condition"))
    traits = replayed.select("patient_id", type=pl.lit("patient"), traits=pl.struct(pl.exclude("patient_id")))
    return Case(snapshot, traits.to_dicts() + theirs.filter(is_past).to_dicts(), theirs.filter(~is_past).to_dicts())


def _microseconds_each(handle, past, future):
    for event in past:
        handle(event)
    start = time.process_time()
    for event in future:
        handle(event)
    return 1e6 * (time.process_time() - start) / len(future)


def predictor_cost(case):
    return _microseconds_each(harm_stream.Predictor(case.snapshot).feed, case.past, case.future)


def worker_cost(case):
    """Kafka is left out, which can only raise the ratio of times. Every event is stored by itself."""
    worker = BareWorker(Recommender(case.snapshot, Serving()))

    def handle(value):
        worker.process(value)
        worker.flush()

    past, future = ([json.dumps(event).encode() for event in events] for events in (case.past, case.future))
    return _microseconds_each(handle, past, future)


def agreement(case, ranker, first_time):
    """Return the share of later events for which both lists are those from scoring every condition."""
    predictor = harm_stream.Predictor(case.snapshot, ranker=ranker, first_time=first_time)
    exhaustive = ExhaustiveRanking(case.snapshot, Serving(ranker=ranker, first_time=first_time))
    for event in case.past:
        predictor.feed(event)
        exhaustive.apply(event)
    agreed = [same_codes(predictor.feed(event), exhaustive.lists(exhaustive.apply(event))) for event in case.future]
    return np.mean(agreed)


def calibration_error(case):
    """Return the expected calibration error of the top three as they are served, with bins of equal count."""
    predictor = harm_stream.Predictor(case.snapshot)
    latest = {event["patient_id"]: predictor.feed(event) for event in case.past}
    scores = []
    came_true = []
    previous_encounter = None
    for event in case.future:
        before = latest[event["patient_id"]]
        opens = event["encounter_id"] != previous_encounter
        for entry in before.next_encounter if opens else before.this_encounter:
            scores.append(entry.score)
            came_true.append(entry.code == event["code"])
        latest[event["patient_id"]] = predictor.feed(event)
        previous_encounter = event["encounter_id"]
    residuals = np.subtract(came_true, scores)[np.argsort(scores)]
    return sum(abs(one_bin.sum()) for one_bin in np.array_split(residuals, BINS)) / len(residuals)


def measure(narrow, wide):
    for name, cost in (("Predictor.feed", predictor_cost), ("the worker's processor", worker_cost)):
        # The two take turns, and each keeps its best round, so that a busy moment weighs on neither.
        at_narrow, at_wide = np.min([(cost(narrow), cost(wide)) for _ in range(ROUNDS)], axis=0)
        figures = f"{at_narrow:.0f}, {at_wide:.0f}: {at_wide / at_narrow:.2f} times"
        show(f"µs an event in {name} (target: at most 2 times)", figures)
    for ranker, first_time in itertools.product(("blend", "paper"), (False, True)):
        options = f"{ranker}, first time" if first_time else ranker
        share = agreement(wide, ranker, first_time)
        show(f"same top three as from every condition: {options} (target: 99.5%)", f"{share:.2%}")
    errors = f"{calibration_error(narrow):.4f}, {calibration_error(wide):.4f}"
    show("the blend's calibration error (target: under 0.015)", errors)


def run(folder):
    narrow = prepare(folder, NARROW)
    wide = prepare(folder, WIDE)
    show("conditions fitted", f"{len(narrow.snapshot.conditions):,}, {len(wide.snapshot.conditions):,}")
    show("events replayed", f"{len(narrow.future):,}, {len(wide.future):,}")
    measure(narrow, wide)
