"""`python -m testbed.crashing_worker STEP N worker …`: a worker that is killed at a step of its Nth batch.

With the step `freeze`, it stops in that batch until it is sent SIGCONT.
"""

import os
import signal
import sys

from harm_stream.cli import main
from harm_stream.stream.kafka.producer import Producer
from harm_stream.stream.state.local_table import LocalTable
from harm_stream.stream.worker import batches
from harm_stream.stream.worker.agent import Worker
from harm_stream.stream.worker.faust_internals import consumer
from harm_stream.stream.worker.processor import Processor

STEPS = ("applying", "some answers", "answers", "some changelog", "changelog", "some table", "table", "commit")
BATCH_RECORDS = 40


class Saboteur:
    """Counts batches, and kills this process at the chosen step once the fatal batch has begun."""

    def __init__(self, step, fatal_batch):
        self._step = step
        self._fatal_batch = fatal_batch
        self.batches_begun = 0

    def is_due(self, step):
        return step == self._step and self.batches_begun >= self._fatal_batch

    def freeze_once(self):
        if self.is_due("freeze"):
            self._step = None
            os.kill(os.getpid(), signal.SIGSTOP)

    def reached(self, step):
        if self.is_due(step):
            os.kill(os.getpid(), signal.SIGKILL)


def sabotage(step, fatal_batch):
    """Wrap each step of a batch, so that the saboteur hears of it."""
    saboteur = Saboteur(step, fatal_batch)
    real_handle = Worker._handle
    real_process = Processor.process
    real_deliver = Producer.deliver
    real_write = LocalTable.write

    async def handle(self, batch):
        if saboteur.is_due("commit"):
            await self._consumer.confirm_ownership()
            saboteur.reached("commit")
        saboteur.batches_begun += 1
        await real_handle(self, batch)
        saboteur.reached("table")

    def process(self, message):
        answers = list(real_process(self, message))
        saboteur.reached("applying")
        saboteur.freeze_once()
        return answers

    async def deliver(self, messages):
        is_changelog = bool(messages) and messages[-1].topic.endswith(".patients")  # a transaction ends with it
        kind = "changelog" if is_changelog else "answers"
        if saboteur.is_due(f"some {kind}"):
            messages = messages[: len(messages) // 2]
            while messages and messages[-1].is_tied:  # Kafka keeps all of one batch or none
                messages = messages[:-1]
        offsets = await real_deliver(self, messages)
        saboteur.reached(f"some {kind}")
        saboteur.reached(kind)
        return offsets

    def write(self, partition, writes, next_offset):
        real_write(self, partition, writes, next_offset)
        saboteur.reached("some table")

    Worker._handle = handle
    Processor.process = process
    Producer.deliver = deliver
    LocalTable.write = write
    consumer._BATCH_RECORDS = BATCH_RECORDS
    batches._FEW_RECORDS = 1  # in proportion, so that a partition is fetched again only when it has run out
    if step == "commit":
        consumer._LEASE_SECONDS = 0


if __name__ == "__main__":
    # These two are taken off the command line, and the rest is the worker's own.
    step = sys.argv.pop(1)
    fatal_batch = int(sys.argv.pop(1))
    sabotage(step, fatal_batch)
    main()
