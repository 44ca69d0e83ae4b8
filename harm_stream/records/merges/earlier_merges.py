"""Reading the merges that releases 0.1 and 0.2 wrote to the events topic.

They sent a merged record to its survivor as events, and mixed those into the survivor's own record.
"""

from collections.abc import Sequence

from msgspec.structs import replace

from harm_stream.records.events import Change, Death, Observed, Patient
from harm_stream.records.merges.master import Master
from harm_stream.records.traits import name_in


def inherit(master: Master, part: Change) -> None:
    """Add part of a merged record. The survivor's own traits win, and so does their own day of death."""
    own = master.own
    match part:
        case Patient():
            lacking = {name: value for name, value in part.traits.items() if not name_in(master.record.traits, name)}
            master.apply(replace(part, traits=lacking), master.patient_id)
        case Observed(end=str()):
            # The end of another record's period does not close the survivor's own.
            open_since = own.follow_up.open_since
            master.apply(part, master.patient_id)
            own.follow_up = replace(own.follow_up, open_since=open_since)
        case Death() if master.record.follow_up.died is not None:
            pass
        case _:
            master.apply(part, master.patient_id)


def ends_a_circle(patient_id: str, trail: Sequence[str]) -> bool:
    """Ids that were merged into each other at the same moment relayed in a circle. The least of them survived."""
    return patient_id in trail and patient_id == min(trail[trail.index(patient_id) :])
