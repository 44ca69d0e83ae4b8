"""Which of a patient's facts stand, where an export holds several versions of one record."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeVar

from msgspec.structs import replace

from harm_stream.feeds.joining.facts import Died, Finding, Living, Revision

_Versioned = TypeVar("_Versioned", bound=Finding | Revision | Died | Living)


class Latest(NamedTuple):
    findings: list[Finding]
    revisions: list[Revision]  # the last of each source


def latest_findings(facts: list[Finding | Revision]) -> Latest:
    """A later record with the same id corrects an earlier one, and a retraction may leave out what it retracts."""
    findings: dict[str | int, Finding] = {}
    keys_by_source: defaultdict[str | None, set[str | int]] = defaultdict(set)
    revisions: dict[str, Revision] = {}
    for position, fact in enumerate(_without_outdated((fact.source, fact) for fact in facts)):
        if isinstance(fact, Revision):
            revisions[fact.source] = fact
            for outdated in keys_by_source.pop(fact.source, ()):
                findings[outdated] = replace(findings[outdated], retracted=True)
            continue
        key = fact.source_id or fact.id or position
        findings[key] = replace(findings[key], retracted=True) if fact.retracted and key in findings else fact
        if fact.source_id:
            keys_by_source[fact.source].add(key)
    return Latest([one for one in findings.values() if one.code or one.source_id], list(revisions.values()))


def latest_vital_status(facts: list[Died | Living]) -> tuple[Living | None, list[Died]]:
    """The last word that the patient is alive, or else the deaths that have been stated since."""
    living = None
    deaths: list[Died] = []
    for fact in _without_outdated(("the patient", fact) for fact in facts):
        living, deaths = (fact, []) if isinstance(fact, Living) else (None, [*deaths, fact])
    return living, deaths


def _without_outdated(facts: Iterable[tuple[str | None, _Versioned]]) -> Iterator[_Versioned]:
    """Each fact comes after what it is a version of. One is left out if a higher version came before it."""
    highest: dict[str, float] = {}
    for subject, fact in facts:
        if subject and fact.version is not None:
            if fact.version < highest.get(subject, fact.version):
                continue
            highest[subject] = fact.version
        yield fact
