"""One chain: the order of its moves, and what it gathers after warm-up."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from harm_offline.rules.paper.model import Hyperparameters, Model, State
from harm_offline.rules.paper.moves import augmentation, crank_nicolson, gibbs, iwls, split_hmc
from harm_offline.rules.paper.moves.adaptation import Adaptation, Transition
from harm_offline.rules.paper.posterior_means import PosteriorMeans
from harm_offline.rules.paper.predictive_check import Replicator, Statistics
from harm_stream.model.diagnostics import Move

_SINGLE_SITE_SHARE = 0.1  # of the sweeps after warm-up
_REPLICATES = 20  # for each chain

_HAMILTONIAN = "split HMC, for all parameters"
_PATIENTS = "Crank-Nicolson, for each patient"
_COEFFICIENTS = "IWLS, for each coefficient"
_SCALES = "independence, for each sigma"


@dataclass(frozen=True)
class Plan:
    """Per chain: `warmup` sweeps, then `draws`, and more until the bulk ESS is `ess` or `most` are drawn.

    Chains that have not even converged by then go on, for up to twice as many.
    """

    warmup: int  # at least 1
    draws: int
    most: int
    ess: float = 0.0
    thin: int = 1  # the rules' means take in one draw in this many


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


class Chain:
    """A chain that can stop and go on. Given a replicator, it also simulates data for the predictive check."""

    def __init__(
        self,
        rng: np.random.Generator,
        model: Model,
        state: State,
        adaptation: Adaptation,
        plan: Plan,
        replicator: Replicator | None = None,
    ) -> None:
        self.state = state
        self.adaptation = adaptation
        self.means = PosteriorMeans(model)
        self.replicates: list[Statistics] = []
        self.transitions: dict[str, list[Transition]] = defaultdict(list)
        self._rng = rng
        self._model = model
        self._plan = plan
        self._replicator = replicator
        self._sweeps = 0

    def run(self, until: int) -> Iterator[Hyperparameters]:
        """Sweep until that many are done, warm-up included, and give the hyperparameters after each."""
        while self._sweeps < until:
            adapting = self._sweeps < self._plan.warmup
            with np.errstate(all="ignore"):  # a wild proposal may overflow, and is then refused
                self.state, transitions = sweep(self._rng, self._model, self.state, self.adaptation, adapting)
                if not adapting:
                    self._keep(self._sweeps - self._plan.warmup, transitions)
            self._sweeps += 1
            yield self.state.hyper

    def _keep(self, draw: int, transitions: dict[str, Transition]) -> None:
        for name, transition in transitions.items():
            self.transitions[name].append(transition)
        self.means.add(self.state, with_rules=draw % self._plan.thin == 0)
        replicate_every = max(1, self._plan.draws // _REPLICATES)
        if self._replicator and draw < self._plan.draws and draw % replicate_every == 0:
            self.replicates.append(self._replicator.replicate(self._rng, self.state))


def summarise_moves(chains: list[Chain]) -> list[Move]:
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
