"""Faults to plant in a simulated clinic's feed. Each takes events and gives events, and days are ordinals."""

from datetime import date

import numpy as np
from msgspec.structs import replace

from harm_stream.records.events import Condition
from harm_stream.records.times import date_of


def day_of(event):
    time = getattr(event, "time", None)
    return date.fromisoformat(time).toordinal() if time else 0


def until(events, last_day):
    return [event for event in events if day_of(event) <= last_day]


def _is_struck(event, since):
    """A third of the patients are."""
    return isinstance(event, Condition) and day_of(event) >= since and int(event.patient_id[1:]) % 3 == 0


def lost(events, since):
    return [event for event in events if not _is_struck(event, since)]


def recoded(events, since):
    return [replace(one, system="local", code=f"L{one.code}") if _is_struck(one, since) else one for one in events]


def tripled(events, since, code):
    """Each report of the code brings two more on its day, of patients who are drawn from those who stay alive."""
    rng = np.random.default_rng(since)
    dead = {event.patient_id for event in events if type(event).__name__ == "Death"}
    living = sorted({event.patient_id for event in events} - dead)
    own = [event for event in events if isinstance(event, Condition) and event.code == code and day_of(event) >= since]
    return events + [replace(event, patient_id=living[rng.integers(len(living))]) for event in 2 * own]


def arriving_late(events, last_day, most_days):
    """What has arrived by a day, if each visit takes from none to so many days."""
    rng = np.random.default_rng(last_day)
    delays = {}
    arrived = []
    for event in until(events, last_day):
        day = day_of(event)
        is_recent = isinstance(event, Condition) and day > last_day - most_days
        if not is_recent or day + delays.setdefault((event.patient_id, day), rng.integers(most_days + 1)) <= last_day:
            arrived.append(event)
    return arrived


def closed_at_weekends(events):
    """Saturday's reports move to Friday, and Sunday's to Monday."""
    moves = {5: -1, 6: 1}

    def moved(event):
        move = isinstance(event, Condition) and moves.get(date.fromordinal(day_of(event)).weekday())
        return replace(event, time=date_of(day_of(event) + move)) if move else event

    return [moved(event) for event in events]
