"""Alerts, from the worker's processor. The stored fit alerts at a risk of heart disease of 10% in a year.

Age is the handle here: that risk is about 3% at 45, 8% at 60 and 16% at 75.
"""

import copy
import json
import random

import jsonschema
import pytest
from msgspec.structs import replace

from harm_offline.simulate.clinic import Clinic
from harm_stream import Predictor
from harm_stream.model.outcomes.forecaster import Forecaster
from harm_stream.model.risk.terms import TERMS
from harm_stream.model.snapshot import encode_snapshot
from harm_stream.records.codes import ICD_10_CM
from harm_stream.records.events import encode_event
from harm_stream.stream.alerts.alerter import missing_alerts
from harm_stream.stream.kafka.headers import QUIET
from testbed.command import lines, write_events
from testbed.deployment import Deployment, wait_for_log
from testbed.faults import crash
from tests.support.events import erase, event, merge, report, unmerge
from tests.support.workers import Workers
from tools.schemas import documents


@pytest.fixture
def workers(outcome_snapshot):
    workers = Workers(outcome_snapshot, alerts=True)
    assert workers.owner("a") != workers.owner("b")
    return workers


def aged(patient_id, age):
    return event("patient", patient_id, traits={"sex": "male", "age": age})


def enrolled(patient_id, age):
    return [aged(patient_id, age), event("observed", patient_id, start="2024-01-01")]


def visit(patient_id, day, code="I10", **fields):
    return report(patient_id, day, code, day, system=ICD_10_CM, **fields)


def heart_alerts(workers):
    return [alert for alert in workers.alerts if alert["outcome"] == "heart"]


def put(workers, events, quiet=False):
    for message in workers.as_sent(events, quiet):
        workers.append(message)


def scaled(snapshot, log_hazard):
    """Another snapshot, with this much added to the log hazard of each named outcome."""
    risk = copy.deepcopy(snapshot.risk)
    for own in risk.named:
        own.departures[:, :, TERMS.index("constant")] += log_hazard
    return replace(snapshot, risk=risk)


def test_a_crossing_gives_one_alert_with_the_risk_before_and_the_event(workers, outcome_snapshot):
    events = [*enrolled("a", 45), aged("a", 75) | {"event_id": "older"}]
    workers.send(*events, aged("a", 60), aged("a", 75))
    predictor = Predictor(outcome_snapshot, risk_days=365)
    answers = [predictor.feed(one).risks for one in events]
    before, after = (next(one.risk for one in risks.outcomes if one.outcome == "heart") for risks in answers[1:])
    (alert,) = heart_alerts(workers)
    assert (alert["patient_id"], alert["risk_before"], alert["risk"]) == ("a", before, after)
    assert before < alert["threshold"] == 0.1 <= after
    assert alert["event"]["event_id"] == "older"
    assert alert["id"] == workers.predictions[2]["id"] + ":heart"
    jsonschema.validate(alert, documents()["alert.schema.json"])


def test_a_patient_who_starts_over_the_threshold_has_no_risk_before(workers):
    workers.send(*enrolled("a", 75))
    assert [alert["risk_before"] for alert in heart_alerts(workers)] == [None]


@pytest.mark.parametrize(
    "reason",
    [
        visit("a", "2024-02-01", "I50.9"),
        visit("a", "2024-02-01", "I50.9", standing=True),
        event("death", "a", time="2024-05-01"),
    ],
)
def test_a_patient_who_has_had_it_or_has_died_gets_no_alert(workers, reason):
    workers.send(*enrolled("a", 45), reason, aged("a", 90))
    assert heart_alerts(workers) == []


def test_patients_with_no_observed_period_get_no_alert_and_the_log_says_so_once(workers, caplog):
    workers.send(aged("a", 90), visit("a", "2024-02-01"), visit("a", "2024-03-01"))
    assert (workers.alerts, caplog.text.count("no period under observation")) == ([], 1)


