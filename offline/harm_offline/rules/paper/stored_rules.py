"""The posterior means, in the form that a snapshot stores."""

import numpy as np

from harm_offline.cohort.shard import Shard
from harm_offline.rules.base import with_fallback
from harm_offline.rules.paper.posterior_means import Factors
from harm_stream.model.diagnostics import Diagnostics
from harm_stream.model.parameters import DenseRules, Patients, patient_digest
from harm_stream.model.snapshot import Arrivals, Snapshot


def snapshot_of(shard: Shard, factors: Factors, diagnostics: Diagnostics) -> Snapshot:
    # A rule that cannot hold takes the empty lhs's value, so that it does not drag the fallback to zero.
    base = np.where(factors.base > 0, factors.base, factors.base[0])
    rules = DenseRules(
        base=with_fallback(base).clip(1e-30, 1e30).astype(np.float32),
        by_rhs=with_fallback(factors.by_rhs).astype(np.float32),
        by_rule=factors.by_rule.astype(np.float32),
        pairs=shard.outline.pairs,
    )
    digests = np.array([patient_digest(patient_id) for patient_id in shard.patient_ids], np.uint64)
    order = np.argsort(digests)
    fitted = shard.outline.snapshot(rules, diagnostics)
    fitted.patients = Patients(
        digests=digests[order],
        scale=factors.scale[order].astype(np.float32),
        tau=factors.tau[order].astype(np.float32),
        new_tau=factors.new_tau,
    )
    fitted.arrivals = Arrivals(digests[order], shard.arrived[order])
    return fitted
