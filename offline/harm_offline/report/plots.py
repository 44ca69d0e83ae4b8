"""The results of `evaluate`, as plots."""

import numpy as np
from msgspec import Struct

from harm_offline.evaluation.results import Bin, CohortResults, Figure, PaperResults, Results
from harm_offline.report.groups import Box


class BoxRow(Struct):
    name: str
    spreads: list[Box]


class BoxPlot(Struct):
    title: str
    caption: str
    rows: list[BoxRow]


class CalibrationPlot(Struct):
    title: str
    caption: str
    bins: list[Bin]


Plot = BoxPlot | CalibrationPlot


def plots(results: Results, min_patients: int) -> list[Plot]:
    """Make the plots for one results file."""
    if isinstance(results, PaperResults):
        return _paper_plots(results)
    return _cohort_plots(results, min_patients)


def _paper_plots(results: PaperResults) -> list[Plot]:
    caption = f"Top-3 hit rate over {results.runs} runs: the median, the quartiles and the extremes."
    found: list[Plot] = []
    for group in results.groups:
        boxes = {comparison.method: _quartile_box(comparison.runs) for comparison in group.methods}
        found.append(BoxPlot(f"The paper's protocol: {group.name}", caption, _rows(boxes)))
    return found


def _cohort_plots(results: CohortResults, min_patients: int) -> list[Plot]:
    """Plot every method's hit rate, and the default ranker's calibration, for all patients together."""
    if not results.groups:
        return []
    everyone = results.groups[0]
    if everyone.patients < min_patients:
        return []

    boxes = {scores.method: _interval_box(scores.hit_rate[3]) for scores in everyone.methods if 3 in scores.hit_rate}
    caption = f"Top-3 hit rate for {everyone.patients:,} patients, with its 95% interval."
    found: list[Plot] = [BoxPlot("The whole cohort", caption, _rows(boxes))]

    default = everyone.methods[0] if everyone.methods else None
    if default and default.calibration and default.calibration_error:
        caption = (
            "How often the top three came true (up) against their score (across). "
            f"The average gap from the diagonal is {default.calibration_error.value:.3f}."
        )
        found.append(CalibrationPlot(f"Calibration of {default.method}", caption, default.calibration))
    return found


def _quartile_box(values: list[float]) -> Box:
    least, lower, median, upper, most = np.quantile(values or [0], [0, 0.25, 0.5, 0.75, 1]).tolist()
    return Box(centre=median, whisker_low=least, box_low=lower, box_high=upper, whisker_high=most)


def _interval_box(rate: Figure) -> Box:
    """Draw a rate as a box of no width, with its interval as the whiskers."""
    value = rate.value
    low, high = rate.interval or (value, value)
    return Box(centre=value, whisker_low=max(low, 0), box_low=value, box_high=value, whisker_high=min(high, 1))


def _rows(boxes: dict[str, Box]) -> list[BoxRow]:
    return [BoxRow(method, [box]) for method, box in boxes.items()]