def test_a_backdated_event_is_judged_on_the_patients_latest_day(workers):
    backdated = aged("a", 90) | {"age_at": "2024-01-15"}
    workers.send(*enrolled("a", 45), visit("a", "2024-06-01"), backdated, visit("a", "2024-02-01"))
    assert [alert["as_of"] for alert in heart_alerts(workers)] == ["2024-06-01"]


@pytest.mark.parametrize("survivor", [[], enrolled("b", 60), enrolled("b", 76)])
def test_a_merge_and_an_unmerge_repeat_nothing(workers, survivor):
    workers.send(*enrolled("a", 75), *survivor)
    so_far = heart_alerts(workers)
    workers.send(merge("a", "b"), aged("b", 77), unmerge("a", "b"), aged("a", 78), aged("b", 78))
    assert heart_alerts(workers) == so_far != []


def test_an_erasure_leaves_nothing_of_an_alert(workers):
    workers.send(*enrolled("a", 75), merge("a", "b"), erase("a"))
    assert not any(b"heart" in value for table in workers.tables for value in table.values())
    workers.send(*enrolled("a", 75))
    assert len(heart_alerts(workers)) == 2


def test_a_rebuilt_table_repeats_nothing_and_remembers_what_was_raised(workers):
    workers.send(*enrolled("a", 75), aged("a", 60))
    for partition, progress in workers.progress.items():
        progress.answered_until = workers.ends[partition]
    workers.lose_table()
    workers.send(aged("a", 75))
    assert len(heart_alerts(workers)) == 1


def test_a_swap_and_a_rollback_repeat_nothing(workers, outcome_snapshot):
    workers.send(*enrolled("a", 75))
    for snapshot in (scaled(outcome_snapshot, 0.1), scaled(outcome_snapshot, -3), outcome_snapshot):
        workers.swap(snapshot)
        workers.send(aged("a", 75))
    assert len(heart_alerts(workers)) == 1


def test_turning_alerts_on_tells_only_of_later_crossings(outcome_snapshot):
    workers = Workers(outcome_snapshot)
    workers.send(*enrolled("a", 75), *enrolled("b", 45))
    workers.writes_alerts = True
    workers.restart()
    workers.send(aged("a", 76), aged("b", 76))
    assert [alert["patient_id"] for alert in heart_alerts(workers)] == ["b"]


def test_a_load_is_stored_in_silence_through_relays_and_queues_and_causes_no_flood(workers):
    history = [*enrolled("a", 75), merge("a", "b"), visit("a", "2024-02-01"), visit("b", "2024-03-01")]
    put(workers, [*history, *enrolled("c", 45)], quiet=True)
    while busy := [partition for partition, waiting in enumerate(workers.waiting) if waiting]:
        workers.read(busy[0])
        workers.restart()  # so what is held back is read from the table
    assert (dict(workers.written), len(workers.find("a").timeline)) == ({}, 2)
    workers.send(aged("a", 90), aged("c", 75))
    assert len(workers.predictions) == 2
    assert [(alert["patient_id"], alert["risk_before"] < 0.1) for alert in heart_alerts(workers)] == [("c", True)]


def test_a_load_still_rejects_and_audits(outcome_snapshot):
    workers = Workers(outcome_snapshot, audited=True)
    put(workers, [unmerge("a", "b"), erase("a")], quiet=True)
    (message,) = workers.as_sent([aged("a", 50)])
    message.headers = [(QUIET, b"yes")]
    workers.append(message)
    workers.settle()
    assert [len(workers.written[topic]) for topic in ("harm.rejects", "harm.audit", "harm.predictions")] == [2, 1, 0]


def test_a_snapshot_that_cannot_give_an_alert_is_said_to(outcome_snapshot):
    assert list(missing_alerts(Forecaster(outcome_snapshot))) == []
    (problem,) = missing_alerts(None)
    assert "--outcomes" in problem
    short = replace(outcome_snapshot, risk=replace(outcome_snapshot.risk, longest_days=100))
    assert [problem.split()[0] for problem in missing_alerts(Forecaster(short))] == ["heart", "diabetes"]


