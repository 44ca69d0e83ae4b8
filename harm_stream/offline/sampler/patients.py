"""Moves for each patient's γ and τ, and for the hyperparameters above them.

They see the cells with y > 0 through the Beta-Binomial itself, which mixes better than its Poisson form.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from harm_stream.model.arrays import Floats, kernel
from harm_stream.offline.sampler.augment import Survey
from harm_stream.offline.sampler.design import Design
from harm_stream.offline.sampler.normal import Normal, carry, wander
from harm_stream.offline.sampler.state import Dice, State

_PROBE = 0.5


class PatientLaw(NamedTuple):
    """odds ~ Normal, and log τ given the odds ~ Normal(tau_mean + slope · (odds − its mean), tau_sd²)."""

    odds: Normal
    tau_mean: float
    slope: float
    tau_sd: float
    log_prior: float  # of the hyperparameters behind it, in the coordinates that they walk in

    def log_tau(self, odds: Floats) -> Normal:
        return Normal(self.tau_mean + self.slope * (odds - self.odds.mean), self.tau_sd)


class PatientMoves:
    """The moves that share one survey."""

    def __init__(
        self,
        dice: Dice,
        design: Design,
        surveyed: Survey,
        state: State,
        law: Callable[[dict[str, float]], PatientLaw],
    ) -> None:
        self._dice, self._design, self._survey, self._state, self._law = dice, design, surveyed, state, law
        self._current = self._log_likelihood(state.odds, state.log_tau)
        if dice.adapting or not dice.information:
            self._measure_information()
        self._about_odds, self._about_tau = dice.information["odds"], dice.information["log_tau"]

    def _measure_information(self) -> None:
        """The likelihood's curvature for each patient, averaged over warm-up and then held."""
        odds, log_tau, known = self._state.odds, self._state.log_tau, self._dice.information
        for name, (across, up) in {"odds": (_PROBE, 0.0), "log_tau": (0.0, _PROBE)}.items():
            sides = self._log_likelihood(odds + across, log_tau + up) + self._log_likelihood(
                odds - across, log_tau - up
            )
            curvature = np.nan_to_num((2 * self._current - sides) / _PROBE**2).clip(0, 1e9)
            known[name] = 0.7 * known.get(name, curvature) + 0.3 * curvature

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
def _trial(pi: float, tau: float, y: int, k: int) -> float:
    """The chance of trial k given those before it, with the y hits first."""
    chance = (pi + k if k < y else tau + (k - y)) / (pi + tau + k)
    return chance if y > 0 else 1.0  # a masked cell


@kernel
def _add_log_likelihood(design: Design, surveyed: Survey, scale: Floats, tau: Floats, out: Floats) -> None:
    product = np.ones(len(out))  # a logarithm is taken only when a patient's product nears underflow
    for row in range(len(design.row_n)):
        patient, n, plain = design.row_patient[row], design.row_n[row], 0.0
        own_scale, own_tau, running = scale[patient], tau[patient], product[patient]
        for k in range(n):
            plain += 1 / (own_tau + k)
        total = -own_scale * plain * surveyed.row_rate[row]
        # Trial k of every cell at once, which vectorises.
        rates = surveyed.cell_rate[design.row_start[row] : design.row_start[row + 1]]
        hits = design.cell_y[design.row_start[row] : design.row_start[row + 1]]
        for k in range(n):
            trial = 1.0
            for cell in range(len(rates)):
                trial *= _trial(own_scale * rates[cell], own_tau, hits[cell], k)
            if trial < 1e-100:
                trial = 1.0
                for cell in range(len(rates)):
                    total += math.log(_trial(own_scale * rates[cell], own_tau, hits[cell], k))
            running *= trial
            if running < 1e-200:
                total += math.log(running)
                running = 1.0
        out[patient] += total
        product[patient] = running
    for e in range(len(surveyed.echo_rate)):
        patient = design.row_patient[surveyed.echoes[e, 1]]
        x = scale[patient] * surveyed.echo_rate[e] / (tau[patient] + surveyed.echoes[e, 3])
        out[patient] += surveyed.echoes[e, 4] * math.log(x) - math.log1p(x)
    for patient in range(len(out)):
        out[patient] += math.log(product[patient])
