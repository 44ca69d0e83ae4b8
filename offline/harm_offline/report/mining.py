"""Every rule's support and strength in a cohort, from the posteriors that serving uses."""

from typing import NamedTuple

import numpy as np
from msgspec import Struct
from scipy.special import betaincinv

from harm_offline.report.posteriors import EMPTY_LHS, Block, Posteriors
from harm_stream.arrays import FloatArray, IntArray, jit
from harm_stream.model.snapshot import Snapshot
from harm_stream.records.events import CONDITION, system_and_code
from harm_stream.terminal import Progress

ANY_ENCOUNTER = "any encounter"  # what a reader sees in place of the empty lhs
_CENTRAL_90 = (0.05, 0.95)

# A nugget is a rule with a rare lhs, whose lift is above this even at the low end of its interval.
_NUGGET_LIFT = 5.0
# A lhs is rare if at most this share of patients had it, though the limit is kept between these two counts.
_RARE_SHARE = 0.05
_LOWEST_RARE_LIMIT = 10
_HIGHEST_RARE_LIMIT = 100


class RuleKey(NamedTuple):
    """A rule, by the numbers that its two sides have in the snapshot."""

    lhs: int
    rhs: int


class Named(Struct, omit_defaults=True):
    """A condition or an other event, as a reader sees it."""

    name: str
    code: str
    system: str | None = None
    type: str = CONDITION

    @property
    def label(self) -> str:
        return self.name if self.type == CONDITION else f"{self.type}: {self.name}"


class MinedRule(Struct):
    """A rule's figures over the patients who had the lhs, and for whom the rhs is not standing."""

    lhs: list[Named]
    rhs: Named
    y: int  # encounters in which it held
    n: int  # encounters with the lhs
    patients_held: int
    patients: int
    mean: float  # of their posterior means
    low: float  # with `high`, a central 90% interval
    high: float
    lift: float  # the mean, over that of the same rhs with the empty lhs
    nugget: bool


class RuleTotals(NamedTuple):
    """Sums over the patients to whom a rule applies. Each is one number, or an array with one for each rule."""

    y: FloatArray
    n: FloatArray
    patients_held: FloatArray
    patients: FloatArray
    means: FloatArray
    effective_trials: FloatArray


def mine(
    snapshot: Snapshot, posteriors: Posteriors, min_patients: int, cohort_size: int, progress: Progress
) -> dict[RuleKey, MinedRule]:
    """Find the rules that held for at least `min_patients`, surest first. `cohort_size` says which are rare."""
    names = [named(snapshot, column) for column in range(len(snapshot.conditions))]
    rare_limit = rare_limit_of(cohort_size)
    patients_by_lhs = posteriors.patients_by_lhs()
    rows_done = np.cumsum(patients_by_lhs)
    # The empty left-hand side comes first, and has a rule for every right-hand side that another has.
    base_rate = np.zeros(len(names))
    rules = {}
    for lhs in np.flatnonzero(patients_by_lhs >= min_patients).tolist():
        rhs = posteriors.held_for(lhs, min_patients)
        if not len(rhs):
            continue
        totals = _sum_over_patients(posteriors, lhs, rhs)
        if lhs == EMPTY_LHS:
            base_rate[rhs] = totals.means / totals.patients
        lhs_names = [names[column] for column in posteriors.lhs_columns(lhs)]
        for place, column in enumerate(rhs.tolist()):
            own_totals = RuleTotals._make(total[place] for total in totals)
            rule = summarise(lhs_names, names[column], own_totals, base_rate.item(column), rare_limit)
            rules[RuleKey(lhs, column)] = rule
        progress(rows_done.item(lhs), rows_done.item(-1))
    surest_first = sorted(rules, key=lambda key: (-rules[key].low, posteriors.lhs_columns(key.lhs), key.rhs))
    return {key: rules[key] for key in surest_first}


def rare_limit_of(cohort_size: int) -> float:
    """The most patients who may have a lhs that is rare."""
    return float(np.clip(_RARE_SHARE * cohort_size, _LOWEST_RARE_LIMIT, _HIGHEST_RARE_LIMIT))


def _sum_over_patients(posteriors: Posteriors, lhs: int, rhs: IntArray) -> RuleTotals:
    totals = RuleTotals._make(np.zeros(len(rhs)) for _ in RuleTotals._fields)
    for block in posteriors.blocks(lhs, rhs):
        _add_block(totals, block, effective_trials(block.n, block.tau))
    return totals


def effective_trials(n: IntArray, tau: FloatArray) -> FloatArray:
    """Say how many independent encounters a patient's n are worth, by the design effect of Kish (1965).

    The correlation between two encounters of one patient is taken to be 1 / (τ + 1).

    >>> effective_trials(np.array([5]), tau=np.array([3.0])).tolist()
    [2.5]
    """
    design_effect = 1 + (n - 1) / (tau + 1)
    return n / design_effect


@jit
def _add_block(totals: RuleTotals, block: Block, trials: FloatArray) -> None:
    for row in range(len(block.patient)):
        for rule in range(len(totals.y)):
            if not block.applies[row, rule]:
                continue
            totals.y[rule] += block.y[row, rule]
            totals.n[rule] += block.n[row]
            totals.patients[rule] += 1
            totals.means[rule] += block.means[row, rule]
            totals.effective_trials[rule] += trials[row]
            if block.y[row, rule] > 0:
                totals.patients_held[rule] += 1


def summarise(lhs: list[Named], rhs: Named, totals: RuleTotals, base_rate: float, rare_limit: float) -> MinedRule:
    """Work out one rule's figures.

    The interval is that of a Beta with the rule's mean and its effective trials. It leaves out the uncertainty of π̂.
    """
    patients = int(totals.patients)
    mean = min(float(totals.means) / patients, 1 - 1e-9)  # a Beta's mean is below 1
    concentration = totals.effective_trials + 1
    low, high = betaincinv(mean * concentration, (1 - mean) * concentration, _CENTRAL_90).tolist()
    is_rare = bool(lhs) and patients <= rare_limit
    return MinedRule(
        lhs=lhs,
        rhs=rhs,
        y=int(totals.y),
        n=int(totals.n),
        patients_held=int(totals.patients_held),
        patients=patients,
        mean=round(mean, 4),
        low=round(min(low, mean), 4),
        high=round(max(high, mean), 4),
        lift=round(mean / base_rate, 2),
        nugget=is_rare and low / base_rate > _NUGGET_LIFT,
    )


def named(snapshot: Snapshot, column: int) -> Named:
    """Name a fitted condition by its display text, or by its code if it has none."""
    system, code = system_and_code(snapshot.conditions[column])
    return Named(name=snapshot.displays[column] or code, code=code, system=system)


def rule_name(rule: MinedRule) -> str:
    """Write a rule as "lhs → rhs"."""
    lhs = " + ".join(one.label for one in rule.lhs) or ANY_ENCOUNTER
    return f"{lhs} → {rule.rhs.name}"
