"""The names of a refit's conditions."""

from dataclasses import replace

from harm_stream.errors import MissingExtraError
from harm_stream.feeds.naming.adapting import displays_under
from harm_stream.feeds.naming.guessed_titles import mended_name
from harm_stream.feeds.naming.names import Names
from harm_stream.model.snapshot import Snapshot
from harm_stream.records.events import system_and_code


def displays_of(candidate: Snapshot, served: Snapshot | None, passed: Names) -> list[str | None]:
    """Events may come with no names, though the first fit was given them. Release 0.2's guesses are not kept."""
    displays = []
    for key, stated in zip(candidate.conditions, candidate.displays, strict=True):
        system, code = system_and_code(key)
        earlier = served.display_of(key) if served else None
        displays.append(mended_name(system, code, stated) or mended_name(system, code, earlier))
    bare_system = candidate.matching.bare_system
    names = passed.for_fitted(bare_system)
    try:  # a first fit with --bare-codes had ICD's titles, so new conditions get theirs
        with_titles = replace(names, official=names.official or bare_system is not None)
        return displays_under(with_titles, candidate.conditions, displays)
    except MissingExtraError:
        return displays_under(names, candidate.conditions, displays)
