"""Between a cohort and the paper prior's sampler: the counts that it takes, and the snapshot of what it finds."""

import numpy as np

from harm_offline.cohort.runs import run_items, run_numbers
from harm_offline.cohort.shard import Shard
from harm_offline.rules.paper import LabelledDesign, Posterior, lay_out
from harm_stream.arrays import FloatArray
from harm_stream.model.parameters import DenseRules, Patients, patient_digest
from harm_stream.model.snapshot import Arrivals, Snapshot


def labelled_design(shard: Shard) -> LabelledDesign:
    counts = shard.count_rules()
    fitted = len(shard.outline.conditions)
    row_lhs = run_numbers(counts.lhs_start)
    rows = np.column_stack([counts.row_patient, row_lhs, counts.row_n])
    row = run_numbers(counts.row_start)
    held = np.column_stack([row, counts.cell_rhs, counts.cell_y, counts.row_n[row]])

    # A rule that ends in a standing condition is listed with n = 0, unless it cannot exist at all.
    item, row = run_items(shard.histories.standing_start, counts.row_patient)
    rhs = shard.histories.standing[item]
    exists = (rhs < fitted) & (counts.members[row_lhs[row]] != rhs[:, None]).all(axis=1)
    zeros = np.zeros_like(rhs)
    not_at_risk = np.column_stack([row, rhs, zeros, zeros])[exists]

    traits = np.column_stack([np.ones(len(shard.group)), shard.outline.group_traits[shard.group]])
    design = lay_out(traits, counts.members, fitted, rows, np.concatenate([held, not_at_risk]))
    return LabelledDesign(design, shard.patient_ids, shard.outline.conditions, shard.outline.traits)


def snapshot(shard: Shard, posterior: Posterior) -> Snapshot:
    factors = posterior.factors
    # A rule that cannot hold takes the empty lhs's value, so that it does not drag the fallback to zero.
    base = np.where(factors.base > 0, factors.base, factors.base[0])
    rules = DenseRules(
        base=_with_fallback(base).clip(1e-30, 1e30).astype(np.float32),
        by_rhs=_with_fallback(factors.by_rhs).astype(np.float32),
        by_rule=factors.by_rule.astype(np.float32),
        pairs=shard.outline.pairs,
    )
    digests = np.array([patient_digest(patient_id) for patient_id in shard.patient_ids], np.uint64)
    order = np.argsort(digests)
    fitted = shard.outline.snapshot(rules, posterior.diagnostics)
    fitted.patients = Patients(
        digests=digests[order],
        scale=factors.scale[order].astype(np.float32),
        tau=factors.tau[order].astype(np.float32),
        new_tau=factors.new_tau,
    )
    fitted.arrivals = Arrivals(digests[order], shard.arrived[order])
    fitted.resume = posterior.resume
    return fitted


def _with_fallback(by_condition: FloatArray) -> FloatArray:
    """Add the column for conditions that were not fitted: the typical one among the rarest tenth."""
    rarest = by_condition[:, -max(3, by_condition.shape[1] // 10) :]
    return np.column_stack([by_condition, np.median(rarest, axis=1)])
