"""A seeded feed with every kind of event, and the check that a deployment ended as a clean replay of it."""

import asyncio
import json
import random
import signal
import sys
from typing import NamedTuple

from harm_stream import Predictor
from harm_stream.records.events import OTHER_TYPES, make_event
from harm_stream.records.population import Population
from harm_stream.stream.kafka.cluster import Cluster
from harm_stream.stream.state.changelog import partition_ends, read_partition
from testbed.command import condition, without_id
from testbed.kafka import wait_for

CODES = ["cough", "nausea", "headache", "migraine", "unfitted-a", "unfitted-b"]


def mixed_feed(seed, size, patients=24, times=1, with_other_events=True):
    """Make events whose order matters, so that one applied twice or late changes the outcome.

    The first third of the patients may be merged into the second, and the last third may be erased. A feed of any
    size has about six merges, four erasures and three deaths, or so many `times` as many.
    """
    rng = random.Random(seed)
    third = patients // 3
    unmerged = list(range(third))
    events = []
    for position in range(size):
        number = rng.randrange(patients)
        patient = _patient_id(number)
        roll = rng.random()
        encounters_so_far = 2 + 30 * position // size
        encounter = f"{patient}-{rng.randrange(encounters_so_far)}"
        event = condition(patient, encounter, rng.choice(CODES))
        if roll < 0.15:
            event["type"] = "retract"
        elif roll < 0.18:
            event = {"type": "cancel", "patient_id": patient, "encounter_id": encounter}
        elif roll < 0.22:
            event = {"type": "patient", "patient_id": patient, "traits": {"sex": rng.choice(["male", "female"])}}
        elif roll < 0.22 + 6 * times / size and unmerged:
            old = unmerged.pop()
            event = {"type": "merge", "patient_id": _patient_id(old), "into": _patient_id(old + third)}
        elif 0.3 < roll < 0.33:
            month = f"2024-{1 + position % 12:02}"
            event = {"type": "observed", "patient_id": patient, "start": month, "end": rng.choice([month, None])}
        elif 0.4 < roll < 0.4 + 3 * times / size:
            event = {"type": "death", "patient_id": patient, "time": "2025-01-01"}
        elif with_other_events and 0.5 < roll < 0.6:
            event["type"] = list(OTHER_TYPES)[position % len(OTHER_TYPES)]
            event["source_id"] = (None, "s1", "s2")[position % 3]
        elif roll > 1 - 12 * times / size and number >= 2 * third:
            event = {"type": "erase", "patient_id": patient}
        events.append(event | {"event_id": f"m{position}"})
    return events


def _patient_id(number):
    return f"p{number:02}"


def _position_in_feed(message):
    return int(message["event_id"].removeprefix("m"))


class Contents(NamedTuple):
    """All of a record that is stored, in a form that can be compared."""

    trait_history: tuple
    standing: dict
    timeline: list
    aliases: list
    event_ids: list
    follow_up: tuple


def contents(records):
    return {record.patient_id: Contents(*(getattr(record, field) for field in Contents._fields)) for record in records}


def stored(deployment):
    """Read each patient's contents from the changelog."""
    cluster = Cluster(deployment.address, deployment.prefix)
    ends = asyncio.run(partition_ends(cluster))
    stored_partitions = [asyncio.run(read_partition(cluster, partition, end)) for partition, end in enumerate(ends)]
    return contents(record for partition in stored_partitions for record in partition.records)


def stored_encounters(deployment, patient_id):
    """Read a patient's encounters from the changelog. One who is not stored yet has none."""
    patient = stored(deployment).get(patient_id)
    return [] if patient is None else patient.timeline


def replayed(events):
    """Each patient's contents after a clean replay."""
    return contents(Population.of(map(make_event, events)).records())


def assert_clean_replay(deployment, events, *snapshots, seconds=90):
    """Check that each event has one prediction, right for the snapshot it names, and that the table is a replay's."""
    expected_table = replayed(events)
    expected_by_snapshot = {snapshot.id: _replay(events, snapshot) for snapshot in snapshots}

    topic = deployment.topic("predictions")
    topic.wait(len(events), seconds)
    wait_for(lambda: stored(deployment) == expected_table, "the table to match a replay")
    found = sorted(topic.unique(), key=_position_in_feed)
    assert len(found) == len(events)
    for index, prediction in enumerate(found):
        expected = expected_by_snapshot[prediction["snapshot"]]
        assert without_id(prediction) == without_id(expected[index])
    return topic


def _replay(events, snapshot):
    predictor = Predictor(snapshot)
    predictions = [json.loads(predictor.feed(event).to_json()) for event in events]
    return sorted(predictions, key=_position_in_feed)


def crash(deployment, step, batch, **options):
    """Run a worker until it is killed at this step of this batch."""
    command = [sys.executable, "-m", "testbed.crashing_worker", step, str(batch)]
    worker = deployment.worker(command=command, **options)
    assert worker.wait(90) == -signal.SIGKILL, worker.log()
