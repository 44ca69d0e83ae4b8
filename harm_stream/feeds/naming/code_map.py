"""Merging similar conditions into groups."""

from collections.abc import Iterator
from typing import NamedTuple, TypeVar

from msgspec.structs import replace

from harm_stream.records.codes import identify
from harm_stream.records.events import Condition, Event, Replace, Report, Retract

_Coded = TypeVar("_Coded", bound=Condition | Retract | Report)


class _Group(NamedTuple):
    code: str
    display: str | None


class CodeMap:
    """Codes are compared without their dots. An exact code wins over a prefix, and a longer prefix over a shorter.

    >>> groups = CodeMap()
    >>> groups.add(None, "428*", "heart failure", None)
    >>> groups.apply(Condition(patient_id="p", system="I9", code="4280")).code
    'heart failure'
    """

    def __init__(self, bare_system: str | None = None) -> None:
        self._bare_system = bare_system  # that codes with no system are in
        self._groups: dict[tuple[str | None, str], _Group] = {}  # by system, and code or prefix

    def add(self, system: str | None, code: str, group: str, display: str | None) -> None:
        """Put a code, or a prefix that ends in `*`, into a group. With no system, it matches in any."""
        if system:
            system, spelled = identify(system, code)
            code = code.upper() if code.endswith("*") and not spelled.endswith("*") else spelled
        self._groups[system or None, code.replace(".", "")] = _Group(group, display)

    def apply(self, event: Event) -> Event:
        """The event, with each code that is in a group replaced by the group."""
        if isinstance(event, Replace):
            return replace(event, conditions=[self._grouped(report) for report in event.conditions])
        if isinstance(event, Condition | Retract):
            return self._grouped(event)
        return event

    def _grouped(self, coded: _Coded) -> _Coded:
        group = self._group_of(coded.system or self._bare_system, coded.code)
        if group is None:
            return coded
        if isinstance(coded, Retract):
            return replace(coded, system=None, code=group.code)
        return replace(coded, system=None, code=group.code, display=group.display)

    def _group_of(self, system: str | None, code: str) -> _Group | None:
        for pattern in _patterns(code.replace(".", "")):
            if group := self._groups.get((system, pattern)) or self._groups.get((None, pattern)):
                return group
        return None


def _patterns(code: str) -> Iterator[str]:
    """All that would match the code, the most exact first.

    >>> list(_patterns("42"))
    ['42', '42*', '4*', '*']
    """
    yield code
    for length in reversed(range(len(code) + 1)):
        yield f"{code[:length]}*"
