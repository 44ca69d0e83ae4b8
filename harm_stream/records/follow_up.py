"""When a patient was under observation, and whether they have died."""

from msgspec import Struct
from msgspec.structs import replace

from harm_stream.errors import InputError
from harm_stream.records import limits
from harm_stream.records.events import Death, Observed
from harm_stream.records.times import date_of, last_day, moment

Period = tuple[int, int]  # its first and last day, as ordinals


class FollowUp(Struct, frozen=True, gc=False):
    """What a risk by a date needs to know, besides conditions and traits. Days are ordinals.

    >>> follow_up = FollowUp()
    >>> for start, end in [("2024-03-01", "2024-03-31"), ("2024-01-01", "2024-02-29"), ("2025-01-01", None)]:
    ...     follow_up = follow_up.observed(Observed(patient_id="p1", start=start, end=end))
    >>> [(event.start, event.end) for event in follow_up.events("p1")]
    [('2024-01-01', '2024-03-31'), ('2025-01-01', None)]
    """

    periods: tuple[Period, ...] = ()  # those that have ended, in order, and with days between them
    open_since: int | None = None  # the start of a period that has not
    died: int | None = None

    @property
    def start(self) -> int | None:
        """The first day of observation."""
        starts = [first for first, _ in self.periods[:1]]
        if self.open_since is not None:
            starts.append(self.open_since)
        return min(starts, default=None)

    @property
    def end(self) -> int | None:
        """The last day of observation, if that has ended."""
        if self.open_since is not None or not self.periods:
            return None
        _, last = self.periods[-1]
        return last

    def observed(self, event: Observed) -> "FollowUp":
        """With one more period. One that has an end closes the open one that has the same start."""
        first = moment(event.start).day
        if not event.end:
            return replace(self, open_since=min(first, self.open_since or first))
        periods = join([*self.periods, (first, last_day(event.end))])
        if len(periods) > limits.OBSERVED_PERIODS:
            raise InputError(f"the patient is past the limit of {limits.OBSERVED_PERIODS} separate observed periods")
        open_since = None if self.open_since == first else self.open_since
        return replace(self, periods=tuple(periods), open_since=open_since)

    def until(self, day: int) -> list[Period]:
        """The periods of observation up to this day, or up to an earlier death."""
        day = min(day, self.died or day)
        periods = list(self.periods)
        if self.open_since is not None:
            periods.append((self.open_since, day))
        return join([(first, min(last, day)) for first, last in periods if first <= day])

    def as_of(self, day: int) -> "FollowUp":
        """As it would be if the data had ended on this day."""
        return FollowUp(tuple(self.until(day)), died=self.died if self.died and self.died <= day else None)

    def events(self, patient_id: str) -> list[Observed | Death]:
        """The events that say the same."""
        events: list[Observed | Death] = []
        for first, last in self.periods:
            events.append(Observed(patient_id=patient_id, start=date_of(first), end=date_of(last)))
        if self.open_since is not None:
            events.append(Observed(patient_id=patient_id, start=date_of(self.open_since)))
        if self.died is not None:
            events.append(Death(patient_id=patient_id, time=date_of(self.died)))
        return events


NO_FOLLOW_UP = FollowUp()


def join(periods: list[Period]) -> list[Period]:
    """Put periods in order, and make one of those that overlap or touch."""
    joined: list[Period] = []
    for first, last in sorted(periods):
        if joined and first <= joined[-1][1] + 1:
            earlier_first, earlier_last = joined.pop()
            joined.append((earlier_first, max(earlier_last, last)))
        else:
            joined.append((first, last))
    return joined
