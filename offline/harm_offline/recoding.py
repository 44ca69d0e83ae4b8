"""Which condition a fit takes each code for, and how its snapshot is then to match codes.

A first fit takes the codes as they are, but for a code map and for two spellings of one code. A refit keeps the served
snapshot's conditions, and learns only those that cannot be one of them under another code.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from msgspec.structs import replace

from harm_offline.cohort.trait_coding import Say
from harm_stream.errors import MissingExtraError
from harm_stream.feeds.naming.equivalents import equivalents_for
from harm_stream.model.matching.icd import IcdCode, icd_code
from harm_stream.model.matching.matcher import Match, Matcher, Way
from harm_stream.model.matching.settings import LEADS_TO_NONE, LEADS_TO_SEVERAL, Equivalents, Matching
from harm_stream.model.snapshot import Snapshot
from harm_stream.records.events import Report, condition_key, system_and_code
from harm_stream.records.record import Record


@dataclass(eq=False)
class Recoding:
    """By the key of each code that a fit does not take as it is: its condition, or None to leave it out."""

    changes: dict[str, Match | None] = field(default_factory=dict)

    def __call__(self, report: Report) -> Report | None:
        key = report.key
        if key not in self.changes:
            return report
        match = self.changes[key]
        return match.applied_to(report) if match else None

    def apply(self, records: list[Record]) -> list[Record]:
        if not self.changes:
            return records
        changed = self.changes.keys()
        return [record if changed.isdisjoint(record.codes()) else record.recoded(self) for record in records]

    def note(self, key: str, match: Match | None) -> None:
        if match is None or match.key != key or match.way is Way.MAP:
            self.changes[key] = match


def for_first_fit(matching: Matching, reports: Mapping[str, int]) -> Recoding:
    """`reports` counts each code. One that comes both with and without its system takes its commoner spelling."""
    recoding = Recoding()
    if matching == Matching():
        return recoding
    grouper = Matcher([], matching)
    spellings: dict[IcdCode, str] = {}
    for key in sorted(reports, key=lambda key: (-reports[key], key)):
        match = grouper.match(key)
        if code := icd_code(match.key, matching.bare_system):
            match = match._replace(key=spellings.setdefault(code, match.key))
        recoding.note(key, match)
    return recoding


def for_refit(served: Matcher, keys: Iterable[str], *, learns_any_system: bool) -> Recoding:
    """The result for a code does not depend on the other codes, so each partition can work it out alone."""
    recoding = Recoding()
    style = _IcdStyle.of(served)
    for key in keys:
        match = served.match(key)
        system, _ = system_and_code(key)
        if match.is_fitted:
            recoding.note(key, match)
        elif match.way is Way.MAP or system in served.systems or learns_any_system:
            recoding.note(key, _as_new_condition(match, served, style))
        else:  # nothing tells which of a foreign system's codes are fitted conditions under another name
            recoding.note(key, None)
    return recoding


@dataclass(frozen=True)
class _IcdStyle:
    """How a snapshot writes its ICD codes, for new conditions to follow."""

    detail: int | None  # the most characters after the dot
    is_bare: bool
    is_dotted: bool

    @classmethod
    def of(cls, matcher: Matcher) -> "_IcdStyle":
        codes = {key: code for code, key in matcher.icd_conditions.items()}
        commonest = next((key for key in matcher.conditions if key in codes), None)
        if commonest is None:
            return cls(detail=None, is_bare=True, is_dotted=True)
        alike = {key: code for key, code in codes.items() if code.revision == codes[commonest].revision}
        return cls(
            detail=max(len(code.detail) for code in alike.values()),
            is_bare=system_and_code(commonest)[0] is None,
            is_dotted=all("." in system_and_code(key)[1] for key, code in alike.items() if code.detail),
        )

    def key(self, code: IcdCode, bare_system: str | None) -> str:
        if self.is_bare and code.system == bare_system:
            return code.dotted if self.is_dotted else code.undotted
        return condition_key(code.system, code.dotted)


def _as_new_condition(match: Match, served: Matcher, style: _IcdStyle) -> Match | None:
    bare_system = served.matching.bare_system
    code = icd_code(match.key, bare_system)
    if code is None or (match.way is Way.MAP and system_and_code(match.key)[0] is None):
        return match
    if served.equivalent(code) == LEADS_TO_SEVERAL:
        return None
    # It is made as coarse as the others, but never so coarse as to take in codes that have a condition already.
    least_detail = len(code.detail) if style.detail is None else style.detail
    learned = code
    for ancestor in code.lineage()[1:]:
        if len(ancestor.detail) < least_detail or served.equivalent(ancestor) != LEADS_TO_NONE:
            break
        learned = ancestor
    key = style.key(learned, bare_system)
    return match._replace(key=key) if learned == code else Match(key, False, Way.ANCESTOR)


def with_matching(snapshot: Snapshot, matching: Matching, say: Say, served: Snapshot | None = None) -> Snapshot:
    """The snapshot with these settings, and the equivalents of its conditions in ICD's other revision."""
    matching = replace(matching, equivalents={})
    try:
        equivalents = equivalents_for(Matcher(snapshot.conditions, matching))
    except MissingExtraError:
        equivalents = _renumbered(served, snapshot.conditions) if served else {}
        if not equivalents:
            say("This snapshot will not match ICD-9-CM with ICD-10-CM, since the 'names' extra is not installed.")
    return replace(snapshot, matching=replace(matching, equivalents=equivalents))


def _renumbered(served: Snapshot, conditions: list[str]) -> Equivalents:
    numbers = {key: number for number, key in enumerate(conditions)}

    def renumbered(number: int) -> int:
        return number if number < 0 else numbers.get(served.conditions[number], LEADS_TO_NONE)

    return {
        system: {code: renumbered(number) for code, number in listed.items()}
        for system, listed in served.matching.equivalents.items()
    }
