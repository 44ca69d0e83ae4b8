"""Each rule's prior Beta(π̂, τ̂) for one patient, from either form that a snapshot stores it in."""

from harm_stream.model.parameters import PooledRules
from harm_stream.model.rules.priors.dense import DensePriors
from harm_stream.model.rules.priors.pooled import PooledPriors
from harm_stream.model.rules.priors.protocol import RulePriors
from harm_stream.model.snapshot import Snapshot


def rule_priors(snapshot: Snapshot) -> RulePriors:
    if isinstance(snapshot.rules, PooledRules):
        return PooledPriors(snapshot.rules)
    assert snapshot.patients is not None  # they are stored together
    return DensePriors(snapshot.rules, snapshot.patients)
