"""What the report says of the fit: its diagnostics, which traits matter, and what was approximated."""

import math

from msgspec import Struct
from msgspec.structs import asdict, astuple

from harm_offline.report.groups import Grouping
from harm_offline.rules.convergence import unconverged
from harm_offline.rules.verdict import FitVerdict, check_mark, fit_verdict
from harm_stream.arrays import FloatArray
from harm_stream.model.diagnostics import Estimate, PredictiveCheck, TraitFinding
from harm_stream.model.snapshot import Snapshot

# These limits keep the page small.
_MOST_TRACES = 12  # beyond those of estimates that did not converge
_MOST_CHAINS = 4


class _Estimate(Struct, omit_defaults=True):
    """An `Estimate`, with None for a figure that is not finite, since JSON cannot hold one."""

    name: str
    mean: float | None
    sd: float | None
    r_hat: float | None
    ess_bulk: float | None
    ess_tail: float | None
    trace: list[list[float]] | None = None  # [chain, draw]


class _MarkedCheck(PredictiveCheck):
    mark: str


class _TraitVerdict(Struct):
    finding: TraitFinding
    verdict: str


class FitSection(Struct):
    verdict: FitVerdict
    snapshot: str
    prior: str
    ordered: bool
    chains: int
    draws: int
    estimates: list[_Estimate]
    checks: list[_MarkedCheck]
    traits: list[_TraitVerdict]
    approximations: list[str]


def describe_fit(snapshot: Snapshot, groupings: list[Grouping]) -> FitSection:
    diagnostics = snapshot.diagnostics
    not_converged = unconverged(diagnostics.estimates)
    shown_levels = {f"{grouping.name}={level.name}" for grouping in groupings for level in grouping.levels}
    estimates: list[_Estimate] = []
    for estimate, trace in zip(diagnostics.estimates, diagnostics.traces, strict=False):
        if _names_a_hidden_level(estimate.name, shown_levels):
            continue
        shown = _finite_figures(estimate)
        is_scalar = "[" not in estimate.name
        if estimate.name in not_converged or (is_scalar and len(estimates) < _MOST_TRACES):
            shown.trace = [_five_digits(chain) for chain in trace[:_MOST_CHAINS]]
        estimates.append(shown)
    approximations = diagnostics.approximations
    for estimate in diagnostics.estimates:
        if _names_a_hidden_level(estimate.name, shown_levels):
            approximations = [one.replace(estimate.name, "a hidden level's mean") for one in approximations]
    return FitSection(
        verdict=fit_verdict(snapshot),
        snapshot=snapshot.id,
        prior=snapshot.settings.prior,
        ordered=snapshot.counting.ordered,
        chains=diagnostics.chains,
        draws=diagnostics.draws,
        estimates=estimates,
        checks=[_MarkedCheck(**asdict(check), mark=check_mark(check)) for check in diagnostics.checks],
        traits=[_TraitVerdict(finding, finding.verdict) for finding in diagnostics.traits],
        approximations=approximations,
    )


def _names_a_hidden_level(parameter: str, shown_levels: set[str]) -> bool:
    """Say whether this is the mean effect of a level that too few patients have.

    >>> [_names_a_hidden_level(name, {"ward=A"}) for name in ("mu[ward=A]", "mu[ward=B]", "mu[bmi]")]
    [False, True, False]
    """
    if not parameter.startswith("mu["):
        return False
    column = parameter.removeprefix("mu[").removesuffix("]")
    return "=" in column and column not in shown_levels


def _finite_figures(estimate: Estimate) -> _Estimate:
    name, *figures = astuple(estimate)
    finite = [figure if math.isfinite(figure) else None for figure in figures]
    return _Estimate(name, *finite)


def _five_digits(values: FloatArray) -> list[float]:
    return [float(f"{value:.5g}") for value in values]
