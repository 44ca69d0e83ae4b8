"""Taking over a released deployment, and moving one through `export` and `restore`."""

import json
import sys

import pytest

from harm_stream import load_snapshot
from harm_stream.errors import ExitCode
from harm_stream.stream.kafka.embedded import embedded_broker
from testbed.command import ROOT, condition, write_events
from testbed.deployment import Deployment, request, url_of, wait_for_log
from testbed.faults import assert_clean_replay, mixed_feed, replayed, stored, stored_encounters
from testbed.kafka import wait_for
from testbed.operator import Operator
from testbed.released import RELEASES
from tests.stream.test_faults import without_merges
from tests.stream.test_preflight import AN_HOUR_AGO, put, stop


def charts(table):
    """The release's merges pooled the ids of events, and dropped the encounters that had been emptied."""
    return {
        patient_id: one._replace(event_ids=[], timeline={visit.name: visit for visit in one.timeline if visit.reports})
        for patient_id, one in table.items()
    }


def test_a_deployment_that_the_release_wrote_is_taken_over_with_nothing_lost(kafka, unpacked, tmp_path):
    release = unpacked(RELEASES["0.1"])
    golden = ROOT / "tests" / "data" / "golden" / "1" / "snapshot"
    as_released = [
        sys.executable,
        "-c",
        f"import os; os.chdir({str(release)!r}); from harm_stream.cli import main; main()",
    ]
    feed = [
        event for event in mixed_feed(9, 900, with_other_events=False) if event["type"] not in ("observed", "death")
    ]
    earlier = feed[:600]
    merged_away = {event["patient_id"] for event in feed if event["type"] == "merge"}
    # No event waits for an id that the release merged, so only the survivors' events are sure of their order.
    events = earlier + [event for event in feed[600:] if event["patient_id"] not in merged_away]
    with Deployment(kafka.address, tmp_path, session_timeout=2) as deployment:
        assert deployment.start("publish", "publish", golden, command=as_released).wait(60) == 0
        old = deployment.worker(command=as_released)
        file = write_events(tmp_path / "earlier.jsonl", earlier)
        assert deployment.start("send", "send", file, command=as_released).wait(60) == 0
        deployment.topic("predictions").wait(len(earlier))
        stop(old)
        assert "transactions" not in old.log()  # so it was the release

        Operator(deployment).configure("patients", {"min.compaction.lag.ms": 3_600_000})
        deployment.send(events[600:])
        new = deployment.worker()
        topic = deployment.topic("predictions")
        assert len(topic.wait(len(events))) == len(topic.messages) == len(events)
        assert "Restored 0 changelog records" in new.log()  # its data directory served
        assert " warning " not in new.log() and " error " not in new.log()
        wait_for(lambda: charts(stored(deployment)) == charts(replayed(events)), "the table")
        assert {one["snapshot"] for one in topic.unique()} == {load_snapshot(golden).id}


def test_an_export_from_four_partitions_restores_to_eight_and_keeps_erasures(kafka, tmp_path, snapshot, snapshot_file):
    events = mixed_feed(10, 600)
    events += [
        condition("gone", "e", "cough", event_id="m600"),
        {"type": "erase", "patient_id": "gone", "event_id": "m601"},
    ]
    file = tmp_path / "export"
    with Deployment(kafka.address, tmp_path, session_timeout=2) as old, Deployment(kafka.address, tmp_path, 8) as new:
        old.harm("publish", snapshot_file)
        old.send(events)
        old_worker = old.worker(name="old")
        assert_clean_replay(old, events, snapshot)
        old.harm("export", "--out", file)
        assert "workers are running" in old.harm("restore", file, status=ExitCode.REFUSED).stderr
        (tmp_path / "short").write_bytes(file.read_bytes()[:-9])
        assert "damaged" in new.harm("restore", tmp_path / "short", status=ExitCode.BAD_INPUT).stderr
        new.harm("restore", file)
        assert "is not empty" in new.harm("restore", file, status=ExitCode.REFUSED).stderr

        new_worker = new.worker(name="new")
        wait_for_log(new_worker, "Serving partitions [0, 1, 2, 3, 4, 5, 6, 7]")
        for patient in {event["patient_id"] for event in events}:
            replies = [request(f"{url_of(one)}/patients/{patient}/prediction") for one in (old_worker, new_worker)]
            assert replies[0] == replies[1]

        put(new, "events", [(0, "gone", json.dumps(condition("gone", "copied", "cough")))], timestamp=AN_HOUR_AGO)
        put(new, "events", [(0, "gone", json.dumps(condition("gone", "new", "cough")))])
        wait_for(lambda: stored_encounters(new, "gone"), "a new record")
        assert [encounter.name for encounter in stored_encounters(new, "gone")] == ["new"]


@pytest.mark.slow
def test_the_embedded_broker_does_without_transactions_and_can_be_exported_too(tmp_path, snapshot, snapshot_file):
    events = without_merges(mixed_feed(11, 200))
    with embedded_broker() as (address, _), Deployment(address, tmp_path) as deployment:
        assert "no topic" in deployment.harm("export", "--out", tmp_path / "export", status=ExitCode.REFUSED).stderr
        deployment.harm("publish", snapshot_file)
        for first, end in ((0, 100), (100, len(events))):
            worker = deployment.worker()
            deployment.send(events[first:end])
            assert_clean_replay(deployment, events[:end], snapshot)
            stop(worker)
            assert "Writing without transactions" in worker.log()
            assert " warning " not in worker.log() and " error " not in worker.log()
        assert "A worker can run here" in deployment.harm("doctor").stdout
        deployment.harm("export", "--out", tmp_path / "export")
        with Deployment(address, tmp_path, partitions=3) as other:
            other.harm("restore", tmp_path / "export")
            assert stored(other) == stored(deployment)
