"""The sums, over the patients who had a left-hand side, from which its rules' figures follow."""

from typing import Any, NamedTuple

import numpy as np

from harm_offline.cohort.counted import CountedEncounters
from harm_offline.cohort.rule_counts import RuleCounts
from harm_offline.report.posteriors import Block, PatientPriors, Posteriors
from harm_stream.arrays import FloatArray, IntArray, inner, jit_in_place

_ABSENT = -1


class RuleTotals(NamedTuple):
    """[rule]: sums over the patients to whom it applies."""

    y: FloatArray
    n: FloatArray
    patients_held: FloatArray
    patients: FloatArray
    means: FloatArray
    effective_trials: FloatArray


def sum_over_patients(posteriors: Posteriors, lhs: int, rhs: IntArray) -> RuleTotals:
    """The totals of the rules with this left-hand side that end in `rhs`."""
    totals = RuleTotals._make(np.zeros(len(rhs)) for _ in RuleTotals._fields)
    rule_of = np.full(posteriors.standing.shape[1], _ABSENT, np.int32)
    rule_of[rhs] = np.arange(len(rhs))
    for block in posteriors.blocks(lhs, rhs):
        _add_block(totals, block, rule_of, posteriors.counts, posteriors.counted, posteriors.patient_priors)
    return totals


@inner
def effective_trials(n: Any, tau: Any) -> Any:
    """Say how many independent encounters a patient's n are worth, by the design effect of Kish (1965).

    The correlation between two encounters of one patient is taken to be 1 / (τ + 1). It takes numbers or arrays.

    >>> effective_trials(5, tau=3.0)
    2.5
    """
    design_effect = 1 + (n - 1) / (tau + 1)
    return n / design_effect


@jit_in_place
def _add_block(
    totals: RuleTotals,
    block: Block,
    rule_of: IntArray,
    counts: RuleCounts,
    counted: CountedEncounters,
    priors: PatientPriors,
) -> None:
    """Add each patient to every rule as if it had never held. Then mend the few that held, or that do not apply."""
    means = totals.means
    all_n = 0
    all_trials = 0.0
    for place in range(len(block.rows)):
        row = block.rows[place]
        patient = counts.row_patient[row]
        group_pi = block.pi[block.group[place]]
        level = priors.level[patient]
        n = counts.row_n[row]
        n_and_tau = n + priors.tau[patient]
        trials = effective_trials(n, priors.tau[patient])
        all_n += n
        all_trials += trials
        for rule in range(len(means)):
            pi = level * group_pi[rule]
            means[rule] += pi / (pi + n_and_tau)
        for cell in range(counts.row_start[row], counts.row_start[row + 1]):
            rule = rule_of[counts.cell_rhs[cell]]
            if rule != _ABSENT:
                totals.y[rule] += counts.cell_y[cell]
                totals.patients_held[rule] += 1
                means[rule] += counts.cell_y[cell] / (level * group_pi[rule] + n_and_tau)
        for item in range(counted.standing_start[patient], counted.standing_start[patient + 1]):
            standing = counted.standing[item]
            rule = rule_of[standing] if standing < len(rule_of) else _ABSENT
            if rule != _ABSENT:
                pi = level * group_pi[rule]
                means[rule] -= pi / (pi + n_and_tau)
                totals.n[rule] -= n
                totals.patients[rule] -= 1
                totals.effective_trials[rule] -= trials
    for rule in range(len(means)):
        totals.n[rule] += all_n
        totals.patients[rule] += len(block.rows)
        totals.effective_trials[rule] += all_trials
