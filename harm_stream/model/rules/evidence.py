"""The rules that apply to a patient now, each with its counts and its prior."""

from functools import lru_cache
from itertools import combinations

import numpy as np
from msgspec import Struct

from harm_stream.arrays import FloatArray, IntArray
from harm_stream.model.rules.candidates import ABSENT, Candidates, every_condition
from harm_stream.model.rules.other_evidence import OtherEvidence, OtherReader
from harm_stream.model.rules.priors import rule_priors
from harm_stream.model.rules.priors.protocol import GroupPrior, OwnCounts
from harm_stream.model.snapshot import Snapshot
from harm_stream.model.traits import trait_row
from harm_stream.records.counts import NONE, CountTable, History
from harm_stream.records.events import Report, Traits, TraitValue
from harm_stream.records.record import Record
from harm_stream.records.traits import value_of

_EMPTY_LHS = 0  # its row in a snapshot
_GROUP_CACHE_NUMBERS = 8_000_000  # each cached group holds a few numbers for every condition


class Evidence(Struct, frozen=True, eq=False):
    """What a ranker knows. Rule r → candidate c has the posterior Beta(y + π, n − y + τ).

    A column numbers a condition in the snapshot, and a place numbers it among the candidates.
    """

    lhs: list[tuple[Report, ...]]  # the empty one first
    rule_rows: IntArray  # [r]: each left-hand side's number in the snapshot
    last_rule: int  # the one whose lhs was reported last; 0 if none was
    candidates: Candidates
    y: IntArray  # [r, c]
    n: IntArray  # [r]
    pi: FloatArray  # [r, c]
    tau: float
    group: GroupPrior
    reported: IntArray  # the encounter so far, as columns; NONE for a condition that has none
    excluded: IntArray  # the places of those that are standing or already reported
    history: History  # the encounters that the counts cover
    table: CountTable
    others: OtherEvidence | None = None  # if the blend has terms for other events, and any bears on this list

    def place(self, key: str) -> int | None:
        """Where a condition is among the candidates."""
        column = self.table.column(key)
        if column is None or self.candidates.place[column] == ABSENT:
            return None
        return int(self.candidates.place[column])


class _Present(Struct):
    """A condition that the encounter holds."""

    report: Report
    column: int
    counted_by: int  # NONE for a standing one, which is in every encounter and so narrows nothing


class _Rules(Struct):
    lhs: list[tuple[Report, ...]]
    counted_by: list[tuple[int, int]]
    rows: list[int]


