"""The refit's gate for risks by a date.

Both snapshots give risks as of the day on which the served one's data ended. They are scored on the time since, for
patients whose follow-up the candidate saw only up to that day.
"""

import math

import numpy as np

from harm_offline.cohort.event_table import follow_up_of, sampling_key
from harm_offline.evaluation.risk_answers import (
    MOST_CONDITIONS,
    Window,
    days_followed,
    find_answers,
    forecast,
    log_losses,
)
from harm_offline.refit.gate import STANDARD_ERRORS
from harm_stream.arrays import FloatArray
from harm_stream.errors import RefusedError
from harm_stream.model.snapshot import Snapshot
from harm_stream.records.record import Record

_SHARE = 0.2  # of the patients, drawn by sampling key and so without regard to what happened to them
_MOST_PATIENTS = 5000
_FEWEST_CASES = 30


def set_aside(records: list[Record], day: int, assume: bool, partitions: int) -> list[Record]:
    """Some patients who were still observed after the day. The records are one of `partitions`."""
    in_order = sorted(records, key=lambda record: sampling_key(record.patient_id))
    chosen = [record for record in in_order if sampling_key(record.patient_id) < _SHARE]
    followed = [record for record in chosen if days_followed(record, day, assume)]
    return followed[: math.ceil(_MOST_PATIENTS / partitions)]


def followed_until(record: Record, day: int, assume: bool) -> Record:
    """A copy of the record, whose observation ends on the day."""
    copy = record.copy()
    copy.follow_up = follow_up_of(record, assume).as_of(day)
    return copy


def judge_risks(candidate: Snapshot, served: Snapshot | None, held_out: list[Record]) -> str | None:
    """Say why the candidate's risks may be served, or raise `RefusedError` with why they may not."""
    if served is None or served.risk is None or candidate.settings.risk is False:
        return None
    consequence = f"Snapshot {served.id} is still served"
    if candidate.risk is None:
        raise RefusedError(
            f"the served snapshot gives risks, and the candidate cannot. {consequence}. Send `observed` events, or "
            "pass --no-risk to do without"
        )
    day = served.risk.last_day
    days = min(candidate.risk.last_day - day, candidate.risk.longest_days, served.risk.longest_days)
    fitted_by_both = set(served.conditions) & set(candidate.conditions)
    keys = [key for key in served.conditions if key in fitted_by_both][:MOST_CONDITIONS]
    too_little = "There is too little new follow-up to compare risks."
    if days < 1 or not held_out:
        return too_little
    window = Window(day, days)
    answers = find_answers(held_out, keys, window, candidate.risk.assumed_observation)
    if answers.happened.any(axis=1).sum() < _FEWEST_CASES:
        return too_little

    def losses(snapshot: Snapshot) -> FloatArray:
        risks = forecast(snapshot, answers.records, keys, window).risk
        by_patient: FloatArray = (answers.weight * log_losses(risks, answers.happened)).sum(axis=1)
        return by_patient

    new = losses(candidate)
    old = losses(served)
    standard_error = np.std(new - old, ddof=1) / math.sqrt(len(new))
    figures = (
        f"over {days:,} days of {len(new):,} held-out patients, its risks' log loss is {new.mean():.3f} against "
        f"{old.mean():.3f}, with a standard error of {standard_error:.3f}"
    )
    if new.mean() - old.mean() > STANDARD_ERRORS * standard_error:
        raise RefusedError(f"the candidate is clearly worse: {figures}. {consequence}")
    return f"Also, {figures}."
