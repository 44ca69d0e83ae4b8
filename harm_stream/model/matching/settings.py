"""How a snapshot matches codes. It is stored in the snapshot, so that nothing that serves it needs a flag."""

from msgspec import Struct
from msgspec.structs import replace

from harm_stream.model.matching.code_map import CodeMap

# In place of a condition's number, for a code that CMS's mappings do not lead to exactly one fitted condition from.
LEADS_TO_NONE = -1
LEADS_TO_SEVERAL = -2

# By ICD-9-CM or ICD-10-CM, and then by a code with no dot: the number of its fitted condition in the other revision.
# A code that is not listed is like its nearest ancestor that is.
Equivalents = dict[str, dict[str, int]]


class Matching(Struct, omit_defaults=True, kw_only=True):
    maps: list[CodeMap] = []  # applied in turn
    bare_system: str | None = None  # that codes with no system are in
    feed_system: str | None = None  # that the feed's are in, if it is another than the fitted conditions'
    equivalents: Equivalents = {}

    def after(self, passed: "Matching") -> "Matching":
        """These settings with those that the user passed as well. A map is applied first, unless it is here already."""
        bare_system = self.bare_system or passed.bare_system
        feed_system = passed.bare_system or self.feed_system
        return replace(
            self,
            maps=[code_map for code_map in passed.maps if code_map not in self.maps] + self.maps,
            bare_system=bare_system,
            feed_system=None if feed_system == bare_system else feed_system,
        )
