"""A table that merges similar conditions into groups, or translates codes into another system."""

from collections.abc import Iterator
from functools import cached_property

from msgspec import Struct

from harm_stream.records.codes import identify
from harm_stream.records.events import condition_key


class MappedTo(Struct, array_like=True, frozen=True, gc=False):
    """What a code becomes. A group has no system, and a translated code has one."""

    code: str
    display: str | None = None
    system: str | None = None

    @property
    def key(self) -> str:
        return condition_key(self.system, self.code)


class CodeMap(Struct, dict=True):
    """Codes are compared without their dots. An exact code wins over a prefix, and a longer prefix over a shorter.

    >>> groups = CodeMap()
    >>> groups.add(None, "428*", MappedTo("heart failure"))
    >>> groups.find(None, "428.0").code
    'heart failure'
    """

    entries: dict[str, dict[str, MappedTo]] = {}  # by system, which is blank for any, and then by code or prefix

    def add(self, system: str | None, code: str, target: MappedTo) -> None:
        """Map a code, or a prefix that ends in `*`. With no system, it matches in any."""
        if system:
            system, spelled = identify(system, code)
            code = code.upper() if code.endswith("*") and not spelled.endswith("*") else spelled
        self.entries.setdefault(system or "", {})[code.replace(".", "")] = target
        vars(self).pop("_groups", None)

    def find(self, system: str | None, code: str, bare_system: str | None = None) -> MappedTo | None:
        """`bare_system` is the one that a code with no system is in.

        No prefix takes one of this map's own groups, so a feed that was already grouped is left as it is.
        """
        in_system = self.entries.get(system or bare_system or "", {})
        in_any = self.entries.get("", {})
        for pattern in _patterns(code.replace(".", "")):
            if target := in_system.get(pattern) or in_any.get(pattern):
                return target
            if system is None and code in self._groups:
                return self._groups[code]
        return None

    @cached_property
    def _groups(self) -> dict[str, MappedTo]:
        return {target.key: target for targets in self.entries.values() for target in targets.values()}


def _patterns(code: str) -> Iterator[str]:
    """All that would match the code, the most exact first.

    >>> list(_patterns("42"))
    ['42', '42*', '4*', '*']
    """
    yield code
    for length in reversed(range(len(code) + 1)):
        yield f"{code[:length]}*"
