"""Brokers that hang, or are down."""

import json
import time

from harm_stream.errors import ExitCode
from testbed.command import condition
from testbed.deployment import request, url_of, wait_for_log
from testbed.faults import assert_clean_replay, mixed_feed
from testbed.kafka import wait_for
from testbed.operator import Operator
from tests.stream.test_faults import without_merges
from tests.stream.test_preflight import keyed, put


def wait_until_in_sync(operator, topics=("events", "patients", "predictions")):
    wait_for(
        lambda: all(len(one.isrs) == len(one.replicas) for name in topics for one in operator.partitions(name)),
        "replicas",
    )


def test_with_one_broker_hung_commands_and_workers_go_on_and_it_is_named(brokers, deployment, snapshot, snapshot_file):
    events = without_merges(mixed_feed(1, 400))
    deployment.harm("publish", snapshot_file)
    worker = deployment.worker()
    wait_for_log(worker, "Serving partitions")
    predictions = deployment.topic("predictions")
    with brokers[1].frozen():
        started = time.monotonic()
        deployment.send(events)
        predictions.wait(len(events))
        print(f"\nAll was answered {time.monotonic() - started:.0f} s after a broker hung.")
        for _ in range(6):
            deployment.harm("snapshots")
        wait_for_log(worker, "broker 2 is down")
    assert len(assert_clean_replay(deployment, events, snapshot).messages) == len(events)
    wait_until_in_sync(Operator(deployment))


def test_topics_made_while_a_broker_is_down_have_three_replicas(brokers, deployment, snapshot_file):
    operator = Operator(deployment)
    brokers[2].kill()
    try:
        wait_for(lambda: len(operator.admin.list_topics(timeout=20).brokers) == 2, "the broker to be missed")
        deployment.harm("publish", snapshot_file)
        assert {len(partition.replicas) for partition in operator.partitions("patients")} == {3}
        assert operator.setting("patients", "min.insync.replicas") == "2"
    finally:
        brokers[2].start()
    wait_until_in_sync(operator)


def test_a_partition_with_no_leader_is_called_that_and_lag_and_health_tell_of_the_stall(
    brokers, deployment, snapshot_file
):
    operator = Operator(deployment)
    operator.create("predictions", 4, replicas=1)
    deployment.harm("publish", snapshot_file)
    assert "has 1 replicas" in deployment.harm("doctor").stdout
    worker = deployment.worker()
    url = url_of(worker)
    wait_for_log(worker, "Serving partitions")
    lone = brokers[operator.partitions("predictions")[0].leader - 1]
    lone.kill()
    try:
        wait_for(lambda: "has no leader for partitions" in request(f"{url}/readyz").body, "the true reason")
        assert "has no leader" in deployment.harm("doctor", status=ExitCode.BROKER).stdout
        put(deployment, "events", keyed([condition(f"p{number}", "e", "cough") for number in range(40)]))
        wait_for(lambda: request(f"{url}/healthz").status == 503, "health to fail")
        assert json.loads(request(f"{url}/status").body)["lag"] > 0
    finally:
        lone.start()
    deployment.topic("predictions").wait(40)
    wait_for(lambda: request(f"{url}/healthz").status == request(f"{url}/readyz").status == 200, "health")
    wait_until_in_sync(operator)
