"""A running deployment, watched through HTTP and a Kafka client that is not ours."""

import json
import os
import re
import subprocess
import threading
import urllib.error
import urllib.request
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import confluent_kafka

from harm_stream.stream.kafka.embedded import child_process
from testbed.command import COMMAND, ROOT, harm
from testbed.kafka import wait_for


class Topic:
    """Everything in a topic so far."""

    def __init__(self, address, name):
        self._consumer = confluent_kafka.Consumer(
            {
                "bootstrap.servers": address,
                "group.id": "tests",
                "enable.auto.commit": False,
                "isolation.level": "read_committed",
                "log_level": 0,
                "fetch.wait.max.ms": 50,
                "fetch.queue.backoff.ms": 20,
                "reconnect.backoff.max.ms": 500,
            }
        )
        partitions = self._consumer.list_topics(name, timeout=20).topics[name].partitions
        self._consumer.assign([confluent_kafka.TopicPartition(name, number, 0) for number in partitions])
        self.messages = []
        self._unique = {}

    def poll(self):
        """Add what has arrived to `messages`, and return it."""
        fresh = [message for message in self._consumer.consume(50_000, 0.05) if not message.error()]
        self.messages += fresh
        return fresh

    def unique(self):
        """Return the parsed messages, as a consumer that drops repeats sees them."""
        for message in self.poll():
            value = json.loads(message.value())
            identity = (value["id"], value.get("part"))
            self._unique.setdefault(identity, value)
        return list(self._unique.values())

    def wait(self, count, seconds=90):
        wait_for(lambda: len(self.unique()) >= count, f"{count} messages", seconds)
        return self.unique()

    def close(self):
        self._consumer.close()


class Deployment(ExitStack):
    """Topics of its own on a broker, and the processes started for them."""

    def __init__(self, address, folder, partitions=4, session_timeout=6):
        super().__init__()
        self.address = address
        self.folder = Path(folder)
        self.prefix = f"t{uuid.uuid4().hex[:8]}"
        self.env = {
            "HARM_BROKER": address,
            "HARM_PREFIX": self.prefix,
            "HARM_PARTITIONS": str(partitions),
            "HARM_SESSION_TIMEOUT": str(session_timeout),
            "HARM_PORT": "0",
        }

    def harm(self, *arguments, env=None, **options):
        return harm(*arguments, env=self.env | (env or {}), **options)

    def send(self, events):
        self.harm("send", "-", stdin="".join(json.dumps(event) + "\n" for event in events))

    @contextmanager
    def trickle(self, events, rate=250):
        """Pipe events to `send`, `rate` a second while the block runs, and the rest when it ends."""
        hurry = threading.Event()

        def write(pipe):
            for event in events:
                pipe.write(json.dumps(event).encode() + b"\n")
                hurry.wait(1 / rate)

        sender = subprocess.Popen([*COMMAND, "send"], stdin=subprocess.PIPE, env=os.environ | self.env, bufsize=0)
        with sender, ThreadPoolExecutor(1) as pool:
            writing = pool.submit(write, sender.stdin)
            try:
                yield
            finally:
                hurry.set()
                writing.result()
        assert sender.returncode == 0

    def start(self, name, *arguments, command=COMMAND, env=None, cwd=ROOT):
        """Start a process that ends with the deployment. Its `log()` gives its standard error so far."""
        log_path = self.folder / f"{name}.log"
        log_file = self.enter_context(log_path.open("wb"))
        command_line = [*command, *map(str, arguments)]
        environment = os.environ | self.env | (env or {})
        process = self.enter_context(child_process(command_line, stderr=log_file, env=environment, cwd=cwd))
        process.log = log_path.read_text
        return process

    def worker(self, *arguments, name="worker", env=None, **options):
        """Start a worker, whose data directory and log bear its name."""
        environment = {"HARM_DATA_DIR": str(self.folder / name)} | (env or {})
        return self.start(name, "worker", *arguments, env=environment, **options)

    def topic(self, name):
        topic = Topic(self.address, f"{self.prefix}.{name}")
        self.callback(topic.close)
        return topic

    def produce(self, messages):
        """Write (key, value) pairs to the events topic with librdkafka, whose partitioner is not Java's."""
        producer = confluent_kafka.Producer({"bootstrap.servers": self.address, "log_level": 0})
        for key, value in messages:
            producer.produce(f"{self.prefix}.events", key=key, value=value)
        unsent = producer.flush(30)
        assert unsent == 0


def wait_for_log(process, text):
    def found():
        assert process.poll() is None or text in process.log(), process.log()
        return text in process.log()

    wait_for(found, f"{text!r} in the log")


def url_of(process):
    """Wait for a server to start, and return the address that it logged."""
    wait_for_log(process, "HTTP is on")
    return re.search(r"HTTP is on (https?://[\d.:]+)", process.log())[1]


class Reply(NamedTuple):
    status: int
    body: str


def request(url, *, token=None, tls=None, headers=None, data=None):
    """GET the URL, or POST `data` to it. An error status is returned like any other."""
    headers = dict(headers or {})
    if token:
        headers["Authorization"] = f"Bearer {token}"
    try:
        reply = urllib.request.urlopen(urllib.request.Request(url, data, headers), timeout=60, context=tls)
    except urllib.error.HTTPError as error:
        reply = error
    with reply:
        return Reply(reply.status, reply.read().decode())
