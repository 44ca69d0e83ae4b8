"""Fit the cohort that the workers hold, and publish the result if it deserves it."""

import asyncio
from typing import NamedTuple

import msgspec

from harm_offline.cohort import assemble, parts
from harm_offline.cohort.parts import Part
from harm_offline.cohort.trait_coding import Say
from harm_offline.evaluation.holdout import Cut, Split
from harm_offline.pipeline import cluster_executor, fit_cohort
from harm_offline.refit import risk_gate
from harm_offline.refit.gate import FEWEST_PATIENTS, Seen, judge, set_aside
from harm_offline.rules.convergence import divergence_complaint
from harm_offline.rules.fit import cores
from harm_offline.tasks import threads, total
from harm_stream.errors import RefusedError
from harm_stream.model.settings import Settings
from harm_stream.model.snapshot import Snapshot, Watermark, encode_snapshot
from harm_stream.records.record import Record
from harm_stream.reporters import Reporter
from harm_stream.stream.audit import audited
from harm_stream.stream.kafka.cluster import Cluster
from harm_stream.stream.snapshots import open_registry
from harm_stream.stream.state.changelog import StoredPartition, partition_ends, read_partition


class _LogReporter(Reporter):
    """Logs the fit's steps. Chains that did not converge need no warning, since `judge` refuses them."""

    def __init__(self, say: Say) -> None:
        self._say = say

    def step(self, sentence: str) -> None:
        self._say(sentence)

    def left_out(self, sentence: str) -> None:
        self._say(sentence)


def refit(cluster: Cluster, changes: dict[str, object], keep: int, scheduler: str | None, say: Say) -> Snapshot:
    """Fit under the served snapshot's settings but for `changes`. Raises `RefusedError` with the reason."""
    served = asyncio.run(_served(cluster))
    settings = msgspec.structs.replace(served.settings if served else Settings(), **changes)
    seen = Seen(served.id, served.reach, served.arrivals) if served else None
    risks_until = served.risk.last_day if served and served.risk and settings.risk is not False else None
    with cluster_executor(scheduler, settings) if scheduler else threads(cores()) as executor:
        # Every read stops at these ends, so one that is run again for a dead worker finds the same patients.
        ends = asyncio.run(partition_ends(cluster))
        job = executor.share(_Job(cluster, ends, settings, seen, risks_until))
        read = [executor.submit(_read, job, partition) for partition in range(len(ends))]
        set_aside_tasks = [executor.submit(_held_out, one) for one in read]
        held_out = [split for task in set_aside_tasks for split in task.result()]
        followed_tasks = [executor.submit(_followed, one) for one in read]
        followed = [record for task in followed_tasks for record in task.result()]
        if damaged := total(executor, [executor.submit(_damaged, one) for one in read]).result():
            say(f"{damaged:,} damaged patients are left out. `harm-stream doctor` lists them.")
        if len(held_out) < FEWEST_PATIENTS:
            held_out = []
        cuts = executor.share({whole.patient_id: Cut.after(whole, len(past.encounters)) for past, whole in held_out})
        packed = [executor.submit(_training_part, one, cuts) for one in read]
        del read  # the workers need keep only the parts
        cohort = assemble(executor, packed, settings, [cluster.changelog], say)
        del packed
        warm = served if served and served.settings.is_same_model(settings) else None
        candidate = fit_cohort(cohort, _LogReporter(say), warm=warm).snapshot
    # What was held out counts as seen, so the next refit learns from it and does not hold it out again.
    offsets = dict(enumerate(ends))
    candidate = msgspec.structs.replace(candidate, reach=Watermark(cohort.outline.end.day, cluster.changelog, offsets))
    if served:  # events may come with no names, though the first fit was given them
        stated = zip(candidate.conditions, candidate.displays, strict=True)
        displays = [display or served.display_of(key) for key, display in stated]
        candidate = msgspec.structs.replace(candidate, displays=displays)
    if problem := divergence_complaint(candidate.diagnostics.moves):
        say(f"{problem}.")
    say(judge(candidate, served, held_out))
    if verdict := risk_gate.judge_risks(candidate, served, followed):
        say(verdict)
    asyncio.run(_publish(cluster, candidate, served, keep))
    return candidate


class _Job(NamedTuple):
    """What the task that reads a partition needs."""

    cluster: Cluster
    ends: list[int]
    settings: Settings
    seen: Seen | None
    risks_until: int | None = None  # the last day of the data behind the served risks


class _Read(NamedTuple):
    part: Part
    held_out: list[Split]
    followed: list[Record]  # whose later follow-up is kept from the risk model
    damaged: int  # patients who could not be read


def _read(job: _Job, partition: int) -> _Read:
    stored = asyncio.run(read_partition(job.cluster, partition, job.ends[partition]))
    held_out = []
    if job.seen:
        changed = _changed_since(job.seen.reach, job.cluster, partition, stored)
        held_out = set_aside(stored.records, job.seen, changed, len(job.ends))
    followed = []
    records = {record.patient_id: record for record in stored.records}
    if job.risks_until is not None:
        assume = bool(job.settings.risk)
        followed = risk_gate.set_aside(stored.records, job.risks_until, assume, len(job.ends))
        records |= {one.patient_id: risk_gate.followed_until(one, job.risks_until, assume) for one in followed}
    part = parts.make_part(records.values(), job.settings, len(job.ends))
    return _Read(part, held_out, followed, len(stored.damaged))


def _changed_since(reach: Watermark, cluster: Cluster, partition: int, stored: StoredPartition) -> set[str]:
    """The patients who were written after a refit read this partition. If none did, nobody is known to be."""
    earlier_end = reach.offsets.get(partition)
    if reach.changelog != cluster.changelog or earlier_end is None:
        return set()
    return {patient_id for patient_id, offset in stored.written_at.items() if offset >= earlier_end}


def _held_out(read: _Read) -> list[Split]:
    return read.held_out


def _damaged(read: _Read) -> int:
    return read.damaged


def _followed(read: _Read) -> list[Record]:
    return read.followed


def _training_part(read: _Read, cuts: dict[str, Cut]) -> Part:
    return parts.earliest(read.part, cuts)


async def _served(cluster: Cluster) -> Snapshot | None:
    async with open_registry(cluster, to_write=True) as registry:  # so that a refusal comes before the fit
        found = await registry.newest_readable()
    if found is None:
        return None
    _, snapshot = found
    return snapshot


async def _publish(cluster: Cluster, candidate: Snapshot, judged_against: Snapshot | None, keep: int) -> None:
    judged_id = judged_against.id if judged_against else None
    async with open_registry(cluster, to_write=True) as registry:
        if newer := await registry.newest_readable(judged_id):
            entry, _ = newer
            raise RefusedError(f"snapshot {entry.id} was published or restored during this fit, and stays")
        publishing = registry.publish(encode_snapshot(candidate), keep)
        await audited(cluster, "publish", publishing, route="refit", detail=candidate.id)
