"""A patient's reports as two columns of integers: the day of each, and its condition."""

from array import array
from collections.abc import Mapping

from harm_stream.records.events import Report
from harm_stream.records.times import moment

# What stands in place of a day. Both come before any real one.
STANDING = -1
UNDATED = 0


class Diary:
    """Encounters are added in the order of the timeline, and taken back from the end when an earlier one changes.

    >>> diary = Diary({"cough": 7})
    >>> diary.push([Report("cough")], "0001-01-05")
    >>> diary.days.tolist(), diary.conditions.tolist()
    ([5], [7])
    """

    __slots__ = ("_starts", "conditions", "days", "numbers")

    def __init__(self, numbers: Mapping[str, int]) -> None:
        self.numbers = numbers  # of conditions, by their keys
        self.days = array("i")
        self.conditions = array("i")
        self._starts = array("i")  # of each encounter, in the other two

    @property
    def pushed(self) -> int:
        return len(self._starts)

    def push(self, reports: list[Report], encounter_time: str | None) -> None:
        self._starts.append(len(self.days))
        for report in reports:
            time = report.time or encounter_time
            self.days.append(moment(time).day if time else UNDATED)
            self.conditions.append(self.numbers[report.key])

    def rewind(self, encounters: int) -> None:
        """Keep only this many encounters."""
        if encounters < self.pushed:
            del self.days[self._starts[encounters] :]
            del self.conditions[self._starts[encounters] :]
            del self._starts[encounters:]
