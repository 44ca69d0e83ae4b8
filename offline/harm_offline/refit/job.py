"""Fit the cohort that the workers hold, and publish the result if it deserves it."""

import asyncio
from dataclasses import dataclass
from typing import NamedTuple

from msgspec.structs import replace

from harm_offline.cohort import assemble, parts
from harm_offline.cohort.parts import Part
from harm_offline.cohort.trait_coding import Say
from harm_offline.evaluation.holdout import Cut, Split
from harm_offline.pipeline import cluster_executor, fit_cohort
from harm_offline.recoding import for_refit, with_matching
from harm_offline.refit import risk_gate
from harm_offline.refit.feed_gate import FeedCounts, check_feed, count_feed, notes_on_feed
from harm_offline.refit.gate import FEWEST_PATIENTS, Seen, judge, set_aside
from harm_offline.refit.naming import displays_of
from harm_offline.rules.fit import cores
from harm_offline.rules.verdict import fit_verdict
from harm_offline.tasks import threads, total
from harm_stream.errors import RefusedError
from harm_stream.feeds.context import Choices
from harm_stream.feeds.naming.adapting import adapted
from harm_stream.model.matching.matcher import Matcher
from harm_stream.model.matching.settings import Matching
from harm_stream.model.settings import Settings
from harm_stream.model.snapshot import Snapshot, Watermark, encode_snapshot
from harm_stream.records.record import Record
from harm_stream.reporters import Reporter
from harm_stream.stream.audit import audited
from harm_stream.stream.kafka.cluster import Cluster
from harm_stream.stream.preflight.whole_table import require_whole_table
from harm_stream.stream.snapshots import Published, open_registry
from harm_stream.stream.state.changelog import StoredPartition, partition_ends, read_partition


class _LogReporter(Reporter):
    """Logs the fit's steps. Chains that did not converge need no warning, since `judge` refuses them."""

    def __init__(self, say: Say) -> None:
        self._say = say

    def step(self, sentence: str) -> None:
        self._say(sentence)

    def left_out(self, sentence: str) -> None:
        self._say(sentence)


class RefitOptions(NamedTuple):
    changes: dict[str, object]  # to the served snapshot's settings
    naming: Choices  # the names, code map and bare codes that were passed
    keep: int  # snapshots
    scheduler: str | None
    force: bool  # whether to go on though the feed has changed, and learn codes of any system


def refit(cluster: Cluster, options: RefitOptions, say: Say) -> Snapshot:
    """Fit under the served snapshot's settings and vocabulary. Raises `RefusedError` with the reason."""
    asyncio.run(require_whole_table(cluster))
    served = _served(cluster, options.naming)
    settings = replace(served.settings if served else Settings(), **options.changes)
    matching = served.matching if served else options.naming.matching
    with cluster_executor(options.scheduler, settings) if options.scheduler else threads(cores()) as executor:
        # Every read stops at these ends, so one that is run again for a dead worker finds the same patients.
        ends = asyncio.run(partition_ends(cluster))
        job = executor.share(_Job.of(cluster, ends, settings, served, matching, options.force))
        read = [executor.submit(_read, job, partition) for partition in range(len(ends))]
        tally = total(executor, [executor.submit(_tally, one) for one in read]).result()
        if served and not options.force:
            check_feed(served, tally.feed, fits_risks=settings.risk is not False)
        tally.tell(say)
        for note in notes_on_feed(served, tally.feed) if served else ():
            say(note)
        held_out = tally.held_out if len(tally.held_out) >= FEWEST_PATIENTS else []
        cuts = executor.share(
            {whole.patient_id: Cut.after(whole, len(past.with_reports())) for past, whole in held_out}
        )
        packed = [executor.submit(_training_part, one, cuts) for one in read]
        del read  # the workers need keep only the parts
        cohort = assemble(executor, packed, settings, [cluster.changelog], say)
        del packed
        warm = served if served and served.settings.is_same_model(settings) else None
        candidate = fit_cohort(cohort, _LogReporter(say), warm=warm).snapshot
    candidate = with_matching(candidate, matching, say, served)
    unknown_share = (candidate.source.unknown_share or 0) + tally.unlearned / tally.feed.codes.total()
    candidate = replace(
        candidate,
        source=replace(candidate.source, unknown_share=unknown_share),
        displays=displays_of(candidate, served, options.naming.names),
        # What was held out counts as seen, so the next refit learns from it and does not hold it out again.
        reach=Watermark(cohort.outline.end.day, cluster.changelog, dict(enumerate(ends))),
    )
    for line in fit_verdict(candidate).lines():
        say(line)
    say(judge(candidate, served, held_out))
    if verdict := risk_gate.judge_risks(candidate, served, tally.followed):
        say(verdict)
    asyncio.run(_publish(cluster, candidate, served, options.keep))
    return candidate


