"""Rules as a user writes them: "nausea -> vomiting", with each condition as its name or its code."""

import re
from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches
from itertools import permutations

from harm_offline.report.mining import ANY_ENCOUNTER, MinedRule, Named, RuleKey, named
from harm_stream.errors import UsageError
from harm_stream.model.snapshot import Snapshot
from harm_stream.records.events import CONDITION

_ARROW = re.compile("->|→")
_PLUS = re.compile(r"\+")


def find_rule(snapshot: Snapshot, mined: Mapping[RuleKey, MinedRule], text: str, min_patients: int) -> RuleKey:
    """Find the one rule that is written "lhs -> rhs" among those that held for `min_patients`, or say why not."""
    readings = list(_cuts(text, _ARROW)) or [("", _plain(text))]  # a name may itself hold an arrow
    found = [key for key, rule in mined.items() if any(_is_written(rule, lhs, rhs) for lhs, rhs in readings)]
    if len(found) == 1:
        return found[0]
    if found:
        choices = ", ".join(repr(_in_codes(mined[key])) for key in found)
        raise UsageError(f"rule {text!r} could be any of {len(found)} rules. Write it in codes: {choices}")
    raise UsageError(f"rule {text!r}: {_why_missing(snapshot, *readings[-1], min_patients)}")


def matches_search(rule: MinedRule, search: str) -> bool:
    """Whether each word is in the rule's names or codes. With an arrow, each must be on its own side of the rule.

    >>> rule = MinedRule([Named("Nausea", "R11")], Named("Fatigue", "R53"), 1, 1, 1, 1, 0.5, 0.1, 0.9, 1.0, False)
    >>> [matches_search(rule, search) for search in ("fatigue", "naus -> r53", "→ fatigue", "fatigue ->")]
    [True, True, True, False]
    """
    lhs = _searchable(rule.lhs) or ANY_ENCOUNTER
    rhs = _searchable([rule.rhs])
    if readings := list(_cuts(search, _ARROW)):
        return any(_has_words(lhs, before) and _has_words(rhs, after) for before, after in readings)
    return _has_words(f"{lhs} {rhs}", _plain(search))


def asks_for_any_encounter(search: str) -> bool:
    return _plain(search).startswith(ANY_ENCOUNTER)


def _plain(text: str) -> str:
    return " ".join(text.casefold().split())


def _cuts(text: str, mark: re.Pattern[str]) -> Iterator[tuple[str, str]]:
    """What stands before and after each of the marks."""
    for match in mark.finditer(text):
        yield _plain(text[: match.start()]), _plain(text[match.end() :])


def _searchable(side: Sequence[Named]) -> str:
    return _plain(" + ".join(map(_words_of, side)))


def _words_of(one: Named) -> str:
    """An other event is also found as `--given` spells it."""
    return f"{one.name} {one.code}" if one.type == CONDITION else f"{one.type}:{one.name} {one.type}:{one.code}"


def _has_words(text: str, words: str) -> bool:
    return all(word in text for word in words.split())


def _spellings(condition: Named) -> tuple[str, ...]:
    return _plain(condition.name), _plain(condition.code), _plain(_full_code(condition))


def _full_code(condition: Named) -> str:
    return f"{condition.system}|{condition.code}" if condition.system else condition.code


def _in_codes(rule: MinedRule) -> str:
    lhs = " + ".join(map(_full_code, rule.lhs)) or ANY_ENCOUNTER
    return f"{lhs} -> {_full_code(rule.rhs)}"


def _is_written(rule: MinedRule, lhs: str, rhs: str) -> bool:
    if rhs not in _spellings(rule.rhs):
        return False
    if not rule.lhs:
        return lhs in ("", ANY_ENCOUNTER)
    if len(rule.lhs) == 1:
        return lhs in _spellings(rule.lhs[0])
    return any(
        before in _spellings(first) and after in _spellings(second)
        for first, second in permutations(rule.lhs)
        for before, after in _cuts(lhs, _PLUS)
    )


def _why_missing(snapshot: Snapshot, lhs: str, rhs: str, min_patients: int) -> str:
    if not rhs:
        return f"it has no right side. Write it as 'lhs -> rhs', or as '{ANY_ENCOUNTER} -> rhs'"
    conditions = [named(snapshot, column) for column in range(len(snapshot.conditions))]
    columns = {spelling: column for column, condition in enumerate(conditions) for spelling in _spellings(condition)}
    parts = _lhs_parts(lhs, columns)
    for part in (*parts, rhs):
        if part not in columns:
            nearest = get_close_matches(part, columns, n=1)
            advice = f"The nearest is {nearest[0]!r}" if nearest else "Write it as 'lhs -> rhs', as `rules` lists them"
            return f"the snapshot has no condition with the name or code {part!r}. {advice}"
    lhs_columns = sorted(columns[part] for part in parts)
    if columns[rhs] in lhs_columns:
        return "a rule cannot have the same condition on both sides"
    if len(parts) > 1 and lhs_columns not in [sorted(pair) for pair in snapshot.rules.pairs]:
        return "the snapshot has no rules with these together on the left. `fit --max-lhs 2` adds the commonest pairs"
    return f"its conditions are known, but it held for too few patients, under {min_patients}. See --min-patients"


def _lhs_parts(lhs: str, known: Mapping[str, int]) -> list[str]:
    """The conditions on a left side. A name may itself hold a plus."""
    if lhs in ("", ANY_ENCOUNTER):
        return []
    if lhs in known:
        return [lhs]
    readings = [[before, after] for before, after in _cuts(lhs, _PLUS)] or [[lhs]]
    return max(readings, key=lambda parts: sum(part in known for part in parts))
