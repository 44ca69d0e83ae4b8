"""How good the risks by a date were, as the report shows it."""

from msgspec import Struct

from harm_offline.evaluation.results import CohortResults, ConditionRisks, Results, RiskGroup


class RiskSection(Struct):
    """First onsets or recurrences, from one results file. The first group is everyone."""

    title: str
    groups: list[RiskGroup]
    conditions: list[ConditionRisks]  # those with the most cases first


def risk_sections(results: Results, min_patients: int) -> list[RiskSection]:
    risks = results.risks if isinstance(results, CohortResults) else None
    if risks is None:
        return []
    sections = []
    for kind, recurring in (("First onsets", False), ("Recurrences", True)):
        groups = [one for one in risks.groups if one.recurring == recurring and one.patients >= min_patients]
        conditions = [one for one in risks.conditions if one.recurring == recurring and one.cases >= min_patients]
        if groups:
            title = f"{kind} in the {risks.days:,} days after {risks.as_of}"
            sections.append(RiskSection(title, groups, sorted(conditions, key=lambda one: -one.cases)))
    return sections
