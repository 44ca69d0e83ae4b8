"""The cache's idea of a patient's size, against what Python's allocator counts."""

import gc
import tracemalloc

import pytest

from harm_stream.records.events import system_and_code
from harm_stream.records.times import date_of
from harm_stream.stream.state.patients import PatientStore
from testbed.command import condition
from tests.support.workers import Workers


def visits(patient_id, snapshot, count, codes, suffix="", **fields):
    named = [system_and_code(key) for key in snapshot.conditions[:codes]]
    return [
        condition(patient_id, f"e{visit}", code + suffix, system=system, time=date_of(730_000 + visit), **fields)
        for visit in range(count)
        for system, code in named
    ]


def merge(survivor, merged):
    return {"type": "merge", "patient_id": merged, "into": survivor}


KINDS = {
    "one report": lambda name, snapshot: visits(name, snapshot, 1, 1),
    "short visits": lambda name, snapshot: visits(name, snapshot, 20, 1),
    "named codes": lambda name, snapshot: visits(name, snapshot, 2, 12, display="A long name of a disease " * 3),
    "finer codes": lambda name, snapshot: visits(name, snapshot, 2, 12, suffix="1"),
    "merged ids": lambda name, snapshot: [
        *visits(name, snapshot, 2, 4),
        *visits(f"old {name}", snapshot, 3, 4),
        merge(name, f"old {name}"),
    ],
}


def estimated_over_real(workers, feed):
    """The real size is what is freed when the cache is emptied."""
    tracemalloc.start()
    try:
        feed()
        estimated = workers._patients.cached_bytes()
        gc.collect(0)
        before, _ = tracemalloc.get_traced_memory()
        workers._patients._cache.clear()
        gc.collect(0)
        return estimated / (before - tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", KINDS)
def test_the_cache_counts_about_what_its_patients_take(risk_snapshot, kind):
    workers = Workers(risk_snapshot, partitions=1, risk_days=30)
    workers.send(*visits("to load the kernels", risk_snapshot, 1, 2))
    workers.restart()
    events = [event for name in "abcdef" for event in KINDS[kind](name, risk_snapshot)]
    ratio = estimated_over_real(workers, lambda: workers.send(*events))
    print(kind, ratio)
    assert not workers.rejects
    assert 0.9 < ratio < 1.6


def test_events_that_a_merged_patient_holds_back_are_counted_and_weighed(risk_snapshot):
    workers = Workers(risk_snapshot, partitions=2)
    merged = next(name for name in "bcdefg" if workers.owner(name) != workers.owner("a"))
    workers.send(*visits("a", risk_snapshot, 1, 1), *visits(merged, risk_snapshot, 1, 1), merge("a", merged))
    workers.restart()

    def hold_back():
        for event in visits("a", risk_snapshot, 10, 10, display="A name"):
            workers.produce(event)
        workers.read(workers.owner("a"), messages=100)
        assert workers._patients.held_back() == 100

    ratio = estimated_over_real(workers, hold_back)
    print("held", ratio)
    assert 0.9 < ratio < 1.6
    workers.settle()
    assert workers._patients.held_back() == 0


def test_the_cache_stays_within_its_bytes_and_the_rest_are_read_from_the_table(risk_snapshot):
    workers = Workers(risk_snapshot, partitions=1)
    workers.send(*(event for name in "abcdef" for event in visits(name, risk_snapshot, 2, 3)))
    patients = PatientStore(lambda _, key: workers.tables[0].get(key), 1, cache_bytes=20_000)
    for name in "abcdef":
        patients.open(name)
        list(patients.flush())
    assert 10_000 < patients.cached_bytes() <= 20_000
    assert [len(patients.peek(name).record.encounters) for name in "abcdef"] == [2] * 6