class RuleBook:
    """Looks rules up in one snapshot. With `exhaustive`, every condition is a candidate however many there are."""

    def __init__(self, snapshot: Snapshot, *, exhaustive: bool = False) -> None:
        self._snapshot = snapshot
        self._fitted = len(snapshot.conditions)
        self._pair_rows = {pair: row for row, pair in enumerate(snapshot.rules.pairs, 1 + self._fitted)}
        self.priors = rule_priors(snapshot)
        self._shortlister = None if exhaustive else self.priors.shortlister()
        self._trait_row = lru_cache(maxsize=4096, typed=True)(self._compute_trait_row)
        self._group = lru_cache(maxsize=min(4096, _GROUP_CACHE_NUMBERS // self._fitted))(self._compute_group)
        other_terms = snapshot.blend.others if snapshot.blend else None
        self._other_reader = OtherReader(snapshot, other_terms.tables) if other_terms else None
        self._latest_group: tuple[Traits, GroupPrior] | None = None

    def group(self, record: Record) -> GroupPrior:
        """A record's traits are never changed in place, and the same ones are usually asked for many times running."""
        traits = record.traits
        latest = self._latest_group
        if latest is None or latest[0] is not traits:
            values = [value_of(traits, trait.name) for trait in self._snapshot.traits]
            latest = self._latest_group = traits, self._group(self._trait_row(*values))
        return latest[1]

    def evidence(self, record: Record, opens: bool, also: str | None = None) -> Evidence:
        """For a condition that opens the next encounter, or else one that joins the current one.

        The record's codes must have been matched. `also` is the key of a condition to make a candidate, so that it
        can be scored.
        """
        table = record.counts(self._snapshot.counting)
        current = None if opens else record.current()
        if current is None:
            reports = []
            encounters = table.encounters
        else:
            reports = record.timeline[current].reports
            encounters = table.encounters_before(current)
        history = table.history(encounters)
        present = _present(record, table, reports)
        rules = self._rules(present)
        rule_rows = np.array(rules.rows, np.int32)
        columns = np.array([one.column for one in present], np.int32)
        standing = columns[: len(record.standing)]
        reported = columns[len(record.standing) :]

        group = self.group(record)
        others = self._other_reader.read(record, table, current, encounters) if self._other_reader else None
        candidates = self._candidates(table, history, rule_rows, group, others, also)
        y, n = table.tally(np.array(rules.counted_by), history, candidates.place, len(candidates.columns))
        own_counts = OwnCounts(candidates.columns, y[0], encounters, standing)
        level, tau = self.priors.patient(record.patient_id, group, own_counts)
        places = [candidates.place.item(one.column) for one in present if one.column != NONE]
        return Evidence(
            lhs=rules.lhs,
            rule_rows=rule_rows,
            last_rule=len(present) if len(reported) else 0,
            candidates=candidates,
            y=y,
            n=n,
            pi=self.priors.pi(group, level, rule_rows, candidates),
            tau=tau,
            group=group,
            reported=reported,
            excluded=np.array([place for place in places if place != ABSENT], np.int32),
            history=history,
            table=table,
            others=others,
        )

    def _compute_trait_row(self, *values: TraitValue) -> tuple[float, ...]:
        coding = self._snapshot.traits
        return trait_row(coding, {trait.name: value for trait, value in zip(coding, values, strict=True)})

    def _compute_group(self, row: tuple[float, ...]) -> GroupPrior:
        return self.priors.group(np.array(row, np.float64))

    def _rules(self, present: list[_Present]) -> _Rules:
        """The empty left-hand side, each condition that is present, and each fitted pair of them."""
        rules = _Rules(lhs=[()], counted_by=[(NONE, NONE)], rows=[_EMPTY_LHS])
        for one in present:
            rules.lhs.append((one.report,))
            rules.counted_by.append((one.counted_by, NONE))
            # A left-hand side that was not fitted borrows the prior of the empty one.
            rules.rows.append(1 + one.column if 0 <= one.column < self._fitted else _EMPTY_LHS)
        if self._pair_rows:
            for first, second in combinations(sorted(present, key=lambda one: one.column), 2):
                if row := self._pair_rows.get((first.column, second.column)):
                    rules.lhs.append((first.report, second.report))
                    rules.counted_by.append((first.counted_by, second.counted_by))
                    rules.rows.append(row)
        return rules

    def _candidates(
        self,
        table: CountTable,
        history: History,
        rule_rows: IntArray,
        group: GroupPrior,
        others: OtherEvidence | None,
        also: str | None,
    ) -> Candidates:
        if self._shortlister is None:
            return every_condition(table.width)
        own = history.reports
        if others is not None and self._other_reader is not None:
            own = np.concatenate((own, self._other_reader.suggested(others)))
        if also is not None and (column := table.column(also)) is not None:
            own = np.append(own, np.int32(column))
        return self._shortlister.candidates(table.width, rule_rows, own, group.commonest)


def _present(record: Record, table: CountTable, reports: list[Report]) -> list[_Present]:
    """The standing conditions, and then those reported."""
    present = []
    for key in sorted(record.standing):
        column = table.column(key)
        present.append(_Present(record.standing[key].report, NONE if column is None else column, NONE))
    for report in reports:
        key = report.key
        if key not in record.standing:
            found = table.column(key)
            column = NONE if found is None else found
            present.append(_Present(report, column, column))
    return present
