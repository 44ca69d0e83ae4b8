"""The other events that bear on one list: the visit that opened the encounter, and what came on earlier days."""

from typing import NamedTuple

import numpy as np

from harm_stream.arrays import FloatArray, IntArray, jit
from harm_stream.model.other_events import OtherPredictor
from harm_stream.model.parameters import OtherTables
from harm_stream.model.rules.candidates import COMMONEST
from harm_stream.model.snapshot import Snapshot
from harm_stream.records.counts import CountTable
from harm_stream.records.events import VISIT, type_of_key
from harm_stream.records.record import Record
from harm_stream.records.rows import UNDATED

# The blocks of rows in `OtherTables.lift_start`. Only a measurement can be low or high.
AT_VISIT = 0
EARLIER = 1
EARLIER_LOW = 2
EARLIER_HIGH = 3
BLOCKS = 4
UNUSUAL_SCORE = 1.0  # about a sixth of the cohort's values are below minus this, and a sixth above it

NO_EVENT = -1
UNKNOWN = -1.0

# These bound the work for a patient who has years of daily results.
MOST_VISIT_CODES = 16
_MOST_EARLIER_CODES = 64
_ROWS_READ = 4096
_ENCOUNTERS_COMPARED = 30
_SUGGESTED_BY_VISIT = 32  # candidates, for each code
_SUGGESTED_BY_EARLIER = 2


class OtherEvidence(NamedTuple):
    """An event is numbered by its row in the table of lifts. For a visit, that is its number as a predictor."""

    visit: IntArray  # the codes of the visit that opened the encounter
    earlier: IntArray  # each code's last event on an earlier day, the latest first
    # If there is a visit, these describe the patient's last encounters with a condition, the oldest first.
    likeness: FloatArray  # of its visit to this one, from 0 to 1, or UNKNOWN
    shared: IntArray  # the rarest code that the two visits share, or NO_EVENT
    days_ago: FloatArray  # or UNKNOWN


def visit_predictors(predictors: list[OtherPredictor]) -> IntArray:
    """The numbers of those that are visits."""
    return np.flatnonzero([type_of_key(one.key) == VISIT for one in predictors])


class OtherReader:
    """Reads records' other events under one snapshot."""

    def __init__(self, snapshot: Snapshot, tables: OtherTables) -> None:
        self._tables = tables
        self._coding = snapshot.other_coding
        self._rarity = np.zeros(len(snapshot.others), np.float32)  # it is positive for visits alone
        self._rarity[visit_predictors(snapshot.others)] = tables.rarity

    def read(self, record: Record, table: CountTable, place: int | None, encounters: int) -> OtherEvidence | None:
        """For the encounter at a place in the timeline, or else for the next. `encounters` of the table precede it."""
        rows = record.visits.other_rows(self._coding)
        if not rows.numbers:
            return None
        # These are views, which must be gone before the record changes again.
        found = _read(
            np.frombuffer(rows.days, np.int32),
            np.frombuffer(rows.numbers, np.int32),
            np.frombuffer(rows.scores, np.float32),
            np.frombuffer(rows.starts, np.int32),
            np.frombuffer(rows.encounter_days, np.int32),
            np.frombuffer(table.places, np.int32, encounters),
            rows.pushed if place is None else place,
            self._rarity,
        )
        evidence = OtherEvidence(*found)
        return evidence if len(evidence.visit) or len(evidence.earlier) else None

    def suggested(self, others: OtherEvidence) -> IntArray:
        """The conditions beyond the commonest that the visit raises, and those that the earlier events raise most."""
        return _suggested(self._tables.lift_start, self._tables.lift_rhs, others.visit, others.earlier)


@jit
def _suggested(start: IntArray, rhs: IntArray, visit: IntArray, earlier: IntArray) -> IntArray:
    columns = []
    for events, most in ((visit, _SUGGESTED_BY_VISIT), (earlier, _SUGGESTED_BY_EARLIER)):
        for event in events:
            raised = rhs[start[event] : start[event + 1]]
            for column in raised[raised >= COMMONEST][:most]:
                columns.append(column)
    return np.array(columns, np.int32)


@jit
def _read(
    days: IntArray,
    numbers: IntArray,
    scores: FloatArray,
    starts: IntArray,
    encounter_days: IntArray,
    counted_places: IntArray,
    place: int,
    rarity: FloatArray,
) -> tuple[IntArray, IntArray, FloatArray, IntArray, FloatArray]:
    """The fields of `OtherEvidence`."""
    is_next = place == len(starts)
    end = len(numbers) if is_next else starts[place]
    day = UNDATED if is_next else encounter_days[place]
    earlier = _earlier(days[:end], numbers, scores, day, rarity)
    visit = _visit_at(place, numbers, starts, rarity)
    compared = counted_places[-_ENCOUNTERS_COMPARED:] if len(visit) else counted_places[:0]
    likeness = np.full(len(compared), UNKNOWN, np.float32)
    shared = np.full(len(compared), NO_EVENT, np.int32)
    days_ago = np.full(len(compared), UNKNOWN, np.float32)
    for at, then in enumerate(compared):
        visit_then = _visit_at(then, numbers, starts, rarity)
        if len(visit_then):
            likeness[at], shared[at] = _compare(visit, visit_then, rarity)
        if day != UNDATED and encounter_days[then] != UNDATED:
            days_ago[at] = max(day - encounter_days[then], 0)
    return visit, earlier, likeness, shared, days_ago


@jit
def _earlier(days: IntArray, numbers: IntArray, scores: FloatArray, day: int, rarity: FloatArray) -> IntArray:
    """Of the rows that `days` covers. If the day is known, only those before it count."""
    predictors = len(rarity)
    is_met = np.zeros(predictors, np.bool_)
    events = np.empty(_MOST_EARLIER_CODES, np.int32)
    count = 0
    for row in range(len(days) - 1, max(len(days) - _ROWS_READ, 0) - 1, -1):
        number = numbers[row]
        if number >= predictors or is_met[number] or UNDATED != day <= days[row]:
            continue
        is_met[number] = True
        block = EARLIER
        if abs(scores[row]) > UNUSUAL_SCORE:
            block = EARLIER_LOW if scores[row] < 0 else EARLIER_HIGH
        events[count] = block * predictors + number
        count += 1
        if count == len(events):
            break
    return events[:count]


@jit
def _visit_at(place: int, numbers: IntArray, starts: IntArray, rarity: FloatArray) -> IntArray:
    """The distinct codes of one encounter's visits."""
    codes = np.empty(MOST_VISIT_CODES, np.int32)
    count = 0
    if place < len(starts):
        end = starts[place + 1] if place + 1 < len(starts) else len(numbers)
        for row in range(starts[place], end):
            number = numbers[row]
            if number < len(rarity) and rarity[number] and count < len(codes) and number not in codes[:count]:
                codes[count] = number
                count += 1
    return codes[:count]


@jit
def _compare(visit: IntArray, other: IntArray, rarity: FloatArray) -> tuple[float, int]:
    """Their Dice (1945) coefficient, in which a rarer code weighs more, and the rarest code that they share."""
    total = 0.0
    in_both = 0.0
    rarest = NO_EVENT
    for code in other:
        total += rarity[code]
    for code in visit:
        total += rarity[code]
        if code in other:
            in_both += 2 * rarity[code]
            if rarest == NO_EVENT or rarity[code] > rarity[rarest]:
                rarest = code
    return in_both / total, rarest
