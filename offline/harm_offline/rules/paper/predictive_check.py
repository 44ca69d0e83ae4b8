"""The posterior predictive check: simulate some rows again from a draw, and compare them with the data."""

from typing import NamedTuple

import numpy as np

from harm_offline.rules.paper.design import row_stratum
from harm_offline.rules.paper.likelihood import stratum_rates
from harm_offline.rules.paper.model import Model, State
from harm_stream.arrays import IntArray
from harm_stream.model.diagnostics import PredictiveCheck

_CELLS = 200_000
_LEAST_ROWS = 100
_REPLICATES = 20  # for each chain
_NAMES = ("times a rule held", "rules that held for a patient", "rules that held twice or more")


class Statistics(NamedTuple):
    """What the check compares, in the order of `_NAMES`."""

    hits: int
    cells_with_a_hit: int
    cells_with_more: int


class Replicator:
    """A fixed random sample of the rows, with every rhs."""

    def __init__(self, rng: np.random.Generator, model: Model, draws: int) -> None:
        self.draws = range(0, draws, max(1, draws // _REPLICATES))
        design = model.design
        size = min(len(design.row_n), max(_LEAST_ROWS, _CELLS // design.conditions))
        rows = np.sort(rng.choice(len(design.row_n), size, replace=False))
        self._model = model
        self._patient = design.row_patient[rows]
        self._stratum = row_stratum(design)[rows]
        possible = model.possible[design.stratum_lhs[self._stratum]].astype(np.int64)
        self._n = design.row_n[rows, None] * possible
        y = np.zeros_like(self._n)
        for at, row in enumerate(rows):
            cells = slice(design.row_start[row], design.row_start[row + 1])
            y[at, design.cell_rhs[cells]] = design.cell_y[cells]
            self._n[at, design.cell_rhs[cells]] = design.cell_n[cells]
        self._observed = _statistics(y)

    def replicate(self, rng: np.random.Generator, state: State) -> Statistics:
        """Simulate the sample's y from the state."""
        rates = stratum_rates(self._model, state.beta)[self._stratum]
        pi = rates * np.exp(state.gamma[self._patient, None])
        tau = np.exp(state.log_tau[self._patient, None])
        p = rng.beta(np.clip(pi, 1e-100, 1e100), tau)
        return _statistics(rng.binomial(self._n, p))

    def checks(self, replicates: list[Statistics]) -> list[PredictiveCheck]:
        """Each observed statistic, beside the central 90% of its replicates."""
        low, high = np.quantile(replicates, [0.05, 0.95], axis=0).tolist()
        return [PredictiveCheck(*check) for check in zip(_NAMES, self._observed, low, high, strict=True)]


def _statistics(y: IntArray) -> Statistics:
    return Statistics(hits=int(y.sum()), cells_with_a_hit=int((y > 0).sum()), cells_with_more=int((y > 1).sum()))
