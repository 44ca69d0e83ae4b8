"""From send to prediction at 200 events a second, with confluent-kafka at both ends."""

import json
import threading
import time

import confluent_kafka
import numpy as np

from benchmarks.harness import DIABETES_FILES, show
from benchmarks.speed.workers import deployed, start
from testbed.command import harm, lines
from testbed.kafka import Kafka

RATE, WARMUP, MEASURED = 200, 1000, 3000


def _latencies(deployment, events):
    settings = {"bootstrap.servers": deployment.address, "socket.nagle.disable": True}
    producer = confluent_kafka.Producer(settings | {"linger.ms": 0, "partitioner": "murmur2_random"})
    consumer = confluent_kafka.Consumer(settings | {"group.id": "bench"})
    consumer.assign([confluent_kafka.TopicPartition(f"{deployment.prefix}.predictions", k, 0) for k in range(8)])
    sent, took = {}, {}

    def send(numbers):
        start = time.perf_counter()
        for at, number in enumerate(numbers):
            time.sleep(max(0, start + at / RATE - time.perf_counter()))
            event, sent[number] = events[number] | {"event_id": str(number)}, time.perf_counter()
            producer.produce(f"{deployment.prefix}.events", key=event["patient_id"], value=json.dumps(event))
        producer.flush()

    for numbers in (range(WARMUP), range(WARMUP, WARMUP + MEASURED)):
        threading.Thread(target=send, args=(numbers,)).start()
        while len(took) < numbers.stop:
            message = consumer.poll(60)
            number = int(json.loads(message.value())["event_id"])
            took[number] = time.perf_counter() - sent[number]
    consumer.close()
    return 1000 * np.array([took[number] for number in numbers])


def run(folder):
    events = lines(harm("convert", DIABETES_FILES[2]).stdout)
    p99 = {}
    with Kafka(folder) as kafka:
        for name in ("relay", "released worker", "worker"):
            with deployed(kafka, folder) as deployment:
                start(deployment, name)
                median, p99[name] = np.quantile(_latencies(deployment, events), [0.5, 0.99])
                show(f"{name}: median, p99", f"{median:.1f} ms, {p99[name]:.1f} ms")
    for name in ("released worker", "relay"):
        show(f"the worker's p99 over the {name}'s", f"{p99['worker'] / p99[name]:.2f}")
