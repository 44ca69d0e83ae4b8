"""A cohort in, a snapshot out."""

import os
from typing import NamedTuple

import numpy as np

from harm_stream.model.arrays import Floats
from harm_stream.model.settings import Settings
from harm_stream.model.snapshot import Patients, Rules, Snapshot, patient_digest
from harm_stream.offline.cohort import Cohort
from harm_stream.offline.sampler.chains import Chain, Plan, Posterior, Progress, sample
from harm_stream.offline.sampler.paper import PaperModel
from harm_stream.offline.sampler.state import Dice


class Fit(NamedTuple):
    snapshot: Snapshot
    draws: dict[str, Floats]


def fit(cohort: Cohort, settings: Settings, *, chains: int | None = None, progress: Progress) -> Fit:
    model = PaperModel(cohort.design)
    count = chains or min(max(os.cpu_count() or 1, 2), 8)
    rngs = np.random.default_rng(settings.seed).spawn(count)
    running = [Chain(model, model.start(rng), Dice(rng)) for rng in rngs]
    posterior = sample(running, Plan(200, 1000, 4000, 1.02, 400, 2), progress)
    return Fit(_snapshot(cohort, settings, posterior), posterior.draws)


def _with_fallback(by_condition: Floats) -> Floats:
    """Add the column for conditions that were not fitted: the typical one among the rarest tenth."""
    rarest = by_condition[:, -max(3, by_condition.shape[1] // 10) :]
    return np.column_stack([by_condition, np.median(rarest, axis=1)])


def _snapshot(cohort: Cohort, settings: Settings, posterior: Posterior) -> Snapshot:
    base, by_rhs, by_rule = posterior.means.rules()
    base = np.where(base > 0, base, base[0])  # a rule that cannot hold must not drag the fallback to zero
    scale, tau, new_tau = posterior.means.patients()
    digests = np.array([patient_digest(record.patient_id) for record in cohort.records], np.uint64)
    encounters = np.array([len(record.encounters) for record in cohort.records], np.int32)
    order = np.argsort(digests)
    return Snapshot(
        settings=settings,
        source=cohort.source,
        diagnostics=posterior.diagnostics,
        conditions=cohort.conditions,
        displays=cohort.displays,
        traits=cohort.traits,
        rules=Rules(
            base=_with_fallback(base).clip(1e-30, 1e30).astype(np.float32),
            by_rhs=_with_fallback(by_rhs).astype(np.float32),
            by_rule=by_rule.astype(np.float32),
            pairs=[],
        ),
        patients=Patients(
            digests[order],
            scale[order].astype(np.float32),
            tau[order].astype(np.float32),
            encounters[order],
            new_tau,
        ),
        resume=[],
    )
