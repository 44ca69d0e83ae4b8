"""From the kernel's rows of numbers to the recommendations of a message."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, Literal, NamedTuple

from harm_stream.model.matching.matcher import Matched
from harm_stream.model.other_events import OtherPredictor
from harm_stream.model.prediction import Association, Code, NamedEvent, Recommendation, Rule, Term
from harm_stream.model.ranking.blend import TERMS
from harm_stream.model.ranking.kernel import Ranked
from harm_stream.model.rules.other_evidence import BLOCKS, EARLIER_HIGH, EARLIER_LOW
from harm_stream.model.snapshot import Snapshot
from harm_stream.records.counts import NONE
from harm_stream.records.events import Report, system_and_code, type_of_key

_LEVELS: dict[int, Literal["low", "high"]] = {EARLIER_LOW: "low", EARLIER_HIGH: "high"}

# A left-hand side's codes, systems, displays and the codes that they were sent as. Each of the last three is None if
# it would say nothing.
_Lhs = tuple[list[str], list[str | None] | None, list[str | None] | None, list[list[Code]] | None]


class OwnNames(NamedTuple):
    """The names that a list takes from its patient's record, as that was when the list was asked for."""

    matched: Matched  # only its own codes are read
    members: list[Report]
    unknown: Sequence[Report]  # a condition that was not fitted is named as it was last reported


class Namer:
    """Names the entries under one snapshot."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self._names = [
            (*system_and_code(key), display)
            for key, display in zip(snapshot.conditions, snapshot.displays, strict=True)
        ]
        # NO_EVENT indexes the last.
        self._events = [*(_named(predictor, block) for block in range(BLOCKS) for predictor in snapshot.others), None]

    def lists(self, ranked: Ranked, names: Sequence[OwnNames]) -> Iterator[list[Recommendation]]:
        """There must be `names` for each list."""
        events = self._events
        terms = iter([Term(TERMS[term], weight, events[event]) for term, event, weight in ranked.terms.tolist()])
        entries = iter(ranked.entries.tolist())
        for own, length in zip(names, ranked.answers["entries"].tolist(), strict=True):
            yield [self._recommendation(entry, terms, own) for entry in islice(entries, length)]

    def _recommendation(self, entry: tuple[Any, ...], terms: Iterator[Term], own: OwnNames) -> Recommendation:
        column, score, is_recurring, term_count, first, second, y, n, pi, tau, mean, low, high = entry[:-4]
        cohort_first, cohort_second, patients, times = entry[-4:]
        if column < len(self._names):
            system, code, display = self._names[column]
        else:
            report = own.unknown[column - len(self._names)]
            system, code, display = report.system or None, report.code, report.display
        if first == NONE:
            rule = Rule([], y, n, pi, tau, mean, (low, high))
        else:
            codes, systems, displays, sent_as = self._lhs(own, first, second)
            rule = Rule(codes, y, n, pi, tau, mean, (low, high), systems, displays, sent_as)
        recommendation = Recommendation(
            code=code,
            system=system,
            display=display,
            score=score,
            recurring=is_recurring,
            rule=rule,
            terms=list(islice(terms, term_count)),
        )
        if times:
            codes, systems, displays, sent_as = self._lhs(own, cohort_first, cohort_second)
            recommendation.raised_by = Association(codes, patients or None, times, systems, displays, sent_as)
        if own.matched.own_codes:
            recommendation.sent_as = own.matched.sent_as(recommendation.key)
        return recommendation

    def _lhs(self, own: OwnNames, first: int, second: int) -> _Lhs:
        codes = []
        systems = []
        displays = []
        sent_as = []
        for member in (first, second):
            if member != NONE:
                report = own.members[member]
                key = report.key
                codes.append(report.code)
                systems.append(report.system)
                displays.append(report.display or self._snapshot.display_of(key))
                sent_as.append(own.matched.sent_as(key))
        return (
            codes,
            systems if any(systems) else None,
            displays if any(displays) else None,
            sent_as if any(sent_as) else None,
        )


def _named(predictor: OtherPredictor, block: int) -> NamedEvent:
    system, code = system_and_code(predictor.key)
    return NamedEvent(type_of_key(predictor.key), code, system, predictor.display, _LEVELS.get(block))
