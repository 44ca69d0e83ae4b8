"""Setting later encounters aside, and scoring the predictions made before each of their conditions."""

from collections.abc import Iterable, Iterator
from statistics import fmean
from typing import NamedTuple

import numpy as np

from harm_stream.model.prediction import Prediction
from harm_stream.model.predictor import Recommender
from harm_stream.records.events import Condition, Fragment
from harm_stream.records.record import Encounter, Record


class Split(NamedTuple):
    """One patient: the record that a fit may see, and the encounters that come after."""

    past: Record
    future: list[Encounter]


class Question(NamedTuple):
    """A later condition to predict."""

    record: Record  # as it stood just before
    key: str  # the right answer
    opens: bool  # whether it is the first of its encounter


def encounters_with_reports(record: Record) -> list[Encounter]:
    """List the encounters that hold a condition, in order of time."""
    return [encounter for encounter in record.timeline if encounter.reports]


def cut(record: Record, keep: int) -> Split:
    """Split after the first `keep` encounters that hold a condition."""
    encounters = encounters_with_reports(record)
    return Split(past=_with_encounters(record, encounters[:keep]), future=encounters[keep:])


def cut_at_random(records: Iterable[Record], rng: np.random.Generator) -> list[Split]:
    """Let each patient keep from none to all of their encounters, uniformly, as the paper does."""
    splits = []
    for record in records:
        most = len(encounters_with_reports(record))
        splits.append(cut(record, keep=int(rng.integers(most + 1))))
    return splits


def _with_encounters(record: Record, encounters: list[Encounter]) -> Record:
    """Make a record of the same patient, with their traits and standing conditions, and copies of these encounters."""
    copies = [Encounter(encounter.name, encounter.time, encounter.reports) for encounter in encounters]
    copy = Record(record.patient_id, copies)
    copy.traits = record.traits
    copy.standing = dict(record.standing)
    return copy


def future_events(split: Split) -> Iterator[tuple[Condition, bool]]:
    """Yield each later condition, and whether it opens its encounter."""
    for encounter in split.future:
        for position, event in enumerate(encounter.events(split.past.patient_id)):
            yield event, position == 0


def _ready_for(split: Split) -> Record:
    """Copy the past, and add each later encounter empty, so that it has its place whatever its conditions' times."""
    empty = [Encounter(encounter.name, encounter.time, []) for encounter in split.future]
    return _with_encounters(split.past, split.past.timeline + empty)


def replay(split: Split) -> Iterator[Question]:
    """Ask for each later condition that is not standing. The questions share one record, which grows between them."""
    record = _ready_for(split)
    for event, opens in future_events(split):
        key = event.report().key
        if key not in record.standing:
            yield Question(record, key, opens)
        record.apply(event)


def all_events(split: Split) -> list[Fragment]:
    """List the events that make the past, and then the later conditions."""
    past = list(split.past.handover(split.past.patient_id))
    future = [event for event, _ in future_events(split)]
    return [*past, *future]


def hits(split: Split, predictions: list[Prediction]) -> list[bool]:
    """Say whether each later condition was listed just before it. `predictions` are the answers to `all_events`."""
    future = list(future_events(split))
    # The first later condition is predicted by the answer to the last event of the past.
    from_end_of_past = predictions[-len(future) - 1 :]
    found = []
    for (event, opens), before in zip(future, from_end_of_past, strict=False):
        listed = before.next_encounter if opens else before.this_encounter
        found.append(event.report().key in [entry.key for entry in listed])
    return found


def replay_hits(recommender: Recommender, split: Split) -> list[bool]:
    """Say whether the recommender lists each later condition just before it."""
    record = _ready_for(split)
    predictions = [recommender.predict(record, prediction_id="")]
    for event, _ in future_events(split):
        record.apply(event)
        predictions.append(recommender.predict(record, prediction_id=""))
    return hits(split, predictions)


def popular_hits(split: Split, popular: list[str], top: int) -> list[bool]:
    """Say whether each later condition is among the `top` most popular that are neither standing nor yet reported."""
    standing = split.past.standing
    found = []
    for encounter in split.future:
        enough = top + len(standing) + len(encounter.reports)
        offered = [key for key in popular[:enough] if key not in standing]
        for report in encounter.reports:
            found.append(report.key in offered[:top])
            offered = [key for key in offered if key != report.key]
    return found


def hit_rate(by_patient: Iterable[list[bool]]) -> float | None:
    """Return the mean over patients of their share of hits, or None if nothing was predicted.

    >>> hit_rate([[True], [True, False, False, False], []])
    0.625
    """
    shares = [fmean(found) for found in by_patient if found]
    return fmean(shares) if shares else None
