"""Which codes a list of patterns stands for, among those that one snapshot was fitted with."""

from collections.abc import Iterable, Sequence

from harm_stream.model.matching.icd import icd_code
from harm_stream.records.events.keys import CONDITION, system_and_code, type_of_key

_REMEMBERED_CODES = 32_768


class CodeSet:
    """Codes of one type. One that was not fitted counts too, if it is in the same system as a fitted one that does.

    >>> heart = CodeSet(["41*", "428"], fitted=["410", "250", "428.0"])
    >>> [key in heart for key in ("410", "414.01", "428.0", "250")], heart.unmatched
    ([True, True, False, False], ['428'])
    """

    def __init__(
        self, patterns: Sequence[str], fitted: Sequence[str], system: str | None = None, row_type: str = CONDITION
    ) -> None:
        """`fitted` has keys of any types."""
        self.type = row_type
        self._patterns = patterns
        self._exact = frozenset(pattern for pattern in patterns if not pattern.endswith("*"))
        self._prefixes = tuple(pattern[:-1] for pattern in patterns if pattern.endswith("*"))
        systems = {key: system_and_code(key)[0] for key in fitted if type_of_key(key) == row_type}
        fitted_systems = set(systems.values())
        # Where no fitted code names the system, those that name none are taken to be in it.
        allowed = fitted_systems if system is None else {system if system in fitted_systems else None}
        self.fitted = [key for key, own in systems.items() if own in allowed and self._matches(key)]
        self._systems: set[str | None] | None = {systems[key] for key in self.fitted} or allowed
        if row_type != CONDITION and not self.fitted:
            # Only the commonest other events are fitted, so they need not show the system of a rare one.
            self._systems = None if system is None else {system, *allowed}
        self._remembered: dict[str, bool] = {}

    def __contains__(self, key: str) -> bool:
        holds = self._remembered.get(key)
        if holds is None:
            if len(self._remembered) == _REMEMBERED_CODES:
                self._remembered.clear()
            is_in_system = self._systems is None or system_and_code(key)[0] in self._systems
            holds = type_of_key(key) == self.type and is_in_system and self._matches(key)
            self._remembered[key] = holds
        return holds

    def has_any_of(self, keys: Iterable[str]) -> bool:
        return any(key in self for key in keys)

    @property
    def unmatched(self) -> list[str]:
        """The patterns that match no fitted code."""
        spellings = {spelling for key in self.fitted for spelling in _spellings(key)}
        starts = {spelling[:length] for spelling in spellings for length in range(1, len(spelling) + 1)}
        return [
            one for one in self._patterns if (one[:-1] not in starts if one.endswith("*") else one not in spellings)
        ]

    def _matches(self, key: str) -> bool:
        return any(one in self._exact or one.startswith(self._prefixes) for one in _spellings(key))


def _spellings(key: str) -> tuple[str, ...]:
    """A pattern may give an ICD code with its dot or without."""
    _, code = system_and_code(key)
    icd = icd_code(key, None)
    return (icd.dotted, icd.undotted) if icd else (code,)
