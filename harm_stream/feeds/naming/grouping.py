"""Rewrites events under a code map, for the commands that pass events on and have no snapshot to do it."""

from typing import TypeVar

from msgspec.structs import replace

from harm_stream.model.matching.settings import Matching
from harm_stream.records.events import Condition, Event, Replace, Report, Retract

_Coded = TypeVar("_Coded", bound=Condition | Retract | Report)


def grouped(event: Event, matching: Matching) -> Event:
    """The event, with each code that is in a group replaced by the group."""
    if isinstance(event, Replace):
        return replace(event, conditions=[_grouped(report, matching) for report in event.conditions])
    return _grouped(event, matching) if isinstance(event, Condition | Retract) else event


def _grouped(coded: _Coded, matching: Matching) -> _Coded:
    for code_map in matching.maps:
        if coded.code and (group := code_map.find(coded.system, coded.code, matching.bare_system)):
            named = {} if isinstance(coded, Retract) else {"display": group.display}
            coded = replace(coded, system=group.system, code=group.code, **named)
    return coded
