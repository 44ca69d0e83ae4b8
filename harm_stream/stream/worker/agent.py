"""The Faust agent, and the process around it."""

import asyncio
import gc
import logging
import re
from collections import defaultdict
from collections.abc import AsyncIterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from aiokafka import ConsumerRecord, TopicPartition

from harm_stream.model.predictor import Recommender
from harm_stream.model.settings import Serving
from harm_stream.model.snapshot import Snapshot
from harm_stream.records.record import Record
from harm_stream.stream.kafka.cluster import Cluster, Layout
from harm_stream.stream.kafka.outbox import Outbox, Outgoing
from harm_stream.stream.snapshots import Registry
from harm_stream.stream.state.encoding import StoredPatient, Write
from harm_stream.stream.state.patients import PartitionWrite, Patients
from harm_stream.stream.worker.faust_internals.app import WorkerApp
from harm_stream.stream.worker.faust_internals.consumer import Batch
from harm_stream.stream.worker.metrics import Metrics
from harm_stream.stream.worker.processor import Processor

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class WorkerSettings:
    data_dir: Path
    serving: Serving
    url: str  # where other workers reach this one
    session_timeout: float


class Worker:
    """Consumes events, follows the snapshots, and says what it knows of a patient."""

    def __init__(self, cluster: Cluster, layout: Layout, settings: WorkerSettings) -> None:
        self._cluster = cluster
        self._layout = layout
        self._settings = settings
        partitions = layout.partitions[cluster.events]
        session_timeout = settings.session_timeout

        settings.data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Each cluster has a folder of its own, because another's patients and offsets mean nothing here.
        cluster_folder = re.sub(r"\W", "_", layout.cluster_id)
        self._app = WorkerApp(
            cluster,
            partitions,
            datadir=settings.data_dir / cluster_folder / cluster.prefix,
            canonical_url=settings.url,
            broker_session_timeout=session_timeout,
            broker_heartbeat_interval=min(1.0, session_timeout / 4),
            broker_request_timeout=max(40.0, session_timeout),
            broker_rebalance_timeout=30.0,
        )
        self._patients = Patients(self._app.local_table.read, partitions)
        self._app.on_table_reset = self._patients.forget
        # Writes are given up well before the group could hand their partitions to another worker.
        self._outbox = Outbox(cluster, deadline=session_timeout / 2)
        self._processor: Processor | None = None
        self._has_snapshot = asyncio.Event()
        self.metrics = Metrics(self._lag)

        register_agent = self._app.agent(self._app.batches, name="predict")
        register_agent(self._agent)

    def waiting_for(self) -> str | None:
        """Say what keeps this worker from being ready, if anything does."""
        if self._processor is None:
            return "a snapshot"
        if not self._app.started or not self._app.batch_consumer.settled:
            return "Kafka to assign and restore its partitions"
        return None

    def find(self, patient_id: str) -> StoredPatient | None:
        """Look a patient up. Return None if another worker owns them."""
        if self._patients.owner(patient_id) not in self._app.batch_consumer.serving:
            return None
        return self._patients.peek(patient_id)

    def owner_url(self, patient_id: str) -> str | None:
        """Return the address of the worker that the group last gave this patient to."""
        changelog = self._cluster.changelog
        partition = self._patients.owner(patient_id)
        for url, partitions_by_topic in self._app.assignor.table_metadata(changelog).items():
            if partition in partitions_by_topic.get(changelog, ()):
                return url
        return None

    @property
    def recommender(self) -> Recommender:
        assert self._processor is not None
        return self._processor.recommender

    async def _agent(self, batches: AsyncIterable[Batch]) -> None:
        async for batch in batches:
            try:
                await self._handle(batch.records)
            except Exception as error:  # Faust would log it and go on; the consumer must not
                batch.done.set_exception(error)
            else:
                batch.done.set_result(None)

    async def _handle(self, records: list[ConsumerRecord]) -> None:
        """Apply a batch, and write all that it causes.

        The order is the delivery guarantee: the answers, then the changelog, then the local table. The consumer
        commits the offsets only after this returns.
        """
        assert self._processor is not None
        answers = []
        for record in records:
            answers += self._processor.process(record)
        await self._outbox.deliver(answers)
        self._count_answered(records, answers)

        writes = self._patients.flush()
        await self._app.batch_consumer.confirm_ownership()
        last_offsets = await self._write_changelog(writes)
        self._write_local_table(writes, last_offsets)

    def _count_answered(self, records: list[ConsumerRecord], answers: list[Outgoing]) -> None:
        self.metrics.answered([record.timestamp for record in records])
        topic = self._cluster.predictions
        predictions = [answer for answer in answers if answer.topic == topic]
        self.metrics.predictions.inc(len(predictions))

    async def _write_changelog(self, writes: list[PartitionWrite]) -> dict[TopicPartition, int]:
        changelog = self._cluster.changelog
        messages = [Outgoing(changelog, partition, write.key, write.value) for partition, write in writes]
        return await self._outbox.deliver(messages)

    def _write_local_table(self, writes: list[PartitionWrite], last_offsets: dict[TopicPartition, int]) -> None:
        by_partition: dict[int, list[Write]] = defaultdict(list)
        for partition, write in writes:
            by_partition[partition].append(write)
        for partition, acknowledged in by_partition.items():
            last_offset = last_offsets[TopicPartition(self._cluster.changelog, partition)]
            self._app.local_table.write(partition, acknowledged, next_offset=last_offset + 1)

    def _lag(self) -> int:
        return self._app.batch_consumer.lag() if self._app.started else 0

    async def _follow_snapshots(self) -> None:
        partitions = self._layout.partitions[self._cluster.snapshots]
        registry = Registry(self._cluster, partitions, self._outbox)
        async for entry, snapshot in registry.follow():
            recommender = await asyncio.to_thread(self._warmed_up, snapshot)
            if self._processor is None:
                self._processor = Processor(self._cluster, self._layout, self._patients, recommender, self.metrics)
            self._processor.recommender = recommender
            self.metrics.serving(entry.id, entry.published)
            self._has_snapshot.set()
            asked = self._settings.serving.ranker
            if asked not in (None, recommender.ranker):
                log.warning("Snapshot %s has no %s, so it ranks by %s.", snapshot.id, asked, recommender.ranker)
            if recommender.risk_refusal:
                log.warning("Predictions will hold no risks: %s.", recommender.risk_refusal)
            log.info("Serving snapshot %s.", snapshot.id)

    def _warmed_up(self, snapshot: Snapshot) -> Recommender:
        """Compile or load the kernels now, so that no event waits for them."""
        recommender = Recommender(snapshot, self._settings.serving)
        recommender.predict(Record(""), "")
        if snapshot.risk:
            recommender.risks(Record(""), day=None, days=1)
        return recommender

    async def _consume(self) -> None:
        await self._has_snapshot.wait()
        await self._app.start()
        gc.freeze()  # what is loaded by now stays for good, and need not be searched for cycles again
        gc.set_threshold(50_000, 20, 100)
        await self._app.failure

    async def run(self, stop: asyncio.Event) -> None:
        """Serve until `stop` is set, then finish the batch in hand, commit and leave the group."""
        tasks = [
            asyncio.create_task(self._follow_snapshots()),
            asyncio.create_task(self._consume()),
            asyncio.create_task(stop.wait()),
        ]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()  # raises what the task raised
        finally:
            if self._app.started:
                await self._app.batch_consumer.let_go()
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._app.stop(), self._settings.session_timeout)
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=1)
            await self._outbox.close()
        log.info("Stopped.")
