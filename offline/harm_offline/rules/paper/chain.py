"""One chain: the order of its moves, and what it gathers after warm-up."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from harm_offline.rules.mcmc.chain import Phase
from harm_offline.rules.paper.model import Model, State
from harm_offline.rules.paper.moves import augmentation, crank_nicolson, gibbs, iwls, split_hmc
from harm_offline.rules.paper.moves.adaptation import Adaptation, Transition
from harm_offline.rules.paper.posterior_means import PosteriorMeans
from harm_offline.rules.predictive_check import RowSample, Statistics
from harm_stream.model.diagnostics import Move

_SINGLE_SITE_SHARE = 0.1  # of the sweeps after warm-up

_HAMILTONIAN = "split HMC, for all parameters"
_PATIENTS = "Crank-Nicolson, for each patient"
_COEFFICIENTS = "IWLS, for each coefficient"
_SCALES = "independence, for each sigma"


def sweep(
    rng: np.random.Generator, model: Model, state: State, adaptation: Adaptation, adapting: bool
) -> tuple[State, dict[str, Transition]]:
    """Move every parameter at least once. Return the new state, and what happened in each move that can refuse."""
    transitions = {}
    # Moves of one effect at a time leave a bad start quickly, and free an effect that is too stiff for HMC.
    if adapting or rng.random() < _SINGLE_SITE_SHARE:
        augmented = augmentation.draw_latent_counts(rng, model, state)
        if adapting:
            adaptation.patient_information.add(*crank_nicolson.measure_information(model, state, augmented))
        information = adaptation.patient_information.values
        state, transitions[_PATIENTS] = crank_nicolson.update_patients(rng, model, state, augmented, information)

        statistics = augmentation.draw_sufficient_statistics(rng, model, state, augmented)
        state, transitions[_COEFFICIENTS] = iwls.update_coefficients(rng, model, state, statistics)
        if adapting:
            adaptation.beta_information.add(iwls.coefficient_information(model.design, statistics.expected))
            adaptation.learn_preconditioner(model, state)

    state, transitions[_HAMILTONIAN] = split_hmc.update_all(rng, model, state, adaptation.tuning)
    if adapting:
        adaptation.learn_step_size(transitions[_HAMILTONIAN])

    state = gibbs.translate(rng, model, state)
    state, transitions[_SCALES] = gibbs.update_hyperparameters(rng, model, state)
    return state, transitions


class Replication(NamedTuple):
    """Which rows a chain simulates again, and from which of its draws."""

    rows: RowSample
    draws: range


class PaperChain:
    """A chain, and the sums over its draws. Given a `Replication`, it also simulates data for the predictive check.

    Here 20 patients have each had the one condition in 9 of their 10 encounters:

    >>> from harm_offline.rules.mcmc.chain import Schedule, generator, run_alone
    >>> from harm_offline.rules.paper.design import lay_out
    >>> from harm_offline.rules.paper.model import build_model, initial_state
    >>> rows = np.array([(patient, 0, 10) for patient in range(20)])
    >>> cells = np.array([(row, 0, 9, 10) for row in range(20)])
    >>> model = build_model(lay_out(np.ones((20, 1)), np.array([(-1, -1)]), 1, rows, cells))
    >>> rng = generator(0)
    >>> chain = PaperChain(rng, model, initial_state(rng, model), Adaptation())
    >>> run_alone(chain, Schedule(warmup=50, draws=100))
    >>> factors = chain.means.factors()
    >>> pi = factors.base[0, 0] * factors.scale
    >>> bool((pi / (pi + factors.tau) > 0.8).all())
    True
    """

    def __init__(
        self,
        rng: np.random.Generator,
        model: Model,
        state: State,
        adaptation: Adaptation,
        thin: int = 1,
        replication: Replication | None = None,
    ) -> None:
        """The rules' means take in one draw in `thin`."""
        self.state = state
        self.adaptation = adaptation
        self.means = PosteriorMeans(model)
        self.replicates: list[Statistics] = []
        self.transitions: dict[str, list[Transition]] = defaultdict(list)
        self._rng = rng
        self._model = model
        self._thin = thin
        self._replication = replication
        self._draws = 0

    def hyperparameters(self) -> dict[str, float]:
        return self.state.hyper._asdict()

    def sweep(self, phase: Phase) -> None:
        self.state, transitions = sweep(self._rng, self._model, self.state, self.adaptation, adapting=not phase.is_kept)
        if not phase.is_kept:
            return
        for name, transition in transitions.items():
            self.transitions[name].append(transition)
        self.means.add(self.state, with_rules=self._draws % self._thin == 0)
        if self._replication and self._draws in self._replication.draws:
            self.replicates.append(self._replicate(self._replication.rows))
        self._draws += 1

    def _replicate(self, rows: RowSample) -> Statistics:
        state = self.state
        log_rates = np.einsum("rd,rdj->rj", self._model.patient_traits[rows.patient], state.beta[rows.lhs])
        pi = np.exp(log_rates + state.gamma[rows.patient, None])
        return rows.replicate(self._rng, pi, tau=np.exp(state.log_tau[rows.patient]))


def summarise_moves(chains: list[PaperChain]) -> list[Move]:
    """The acceptance and divergences of each move after warm-up, over all the chains."""
    moves = []
    for name in (_HAMILTONIAN, _PATIENTS, _COEFFICIENTS, _SCALES):
        transitions = [transition for chain in chains for transition in chain.transitions[name]]
        if not transitions:
            continue
        accepted = sum(transition.accepted for transition in transitions)
        proposed = sum(transition.proposed for transition in transitions)
        divergences = [transition.divergences for transition in transitions if transition.divergences is not None]
        moves.append(Move(name, accepted / proposed, sum(divergences) if divergences else None))
    return moves
