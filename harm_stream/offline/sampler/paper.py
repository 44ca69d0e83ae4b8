"""The paper's prior: β_rd ~ Normal(μ_β, σ_β²), γ_i ~ Normal(μ_γ, σ_γ²) and log τ_i ~ Normal(0, σ_τ²)."""

import math

import numpy as np

from harm_stream.model.arrays import Floats
from harm_stream.offline.sampler import augment
from harm_stream.offline.sampler.design import Design
from harm_stream.offline.sampler.hamiltonian import glide
from harm_stream.offline.sampler.model import Model
from harm_stream.offline.sampler.normal import Normal, draw_mean, draw_spread, slide, spread_log_prior
from harm_stream.offline.sampler.patients import PatientLaw, PatientMoves
from harm_stream.offline.sampler.regression import Regressions
from harm_stream.offline.sampler.state import Dice, State


class PaperModel(Model):
    def __init__(self, design: Design, mean_sd: float = 5.0, spread_scale: float = 2.5) -> None:
        super().__init__(design, len(design.lhs), design.conditions)
        self.mean_prior, self.spread_scale = Normal(0.0, mean_sd), spread_scale
        # Raising μ_β raises log π by the sum of M; μ_γ takes back the average of that.
        self._mean_total = float(self.patient_traits.sum(axis=1).mean())

    def start(self, rng: np.random.Generator) -> State:
        patients, mu_beta = len(self.design.group), rng.normal(0, 0.2)
        hyper = {
            "mu_beta": mu_beta,
            "sigma_beta": rng.uniform(0.3, 1.0),
            "mu_gamma": self._rough_log_odds() - mu_beta * self._mean_total + rng.normal(0, 0.3),
            "sigma_gamma": rng.uniform(0.3, 1.0),
            "sigma_tau": rng.uniform(0.3, 1.0),
        }
        return State(
            odds=rng.normal(hyper["mu_gamma"], hyper["sigma_gamma"], patients),
            log_tau=rng.normal(0, hyper["sigma_tau"], patients),
            by_rhs=np.zeros((1, *self.own_shape[1:])),
            by_lhs=np.zeros(len(self.design.lhs)),
            by_rule=rng.normal(mu_beta, hyper["sigma_beta"], self.own_shape),
            departure=self.possible,
            hyper=hyper,
        )

    def patient_law(self, hyper: dict[str, float]) -> PatientLaw:
        gamma, tau = hyper["sigma_gamma"], hyper["sigma_tau"]
        total = math.hypot(gamma, tau)
        log_prior = spread_log_prior(gamma, self.spread_scale) + spread_log_prior(tau, self.spread_scale)
        return PatientLaw(hyper["mu_gamma"], total, 0.0, -((tau / total) ** 2), gamma * tau / total, log_prior)

    def sweep(self, dice: Dice, state: State, departures: Floats | None = None) -> None:
        rates = self.rates(state)
        surveyed = augment.survey(dice.rng, self.design, rates, state.gamma, state.log_tau)
        self._move_patients(dice, state, self._patient_moves(dice, state, surveyed))
        tallies = augment.tally(dice.rng, self.design, surveyed, state.gamma, state.log_tau)
        self._move_rules(dice, state, self._by_rule(dice, state, rates, tallies))
        self._slide_along_ridges(dice, state)
        if departures is not None:
            departures[:] = self.possible

    def _move_patients(self, dice: Dice, state: State, patients: PatientMoves) -> None:
        hyper = state.hyper
        for _ in range(6):
            patients.wander()
            patients.walk("both spreads", _widen)
            patients.walk("their ratio", _trade)
            gamma = state.gamma
            hyper["mu_gamma"] = draw_mean(dice, gamma, hyper["sigma_gamma"], self.mean_prior)
            for name, residuals in (("sigma_gamma", gamma - hyper["mu_gamma"]), ("sigma_tau", state.log_tau)):
                hyper[name] = draw_spread(dice, residuals, hyper[name], self.spread_scale)

    def _move_rules(self, dice: Dice, state: State, rules: Regressions) -> None:
        hyper, ones = state.hyper, np.ones(self.own_shape[1])
        if dice.adapting or dice.rng.random() < 0.1:  # it frees any coefficient too stiff to glide
            rules.update(hyper["mu_beta"] * ones, hyper["sigma_beta"] * ones)
        hyper["sigma_beta"] = glide(dice, rules, hyper["mu_beta"], hyper["sigma_beta"], self.spread_scale)
        totals = self._own_traits.sum(axis=1)
        for beta_rate, gamma_rate in ((0.0, 1.0), (1.0, -self._mean_total)):
            s = rules.shift(
                beta_rate * totals + gamma_rate,
                (hyper["mu_beta"], beta_rate, self.mean_prior),
                (hyper["mu_gamma"], gamma_rate, self.mean_prior),
            )
            state.by_rule += s * beta_rate
            hyper["mu_beta"] += s * beta_rate
            state.odds += s * gamma_rate
            hyper["mu_gamma"] += s * gamma_rate

    def _slide_along_ridges(self, dice: Dice, state: State) -> None:
        hyper = state.hyper
        beta, gamma = (
            Normal(hyper["mu_beta"], hyper["sigma_beta"]),
            Normal(hyper["mu_gamma"], hyper["sigma_gamma"]),
        )
        for d, column in enumerate(self.patient_traits.T):
            s = slide(dice, (state.by_rule[:, d], 1.0, beta), (state.gamma, -column, gamma))
            state.by_rule[:, d] += s
            state.odds -= s * column
        totals = self.patient_traits.sum(axis=1)
        s = slide(
            dice,
            (hyper["mu_beta"], 1.0, self.mean_prior),
            (hyper["mu_gamma"], -self._mean_total, self.mean_prior),
            (state.gamma, self._mean_total - totals, gamma),
        )
        state.by_rule += s
        state.odds -= s * totals
        hyper["mu_gamma"] -= s * self._mean_total
        hyper["mu_beta"] = draw_mean(dice, state.by_rule, hyper["sigma_beta"], self.mean_prior)
        residuals = state.by_rule - hyper["mu_beta"]
        hyper["sigma_beta"] = draw_spread(dice, residuals, hyper["sigma_beta"], self.spread_scale)


def _widen(hyper: dict[str, float], step: float) -> dict[str, float]:
    return {name: hyper[name] * math.exp(step) for name in ("sigma_gamma", "sigma_tau")}


def _trade(hyper: dict[str, float], step: float) -> dict[str, float]:
    """Change σ_γ / σ_τ, keeping σ_γ² + σ_τ². In the logs of the two, this keeps volume."""
    gamma, tau = hyper["sigma_gamma"], hyper["sigma_tau"]
    ratio = gamma / tau * math.exp(step)
    tau = math.hypot(gamma, tau) / math.hypot(1, ratio)
    return {"sigma_gamma": ratio * tau, "sigma_tau": tau}
