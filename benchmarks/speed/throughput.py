"""Events a second on the diabetes rows, on Apache Kafka, and whether the predictions match `predict`'s."""

from benchmarks.harness import DIABETES_FILES, show
from benchmarks.speed.workers import deployed, shared_snapshot, start
from benchmarks.streaming import rate
from testbed.command import by_patient, harm, lines
from testbed.kafka import Kafka

TEXTBOOK_EVENTS = 25_000  # it would take minutes over them all. The first are the quickest, as their records are short.


def run(folder):
    expected = lines(harm("predict", *DIABETES_FILES, "--snapshot", shared_snapshot(folder.parent)).stdout)
    rates = {}
    with Kafka(folder) as kafka:
        for name in ("relay", "textbook", "released worker", "worker"):
            with deployed(kafka, folder) as deployment:
                deployment.harm("send", *DIABETES_FILES)
                process = start(deployment, name)
                total = min(TEXTBOOK_EVENTS, len(expected)) if name == "textbook" else len(expected)
                rates[name] = rate(deployment, process, total)
                show(f"{name}: events a second", f"{rates[name]:,.0f}")
                assert "worker" not in name or "Writing in transactions" in process.log()
                if name == "worker":
                    served = deployment.topic("predictions").wait(len(expected))
                    show(f"all {len(served):,} predictions equal predict's", by_patient(served) == by_patient(expected))
    for name in ("released worker", "textbook", "relay"):
        show(f"the worker's rate over the {name}'s", f"{rates['worker'] / rates[name]:.2f}")