class _Job(NamedTuple):
    """What the task that reads a partition needs."""

    cluster: Cluster
    ends: list[int]
    settings: Settings
    seen: Seen | None
    risks_until: int | None  # the last day of the data behind the served risks
    conditions: list[str]  # those that are served
    matching: Matching
    learns_any_system: bool

    @classmethod
    def of(
        cls,
        cluster: Cluster,
        ends: list[int],
        settings: Settings,
        served: Snapshot | None,
        matching: Matching,
        force: bool,
    ) -> "_Job":
        if served is None:
            return cls(cluster, ends, settings, None, None, [], matching, learns_any_system=True)
        seen = Seen(served.id, served.reach, served.arrivals)
        risks_until = served.risk.last_day if served.risk and settings.risk is not False else None
        return cls(cluster, ends, settings, seen, risks_until, served.conditions, matching, force)


@dataclass
class _Tally:
    """What the gates and the log need of some partitions."""

    feed: FeedCounts
    held_out: list[Split]
    followed: list[Record]  # whose later follow-up is kept from the risk model
    damaged: int  # patients who could not be read
    unlearned: int  # reports that are left out, since their codes may be served conditions' in another system

    def __add__(self, other: "_Tally") -> "_Tally":
        return _Tally(**{name: value + getattr(other, name) for name, value in vars(self).items()})

    def tell(self, say: Say) -> None:
        if self.damaged:
            say(f"{self.damaged:,} damaged patients are left out. `harm-stream doctor` lists them.")
        if self.unlearned:
            say(
                f"{self.unlearned:,} reports are left out, since their codes may be fitted conditions' in another "
                "system. `harm-stream doctor` lists the commonest, and a --code-map can give them conditions."
            )


class _Read(NamedTuple):
    part: Part
    tally: _Tally


def _read(job: _Job, partition: int) -> _Read:
    stored = asyncio.run(read_partition(job.cluster, partition, job.ends[partition]))
    assume = bool(job.settings.risk)
    feed = count_feed(stored.records, job.seen.reach.last_day if job.seen else None, assume)
    recoding = for_refit(Matcher(job.conditions, job.matching), feed.codes, learns_any_system=job.learns_any_system)
    unlearned = sum(feed.codes[key] for key, match in recoding.changes.items() if match is None)
    everyone = recoding.apply(stored.records)
    held_out = []
    if job.seen:
        changed = _changed_since(job.seen.reach, job.cluster, partition, stored)
        held_out = set_aside(everyone, job.seen, changed, len(job.ends))
    followed = []
    records = {record.patient_id: record for record in everyone}
    if job.risks_until is not None:
        followed = risk_gate.set_aside(everyone, job.risks_until, assume, len(job.ends))
        records |= {one.patient_id: risk_gate.followed_until(one, job.risks_until, assume) for one in followed}
    part = parts.make_part(records.values(), job.settings, len(job.ends))
    return _Read(part, _Tally(feed, held_out, followed, len(stored.damaged), unlearned))


def _changed_since(reach: Watermark, cluster: Cluster, partition: int, stored: StoredPartition) -> set[str]:
    """The patients who were written after a refit read this partition. If none did, nobody is known to be."""
    earlier_end = reach.offsets.get(partition)
    if reach.changelog != cluster.changelog or earlier_end is None:
        return set()
    return {patient_id for patient_id, offset in stored.written_at.items() if offset >= earlier_end}


def _tally(read: _Read) -> _Tally:
    return read.tally


def _training_part(read: _Read, cuts: dict[str, Cut]) -> Part:
    return parts.earliest(read.part, cuts)


def _served(cluster: Cluster, naming: Choices) -> Snapshot | None:
    """The served snapshot, with what was passed about codes."""

    async def newest() -> Published | None:
        async with open_registry(cluster, to_write=True) as registry:  # so that a refusal comes before the fit
            return await registry.newest_readable()

    found = asyncio.run(newest())
    return adapted(found.snapshot, naming) if found else None


async def _publish(cluster: Cluster, candidate: Snapshot, judged_against: Snapshot | None, keep: int) -> None:
    judged_id = judged_against.id if judged_against else None
    async with open_registry(cluster, to_write=True) as registry:
        if newer := await registry.newest_readable(judged_id):
            entry, _ = newer
            raise RefusedError(f"snapshot {entry.id} was published or restored during this fit, and stays")
        publishing = registry.publish(encode_snapshot(candidate), keep)
        await audited(cluster, "publish", publishing, route="refit", detail=candidate.id)