def clinic_feed(seed, size=240):
    """A clinic's patients in turn, with corrected ages, backdated visits, merges, an unmerge and an erasure."""
    rng = random.Random(seed)
    histories = {}
    for one in Clinic(patients=12, seed=seed).events():
        histories.setdefault(one.patient_id, []).append(json.loads(encode_event(one)))
    ids = list(histories)
    events = []
    for _ in range(size):
        patient_id = rng.choice(ids)
        history = histories[patient_id]
        if history and rng.random() < 0.75:
            events.append(history.pop(min(rng.choice([0, 0, 0, 3]), len(history) - 1)))
        else:
            events.append(aged(patient_id, rng.choice([20, 45, 60, 90])))
    changes = [merge(ids[0], ids[1]), merge(ids[2], ids[3]), erase(ids[4]), unmerge(ids[0], ids[1])]
    for number, change in enumerate(changes, start=1):
        events.insert(number * size // 5, change)
    return [one | {"event_id": f"m{number}"} for number, one in enumerate(events)]


def comparable(alerts):
    """Without what says where the event arrived, or which of two like snapshots was served."""
    by_cause = {(alert["event"]["event_id"], alert["outcome"]): alert for alert in alerts}
    return {cause: (alert["patient_id"], alert["risk"], alert["risk_before"]) for cause, alert in by_cause.items()}


def clean_replay(snapshot, events):
    workers = Workers(snapshot, alerts=True)
    workers.send(*events)
    assert len(workers.alerts) > 5
    return comparable(workers.alerts)


def refitted(snapshot):
    """The same model under another id."""
    return replace(snapshot, settings=replace(snapshot.settings, seed=99))


@pytest.mark.parametrize("seed", range(3))
def test_through_crashes_and_swaps_the_alerts_are_those_of_a_clean_replay(workers, outcome_snapshot, seed):
    rng = random.Random(seed)
    events = clinic_feed(seed)
    snapshots = [outcome_snapshot, refitted(outcome_snapshot)]
    put(workers, events)
    while busy := [partition for partition, waiting in enumerate(workers.waiting) if waiting]:
        roll = rng.random()
        if roll < 0.2:
            workers.crash(rng.choice(busy), rng.randint(1, 12), share=rng.random())
        elif roll < 0.3:
            workers.swap(rng.choice(snapshots))
        else:
            workers.read(rng.choice(busy), rng.randint(1, 12))
    expected = clean_replay(outcome_snapshot, events)
    assert comparable(workers.alerts) == expected
    assert len({alert["id"] for alert in workers.alerts}) == len(expected)  # a repeat has the same id


def test_on_kafka_a_load_a_kill_and_a_swap_give_each_alert_once(kafka, tmp_path, outcome_snapshot):
    events = clinic_feed(0)
    history = write_events(tmp_path / "history.jsonl", enrolled("loaded", 75))
    (tmp_path / "first").write_bytes(encode_snapshot(outcome_snapshot))
    (tmp_path / "second").write_bytes(encode_snapshot(refitted(outcome_snapshot)))
    with Deployment(kafka.address, tmp_path, session_timeout=2) as deployment:
        deployment.harm("publish", tmp_path / "first")
        deployment.harm("send", "--no-predictions", history)
        deployment.send([*events, aged("loaded", 76)])
        crash(deployment, "some changelog", batch=4, env={"HARM_ALERTS": "true"})
        deployment.harm("publish", tmp_path / "second")
        wait_for_log(deployment.worker("--alerts"), "Writing in transactions")
        assert len(deployment.topic("predictions").wait(len(events) + 1)) == len(events) + 1
        alerts = lines(deployment.harm("tail", "alerts", "--no-follow").stdout)
    expected = clean_replay(outcome_snapshot, events)
    assert (comparable(alerts), len(alerts)) == (expected, len(expected))
