"""Random histories with every kind of correction, against a plain model of the charts."""

import json
import random
from collections import deque

import pytest

from harm_stream import InputError, Predictor
from harm_stream.stream import ordering
from testbed.faults import contents, mixed_feed
from testbed.faults import replayed as contents_after
from tests.support.hospital import Hospital, chart_of
from tests.support.workers import Workers

SEEDS = range(60)
EVENTS = 70


def interleave(workers, messages, chance, crashes):
    """Write the messages a few at a time, while partitions of very different speeds read, crash and restart."""
    unsent = deque(messages)
    speeds = [chance.choice([0.02, 1, 1, 10]) for _ in workers.waiting]
    eagerness = chance.choice([0.1, 0.5, 1])
    while unsent or any(workers.waiting):
        busy = [partition for partition, waiting in enumerate(workers.waiting) if waiting]
        if unsent and (not busy or chance.random() < eagerness):
            workers.append(unsent.popleft())
            continue
        (partition,) = chance.choices(busy, [speeds[partition] for partition in busy])
        batch = chance.choice([1, 1, 3, 20])
        if crashes and chance.random() < 0.2:
            workers.crash(partition, batch, share=chance.random())
        else:
            workers.read(partition, batch)


def replayed(snapshot, events):
    """The predictor that was fed the events in order, and its answer to each one that it did not refuse."""
    predictor = Predictor(snapshot)
    answers = {}
    for event in events:
        try:
            answers[event["event_id"]] = json.loads(predictor.feed(event).to_json()) | {"id": None}
        except InputError:
            assert event["type"] == "unmerge"
    return predictor, answers


@pytest.mark.filterwarnings("ignore::harm_stream.HarmWarning")
@pytest.mark.parametrize("crashes", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_every_chart_is_the_models_and_every_prediction_is_that_of_a_replay(seed, crashes, risk_snapshot, monkeypatch):
    if seed % 3 == 0:  # a probe that is only slow is then sent again, and comes back twice
        monkeypatch.setattr(ordering, "_PATIENCE_MILLISECONDS", 5)
    hospital = Hospital(seed)
    events = hospital.events(EVENTS)
    predictor, expected = replayed(risk_snapshot, events)
    chance = random.Random(seed)
    workers = Workers(risk_snapshot, partitions=chance.choice([1, 2, 3, 8]))
    interleave(workers, workers.as_sent(events), chance, crashes)

    for patient_id in hospital.ids:
        assert chart_of(predictor._population.find(patient_id)) == hospital.chart(patient_id)
        assert chart_of(workers.find(patient_id)) == hospital.chart(patient_id)
        assert not workers.stored(patient_id).queue.is_waiting
    assert {one["event_id"]: one | {"id": None} for one in workers.predictions} == expected
    assert len({reject["id"] for reject in workers.written["harm.rejects"]}) == hospital.refused
    if not crashes:
        assert len(workers.predictions) == len(expected)


@pytest.mark.parametrize("seed", range(5))
def test_other_events_end_as_in_a_replay_through_merges_erasures_and_crashes(seed, risk_snapshot):
    events = mixed_feed(seed, 300, patients=9)
    workers = Workers(risk_snapshot, partitions=3)
    interleave(workers, workers.as_sent(events), random.Random(seed), crashes=True)

    expected = contents_after(events)
    assert any(encounter.others for patient in expected.values() for encounter in patient.timeline)
    assert contents(map(workers.find, expected)) == expected
