"""Moves for each patient's γ and τ, and for the hyperparameters above them.

They see the cells with y > 0 through the Beta-Binomial itself, which mixes better than its Poisson form.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from harm_stream.model.arrays import Floats, kernel
from harm_stream.offline.sampler.augment import Survey
from harm_stream.offline.sampler.design import Design, cell_row
from harm_stream.offline.sampler.normal import Normal, carry, wander
from harm_stream.offline.sampler.state import Dice, State


class PatientLaw(NamedTuple):
    """odds ~ Normal, and log τ given the odds ~ Normal(tau_mean + slope · (odds − its mean), tau_sd²)."""

    odds: Normal
    tau_mean: float
    slope: float
    tau_sd: float
    log_prior: float  # of the hyperparameters behind it, in the coordinates that they walk in

    def log_tau(self, odds: Floats) -> Normal:
        return Normal(self.tau_mean + self.slope * (odds - self.odds.mean), self.tau_sd)


def patient_information(design: Design) -> tuple[Floats, Floats]:
    """About the odds, from each hit; and about τ, from the hits that had a chance to repeat."""
    patient = design.row_patient[cell_row(design)]
    hit = design.cell_y > 0
    repeats = hit * 0.3 * (1 - 1 / np.maximum(design.cell_n, 1))
    size = len(design.group)
    return np.bincount(patient, 0.7 * hit, size).astype(float), np.bincount(patient, repeats, size).astype(float)


class PatientMoves:
    """The moves that share one survey."""

    def __init__(
        self,
        dice: Dice,
        design: Design,
        surveyed: Survey,
        state: State,
        law: Callable[[dict[str, float]], PatientLaw],
        information: tuple[Floats, Floats],
    ) -> None:
        self._dice, self._design, self._survey, self._state, self._law = dice, design, surveyed, state, law
        self._about_odds, self._about_tau = information
        self._current = self._log_likelihood(state.odds, state.log_tau)

    def _log_likelihood(self, odds: Floats, log_tau: Floats) -> Floats:
        out = np.zeros(len(odds))
        _add_log_likelihood(self._design, self._survey, np.exp(odds + log_tau), np.exp(log_tau), out)
        return out

    def wander(self) -> None:
        state, law = self._state, self._law(self._state.hyper)
        before = state.odds

        def following(odds: Floats) -> Floats:
            return np.asarray(state.log_tau + law.slope * (odds - before))

        state.odds, self._current = wander(
            self._dice,
            before,
            law.odds,
            self._about_odds,
            lambda odds: self._log_likelihood(odds, following(odds)),
            self._current,
        )
        state.log_tau, self._current = wander(
            self._dice,
            following(state.odds),
            law.log_tau(state.odds),
            self._about_tau,
            lambda log_tau: self._log_likelihood(state.odds, log_tau),
            self._current,
        )

    def walk(self, name: str, propose: Callable[[dict[str, float], float], dict[str, float]]) -> None:
        """Step some hyperparameters, carrying the patients along."""
        state = self._state
        hyper = state.hyper | propose(state.hyper, self._dice.step(name))
        old, new = self._law(state.hyper), self._law(hyper)
        odds, odds_ratio = carry(state.odds, self._about_odds, old.odds, new.odds)
        log_tau, tau_ratio = carry(state.log_tau, self._about_tau, old.log_tau(state.odds), new.log_tau(odds))
        proposed = self._log_likelihood(odds, log_tau)
        log_ratio = odds_ratio + tau_ratio + new.log_prior - old.log_prior
        if self._dice.accept(log_ratio + float((proposed - self._current).sum()), name):
            state.hyper.update(hyper)
            state.odds, state.log_tau, self._current = odds, log_tau, proposed


@kernel
def _add_log_likelihood(design: Design, surveyed: Survey, scale: Floats, tau: Floats, out: Floats) -> None:
    product = np.ones(len(out))  # a logarithm is taken only when a patient's product nears underflow
    for row in range(len(design.row_n)):
        patient, plain = design.row_patient[row], 0.0
        own_tau, running = tau[patient], product[patient]
        for k in range(design.row_n[row]):
            plain += 1 / (own_tau + k)
        out[patient] -= scale[patient] * plain * surveyed.row_rate[row]
        for cell in range(design.row_start[row], design.row_start[row + 1]):
            pi, y = scale[patient] * surveyed.cell_rate[cell], design.cell_y[cell]
            for k in range(design.cell_n[cell]):
                running *= (pi + k if k < y else own_tau + (k - y)) / (pi + own_tau + k)
                if running < 1e-200:
                    out[patient] += math.log(running)
                    running = 1.0
        product[patient] = running
    for e in range(len(surveyed.echo_rate)):
        patient = design.row_patient[surveyed.echoes[e, 1]]
        x = scale[patient] * surveyed.echo_rate[e] / (tau[patient] + surveyed.echoes[e, 3])
        out[patient] += surveyed.echoes[e, 4] * math.log(x) - math.log1p(x)
    for patient in range(len(out)):
        out[patient] += math.log(product[patient])
