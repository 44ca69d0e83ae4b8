"""The monitor's page of plots. It is given counts by period alone, and none that is small."""

import math
from itertools import pairwise

import msgspec
from msgspec import Struct

from harm_offline.monitor.results import Alarm, DailySeries, Findings
from harm_offline.report.risk_section import is_small
from harm_stream.pages import page
from harm_stream.records.times import date_of

_PERIOD_DAYS = (1, 7, 14, 28, 56, 91, 182, 364)
_MOST_PERIODS = 60
_FEWEST_PERIODS = 3
_ENOUGH_IN_A_PERIOD = 15  # reports, for a dot to be more than noise
_FEWEST_DAYS_BY_WEEK = 21
_CONDITIONS_PLOTTED = 6


class _Counted(Struct):
    first: int  # days are counted from the first that was watched
    days: int
    observed: int | None  # None if it is too small to show
    expected: float


class _Onset(Struct):
    kind: str
    day: int


class _Panel(Struct):
    name: str
    total: _Counted
    periods: list[_Counted]  # none if it is only listed
    onsets: list[_Onset]


class _PanelSection(Struct):
    title: str
    plotted: list[_Panel]
    listed: list[_Panel]


def monitor_page(findings: Findings, min_patients: int = 5) -> str:
    """The page as HTML. As in the report, a count under `min_patients` is hidden unless it is zero."""
    contents = {
        "headline": findings.verdict(),
        "method": findings.method(),
        "warnings": findings.warnings,
        "alarms": [
            {"sentence": _sentence(alarm, min_patients), "advice": alarm.advice, "stands": alarm.stands}
            for alarm in findings.alarms
        ],
        "first_day": date_of(findings.first_day),
        "days": findings.last_day - findings.first_day + 1,
        "late_days": findings.late_days,
        "min_patients": min_patients,
        "sections": _sections(findings, min_patients),
    }
    return page("monitor", msgspec.to_builtins(contents))


def _sentence(alarm: Alarm, min_patients: int) -> str:
    if not is_small(alarm.observed, min_patients):
        return alarm.sentence()
    before, _, after = alarm.sentence().rpartition(f"{alarm.observed:,.0f} came")
    return f"{before}under {min_patients} came{after}"


def _sections(findings: Findings, min_patients: int) -> list[_PanelSection]:
    def onsets(series: DailySeries) -> list[_Onset]:
        return [_Onset(one.kind, one.since - findings.first_day) for one in findings.alarms if one.series is series]

    def panel(series: DailySeries, edges: list[int]) -> _Panel:
        periods = [_counted(series, first, end, min_patients) for first, end in pairwise(edges)]
        return _Panel(series.label, _counted(series, 0, len(series.observed), min_patients), periods, onsets(series))

    def section(title: str, every: list[DailySeries], most: int | None = None) -> _PanelSection:
        plotted = [panel(series, period_edges(series)) for series in every[:most]]
        return _PanelSection(title, plotted, [panel(series, []) for series in every[len(plotted) :]])

    conditions = [series for series in findings.series if series.subject == "condition"]
    common = [one for one in conditions if not onsets(one) and not is_small(one.observed.sum(), min_patients)]
    sections = [
        section("In all", [series for series in findings.series if series.subject not in ("condition", "outcome")]),
        section("Conditions with an alarm", [series for series in conditions if onsets(series)]),
        section("Named outcomes", [series for series in findings.series if series.subject == "outcome"]),
        section("Common conditions", common, _CONDITIONS_PLOTTED),
    ]
    return [one for one in sections if one.plotted]


def _counted(series: DailySeries, first: int, end: int, min_patients: int) -> _Counted:
    observed = round(series.observed[first:end].sum())
    expected = round(float(series.expected[first:end].sum()), 1)
    return _Counted(first, end - first, None if is_small(observed, min_patients) else observed, expected)


def period_edges(series: DailySeries) -> list[int]:
    """The first day of each period, and then the end. A rarer series has longer periods, of whole weeks."""
    days = len(series.observed)
    daily = max(series.observed.mean(), series.expected.mean())
    shortest = max(1 if days < _FEWEST_DAYS_BY_WEEK else 7, days / _MOST_PERIODS)
    wanted = _ENOUGH_IN_A_PERIOD / daily if daily else math.inf
    lengths = [length for length in _PERIOD_DAYS if length >= shortest] or [_PERIOD_DAYS[-1]]
    lengths = [length for length in lengths if length * _FEWEST_PERIODS <= days] or lengths[:1]
    length = next((length for length in lengths if length >= wanted), lengths[-1])
    # A remainder of under half a period joins the one before it.
    return [*range(0, max(days - length // 2, 1), length), days]
