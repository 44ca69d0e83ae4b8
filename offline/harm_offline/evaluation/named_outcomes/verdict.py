"""An outcome's figures in words, for the terminal and the report."""

from harm_offline.evaluation.results import NetBenefit, OutcomeGroup, OutcomeResults, OutcomeScores
from harm_offline.evaluation.risk_metrics import FEWEST_TO_SCORE

_QUOTED_PERCENT = 5


def verdict(outcome: OutcomeResults) -> list[str]:
    """Sentences, of which the first is the main finding. A difference is clear if its 95% interval excludes zero."""
    if not outcome.has_risks:
        return ["It has no risks to judge, since too few patients had it in the fitted data."]
    if not outcome.groups:
        return ["It cannot be judged, since too few patients were eligible and under observation."]
    everyone = outcome.groups[0]
    model = everyone.model
    baseline = everyone.baseline
    if model is None or baseline is None:
        cases = "too few" if everyone.cases is None else f"{everyone.cases:,}"
        return [
            "There were too few cases, or too few other patients, to judge it.",
            f"Of {everyone.patients:,} eligible patients, {cases} had it. It takes at least {FEWEST_TO_SCORE} cases, "
            "and as many patients who are known not to have had it.",
        ]
    rival = "age and sex alone" if outcome.first_onset else "age, sex and having had it before"
    return [
        f"The risks rank patients {_comparison(everyone)} {rival}.",
        f"The AUC is {model.auc:.3f} against {baseline.auc:.3f}, from {everyone.cases:,} cases among "
        f"{everyone.patients:,} eligible patients.",
        _calibration(model),
        *_cases_found(model, baseline),
        *_benefit(model.benefit_at(outcome.threshold), baseline.benefit_at(outcome.threshold)),
    ]


def _comparison(group: OutcomeGroup) -> str:
    assert group.auc_gain and group.auc_gain.interval
    low, high = group.auc_gain.interval
    if low > 0:
        return "clearly better than"
    return "clearly worse than" if high < 0 else "neither clearly better nor clearly worse than"


def _calibration(model: OutcomeScores) -> str:
    low, high = model.observed_over_expected_interval
    if low > 1:
        finding = "The risks were too low"
    elif high < 1:
        finding = "The risks were too high"
    else:
        finding = "The risks were not clearly too high or too low"
    ratio = model.observed_over_expected
    return f"{finding}: there were {ratio:.2f} cases for each one expected ({low:.2f} to {high:.2f})."


def _cases_found(model: OutcomeScores, baseline: OutcomeScores) -> list[str]:
    ours = model.found_in(_QUOTED_PERCENT)
    theirs = baseline.found_in(_QUOTED_PERCENT)
    if ours is None:
        return []
    beside = "" if theirs is None else f", against {theirs:.0%}"
    return [f"The top {_QUOTED_PERCENT}% of the list held {ours:.0%} of the cases{beside}."]


def _benefit(ours: NetBenefit | None, theirs: NetBenefit | None) -> list[str]:
    if ours is None or theirs is None:
        return []
    return [
        f"Acting on risks of {100 * ours.threshold:g}% or more had a net benefit of {1000 * ours.value:.1f} cases in "
        f"1,000 patients, against {1000 * theirs.value:.1f}. Acting on everyone had {1000 * ours.treat_all:.1f}."
    ]
