"""Without transactions: a hundred kills at random steps of a batch, and data directories that are sometimes lost."""

import random
import shutil

from benchmarks.harness import show
from harm_stream import load_snapshot
from testbed.crashing_worker import STEPS
from testbed.deployment import Deployment
from testbed.faults import assert_clean_replay, crash, mixed_feed
from testbed.kafka import Kafka

KILLS = 100
EVENTS = 40_000  # more than the killed workers can get through, or the last would wait for ever


def run(folder):
    rng, snapshot_file = random.Random(0), folder.parent / "compiled.harm"
    with Kafka(folder) as kafka, Deployment(kafka.address, folder, session_timeout=2) as deployment:
        deployment.env["HARM_TRANSACTIONS"] = "false"
        deployment.harm("publish", snapshot_file)
        deployment.send(events := mixed_feed(0, EVENTS, patients=60))
        for _ in range(KILLS):
            name = rng.choice("ab")
            if rng.random() < 0.1:
                shutil.rmtree(folder / name, ignore_errors=True)
            crash(deployment, rng.choice(STEPS), rng.randint(1, 12), name=name)
        deployment.worker(name="a")
        topic = assert_clean_replay(deployment, events, load_snapshot(snapshot_file))
        show(f"after {KILLS} kills, the table and all {len(events):,} predictions equal a clean replay's", True)
        show("predictions that were repeated", f"{len(topic.messages) - len(events):,}")
