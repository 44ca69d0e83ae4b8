"""A worker's rate, memory and disk with ten times the patients.

Events go round the patients in turn, which is the worst order for the worker's cache.
"""

import psutil

from benchmarks.harness import DIABETES_FILES, show
from benchmarks.streaming import deployed, rate, start
from testbed.command import condition, harm, lines, write_events
from testbed.kafka import Kafka

ROUNDS = 3


def _measure(kafka, folder, codes, patients):
    events = (
        condition(f"p{k % patients}", f"e{k // patients}", codes[k % len(codes)]) for k in range(ROUNDS * patients)
    )
    with deployed(kafka, folder) as deployment:
        deployment.harm("send", write_events(folder / "events.jsonl", events))
        worker, sizes = start(deployment), []
        process = psutil.Process(worker.pid)
        found = rate(deployment, worker, ROUNDS * patients, lambda: sizes.append(process.memory_info().rss))
    changelog = sum(path.stat().st_size for path in folder.glob(f"logs/{deployment.prefix}.patients-*/*.log"))
    show(
        f"{patients:,} patients: events a second, memory, changelog bytes an event",
        f"{found:,.0f}, {max(sizes) / 1e9:.2f} GB, {changelog / ROUNDS / patients:.0f}",
    )
    return found


def run(folder):
    codes = [event["code"] for event in lines(harm("convert", DIABETES_FILES[1]).stdout)]
    with Kafka(folder) as kafka:
        small, large = (_measure(kafka, folder, codes, patients) for patients in (10_000, 100_000))
    show("change in rate", f"{large / small - 1:+.0%}")
