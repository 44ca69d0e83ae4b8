"""What `demo` prints at its end: some patients' predictions with their reasons, and a hit rate beside a baseline."""

from collections import Counter

from harm_offline.evaluation import holdout
from harm_offline.evaluation.holdout import Split
from harm_stream.model.prediction import Prediction, Recommendation, Risks
from harm_stream.model.reasons import CAUTION, RISK_CAUTION, main_reason
from harm_stream.model.risk import wording
from harm_stream.records.record import Encounter
from harm_stream.terminal import printable, table

RISK_DAYS = 365
_TOP = 3
_LONG_HISTORY = 12  # encounters
_REPORTS_SHOWN = 6
_NAME_WIDTH = 40


def most_to_show(splits: list[Split], count: int) -> list[Split]:
    """Living patients who have both a past and a future, with the longest histories up to a point."""

    def lack(split: Split) -> tuple[bool, bool, int]:
        has_died = split.past.follow_up.died is not None
        return has_died, not split.future, -min(len(split.past.encounters), _LONG_HISTORY)

    return sorted(splits, key=lack)[:count]


def show_patient(split: Split, prediction: Prediction, ordered: bool) -> None:
    record = split.past
    encounters = [*record.timeline, *split.future]
    traits = ", ".join(f"{name} {value}" for name, value in record.traits.items()) or "no traits"
    print(printable(f"\nPatient {record.patient_id} ({traits}), {len(encounters)} encounters"))
    print(printable(f"Latest encounter: {_latest_reports(encounters)}"))
    rows = [
        *_rows("  also now", prediction.this_encounter, ordered),
        *_rows("  next time", prediction.next_encounter, ordered),
    ]
    print(table(("", "condition", "score", "why"), rows, left=4))
    if prediction.risks:
        _show_risks(prediction.risks)


def _show_risks(risks: Risks) -> None:
    rows: list[list[str]] = []
    for risk in risks.conditions:
        if not risk.recurring:
            name = (risk.display or risk.code)[:_NAME_WIDTH]
            typical = f"Typical: {wording.percent(risk.typical)}."
            raised = f" Raised by {wording.factors_in_brief(risk)}." if risk.raised_by else ""
            rows.append(["" if rows else "  first onset", name, wording.percent(risk.risk), typical + raised])
    print(f"{wording.heading(risks)}:")
    print(table(("", "condition", "risk", "why"), rows, left=4))


def _latest_reports(encounters: list[Encounter]) -> str:
    reports = encounters[-1].reports if encounters else []
    names = [report.display or report.code for report in reports[:_REPORTS_SHOWN]]
    if len(reports) > len(names):
        names.append("…")
    return ", ".join(names) or "none"


def _rows(label: str, ranked: list[Recommendation], ordered: bool) -> list[list[str]]:
    """Only the first row bears the label."""
    rows = []
    for position, entry in enumerate(ranked):
        name = entry.display or entry.code
        why = main_reason(entry, ordered)
        rows.append([label if position == 0 else "", name[:_NAME_WIDTH], f"{entry.score:.2f}", why])
    return rows


def show_hit_rates(splits: list[Split], predictions: dict[str, list[Prediction]]) -> None:
    counts: Counter[str] = Counter()
    for split in splits:
        for encounter in split.past.encounters:
            counts.update(report.key for report in encounter.reports)
    popular = [key for key, _ in counts.most_common()]
    ours = holdout.hit_rate(holdout.hits(split, predictions[split.past.patient_id]) for split in splits)
    baseline = holdout.hit_rate(holdout.popular_hits(split, popular, _TOP) for split in splits)
    if ours is None or baseline is None:
        print("\nNo encounter was left to set aside, so there is no hit rate.")
    else:
        print(f"\nHow often the top {_TOP} held the next condition, in the encounters set aside:")
        print(table(("", "hit rate"), [("  harm-stream", f"{ours:.3f}"), ("  most popular", f"{baseline:.3f}")]))
    print(f"\n{CAUTION}")
    if any(own[-1].risks for own in predictions.values() if own):
        print(RISK_CAUTION)
