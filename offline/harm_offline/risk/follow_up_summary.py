"""How much follow-up a cohort has, and so whether it can give risks, and how far ahead."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from harm_offline.cohort.courses import Courses
from harm_offline.cohort.histories import run_numbers
from harm_offline.cohort.outline import Outline
from harm_stream.errors import RefusedError
from harm_stream.model.risk.parameters import DAYS_PER_YEAR, Coding
from harm_stream.model.traits import in_one_spelling, level, number, value_of
from harm_stream.records.diary import UNDATED

FEWEST_PATIENTS = 50  # who must have been observed for as long as a horizon
_FEWEST_REPORTS = 50
_OLDEST = 110.0
_LAST_REPORTS = 3
_LAST_SHARE = 0.001


class Survey(NamedTuple):
    """Of one part, or added up over all."""

    patients: int
    assumed: int
    unobserved: int
    undated: int  # reports
    report_days: Counter[int]
    sexes: Counter[str]
    ages: Counter[int]


def survey(courses: Courses) -> Survey:
    days, reports = np.unique(courses.days[courses.days > UNDATED], return_counts=True)
    ages = (number(value_of(traits, "age")) for traits in courses.traits)
    return Survey(
        patients=len(courses.lots),
        assumed=courses.assumed,
        unobserved=courses.unobserved,
        undated=int((courses.days == UNDATED).sum()),
        report_days=Counter(dict(zip(days.tolist(), reports.tolist(), strict=True))),
        sexes=Counter(filter(None, (level("sex", value_of(traits, "sex")) for traits in courses.traits))),
        ages=Counter(int(age) for age in ages if age is not None),
    )


def check_dated(found: Survey) -> None:
    if found.undated >= found.report_days.total():
        raise RefusedError("risk by a date needs dated conditions, and most of these have no date")


def end_of_data(found: Survey) -> int:
    """The day on which all observation ends at the latest, since the data say nothing of the time after it.

    The very last reports are passed over. One with a mistyped year would add years in which nothing happened.

    >>> end_of_data(Survey(0, 0, 0, 0, Counter({100: 60, 101: 40, 9000: 1}), Counter(), Counter()))
    101
    """
    to_pass_over = _LAST_REPORTS + _LAST_SHARE * found.report_days.total()
    day = 0  # if no report has a date
    for day in sorted(found.report_days, reverse=True):
        to_pass_over -= found.report_days[day]
        if to_pass_over < 0:
            break
    return day


def choose_coding(found: Survey, outline: Outline) -> Coding:
    """Age and sex have curves of their own, if the settings let them be used."""
    settings = outline.settings
    asked = ("age", "sex") if settings.traits is None else (*settings.traits, *settings.continuous)
    allowed = {name.casefold() for name in asked}
    ages = None
    if "age" in allowed and found.ages:
        ages = (min(max(0.0, float(min(found.ages))), _OLDEST), _OLDEST)
    sexes = None
    patients = in_one_spelling("sex", found.sexes)
    if "sex" in allowed and len(patients) > 1:
        first, second, *_ = sorted(patients, key=lambda sex: (-patients[sex], sex))
        sexes = (first, second)
    taken = {"age": ages, "sex": sexes}
    return Coding(ages, sexes, [trait for trait in outline.traits if not taken.get(trait.name.casefold())])


class Extent(NamedTuple):
    """The follow-up up to the end of the data. Like a survey, it adds up over parts."""

    days: int  # over all patients
    reports: int  # that fall within it
    deaths: int
    longest_periods: list[int]  # in days, the longest few of each part
    longest_observed: list[int]  # the same for the days from a patient's entry to their exit

    @property
    def years(self) -> float:
        return self.days / DAYS_PER_YEAR


def reached_by_enough(lengths: list[int]) -> int:
    """The length that FEWEST_PATIENTS reach, or 0."""
    longest_first = sorted(lengths, reverse=True)
    return longest_first[FEWEST_PATIENTS - 1] if len(longest_first) >= FEWEST_PATIENTS else 0


def extent(courses: Courses, last_day: int) -> Extent:
    patient = run_numbers(courses.period_start)
    first, last = np.minimum(courses.periods, last_day).T
    entry = first[courses.period_start[:-1]]
    exit_day = last[courses.period_start[1:] - 1]
    longest = np.zeros(len(entry), np.int64)
    np.maximum.at(longest, patient, last - first)
    reporter = run_numbers(courses.report_start)
    return Extent(
        days=int((last - first).sum(dtype=np.int64)),
        reports=int(((courses.days > entry[reporter]) & (courses.days <= exit_day[reporter])).sum()),
        deaths=int((courses.died == exit_day).sum()),
        longest_periods=np.sort(longest)[-FEWEST_PATIENTS:].tolist(),
        longest_observed=np.sort(exit_day - entry)[-FEWEST_PATIENTS:].tolist(),
    )


def check_enough(found: Extent) -> None:
    if found.reports < _FEWEST_REPORTS or not reached_by_enough(found.longest_periods):
        raise RefusedError(
            f"risk by a date needs at least {FEWEST_PATIENTS} patients who were observed for more than a day, and "
            f"{_FEWEST_REPORTS} conditions dated within that time"
        )
